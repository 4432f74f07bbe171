import re
import shlex
from collections import defaultdict
from statistics import median

import pytest

from stream_icp.feedback.store import Store
from tests.evaluation import sums
from tests.evaluation.pages import Page
from tests.stores import QUICK_TOML, command, read_lines


@pytest.mark.slow
def test_the_demo_learns_the_new_pattern_and_prints_what_its_files_hold(tmp_path, capsys):
    out = tmp_path / "my demo"
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    assert command("demo", "--out", out) == 0
    printed = capsys.readouterr().out
    assert (out / "notes.txt").read_text() == "mine"

    scores = read_lines(out / "output" / "scores.jsonl")
    flagged = {flag["id"] for flag in read_lines(out / "output" / "flags.jsonl")}
    screened = {score["id"] for score in scores}  # some chargebacks are on payments of history
    frauds = {label["id"]: label for label in read_lines(out / "labels.jsonl") if label["id"] in screened}
    assert [score["id"] for score in scores] == [event["id"] for event in read_lines(out / "events.jsonl")]
    caught, false = len(flagged & frauds.keys()), len(flagged - frauds.keys())
    headline = f"caught {caught:,} of {len(frauds):,} frauds ({caught / len(frauds):.0%}) with {len(flagged)} flags"
    assert headline in printed
    assert false / len(flagged) < 0.2

    events = read_lines(out / "events.jsonl")
    assert list(events[0]) == ["id", "time", "card", "terminal", "amount"]
    assert {tuple(label) for label in frauds.values()} == {("id", "is_fraud", "reported_at")}
    assert flagged == {score["id"] for score in scores if score["flagged"]}

    # Hardly any other fraud has such an amount, which gives a count that does not rest on the report's.
    new = {event["id"] for event in events if 99 <= event["amount"] <= 100} & frauds.keys()
    before, after = (new & {score["id"] for score in scores if score["model"] == number} for number in (1, 2))
    # The learned pattern lies near the threshold, so its p-values show the lesson more steadily than its recall does.
    p_values = {score["id"]: score["p_value"] for score in scores}
    assert median(map(p_values.get, after)) < median(map(p_values.get, before)) / 10
    assert len(after & flagged) / len(after) > 1.5 * len(before & flagged) / len(before)
    assert [Store(out / "store").folder(number).manifest().made_by for number in (1, 2)] == ["fit", "refit"]

    page = Page(out / "report.html")
    payments = sums.read_records(out / "output", events, dict.fromkeys(frauds, True))
    sums.assert_weeks(page, payments)
    sums.assert_amount_alone(page, payments, 86_400)
    lesson = re.search(r"share caught of the new pattern went from \S+ to (\d+)%", printed)
    assert abs(int(lesson[1]) / 100 - len(after & flagged) / len(after)) < 0.05
    for part in (
        headline,
        lesson[0],
        "simulated",
        "Learning a new pattern",
        "QQ plot",
        "Three cautions",
        "this terminal",
    ):
        assert part in page.text

    bursts = defaultdict(list)
    for event in events:
        if event["id"] in frauds and event["amount"] <= 3:
            bursts[event["card"], event["time"][:10]].append(event["id"] in flagged)
    caught_early = [any(burst[:5]) for burst in bursts.values() if len(burst) >= 8]
    assert len(caught_early) > 5
    assert all(caught_early)

    (tmp_path / "quick.toml").write_text(QUICK_TOML)
    suggested = re.findall(r"^  stream-icp (.*)$", printed, re.MULTILINE)
    assert [command(*shlex.split(line), "--config", tmp_path / "quick.toml") for line in suggested] == [0, 0, 0, 0]


def test_a_folder_that_cannot_be_used_is_refused_at_once(tmp_path, capsys):
    (tmp_path / "file").write_text("mine")
    assert command("demo", "--out", tmp_path / "file") == 2
    assert capsys.readouterr().err.startswith("Error: The demo cannot write to")
    assert (tmp_path / "file").read_text() == "mine"

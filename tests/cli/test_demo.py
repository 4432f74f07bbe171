import re
import shlex
from collections import defaultdict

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
    caught = len(flagged & frauds.keys())
    headline = f"caught {caught:,} of {len(frauds):,} frauds ({caught / len(frauds):.0%}) with {len(flagged):,} flags"
    assert printed.count(headline) == 1
    assert "differ from the calibration" not in printed

    cases = defaultdict(list)
    for flag in read_lines(out / "output" / "flags.jsonl"):
        cases[flag["case"]].append(flag)
    is_false = {name: not any(flag["id"] in frauds for flag in flags) for name, flags in cases.items()}
    blocks = [is_false[name] for name, flags in cases.items() if flags[0]["action"] == "block"]
    forecast = sum(window["expected_false_cases"] for window in read_lines(out / "output" / "windows.jsonl"))
    assert len(cases) - len(blocks) <= 15 * (26 + 1)
    assert len(blocks) > 100 and sum(blocks) <= 0.05 * len(blocks)
    assert abs(sum(is_false.values()) - forecast) < 3 * forecast**0.5

    events = read_lines(out / "events.jsonl")
    assert list(events[0]) == ["id", "time", "card", "terminal", "amount"]
    assert {tuple(label) for label in frauds.values()} == {("id", "is_fraud", "reported_at")}
    assert flagged == {score["id"] for score in scores if score["flagged"]}

    # Hardly any other fraud has such an amount, which gives a count that does not rest on the report's.
    new = {event["id"] for event in events if 99 <= event["amount"] <= 100} & frauds.keys()
    after = {each for each in new if each >= "tx-088"}  # a week after it began
    assert len(after & flagged) / len(after) > 0.7
    store = Store(out / "store")
    assert [store.folder(number).manifest().made_by for number in store.numbers()].count("refit") >= 8

    page = Page(out / "report.html")
    payments = sums.read_records(out / "output", events, dict.fromkeys(frauds, True))
    sums.assert_weeks(page, payments)
    sums.assert_amount_alone(page, payments, 86_400)
    lesson = re.search(r"first week, and >?(\d+)% after that. Without refits, [a-z ]+ ([\d.]+)%", printed)
    assert float(lesson[2]) < int(lesson[1]) / 2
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

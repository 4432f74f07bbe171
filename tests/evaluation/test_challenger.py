"""`fit --hold` and `report --compare`."""

import re
import shutil

import pytest

from stream_icp.evaluation.live import report_on
from stream_icp.evaluation.wording import money
from stream_icp.training.updates import refit
from tests.evaluation import countries, sums
from tests.evaluation.test_store_page import kept_of, page_of
from tests.stores import command, read_lines, write_lines

DAY = 86_400
BOOSTED, POOR = 'toolbox = ["gradient-boosting"]', 'toolbox = ["gaussian"]'


def hold(store, rows, last_day, *options, **changes):
    history = countries.between(rows, 0, last_day)
    assert (
        countries.on_history("fit", store.path.parent, history, "--store", store.path, "--hold", *options, **changes)
        == 0
    )
    return store.pointer().held_fit


def screened(store, rows, folder, first_day=30, last_day=48):
    """Screen some days after history, with their labels but without a refit."""
    stream = countries.between(rows, first_day, last_day)
    folder.mkdir()
    labels = {row["id"]: True for row in stream if row["is_fraud"]}
    files = "--input", write_lines(folder / "events.jsonl", map(countries.event_of, stream)), "--output", folder
    files += "--labels", write_lines(folder / "labels.jsonl", ({"id": id_, "is_fraud": 1} for id_ in labels))
    options = "--keep-events 30d --budget 8 --refit-after 1000000 --window-seconds 14400"
    assert command("run", "--store", store.path, *files, *options.split()) == 0
    return sums.read_records(folder, read_lines(folder / "events.jsonl"), labels)


@pytest.mark.parametrize("day", [30, 37], ids=["the same features", "features that look back further"])
def test_each_contender_has_what_its_own_run_gives_at_the_same_number_of_cases(rows, fresh, tmp_path, day):
    number = hold(fresh, rows, day, toolbox=BOOSTED)
    horizons = {fresh.folder(each).manifest().schema.entities.horizon for each in (1, number)}
    assert len(horizons) == (1 if day == 30 else 2)
    twin = type(fresh)(shutil.copytree(fresh.path, tmp_path / "twin"))
    twin.activate(number)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stream_icp.streaming.refits.Refits._start", lambda *_: None)
        served = screened(fresh, rows, tmp_path / "active")
        runs = [each for each in served if each.id >= f"tx-0{day}"], screened(twin, rows, tmp_path / "held", day)
    assert {each.version for each in runs[0]} == {1}

    page, total, shares = page_of(fresh, "--compare", number), sums.add_up(runs[0]), []
    assert f"the {len(runs[0]):,} kept payments since" in page.text
    for row, payments, version in zip(page.table("challenger"), runs, (1, number), strict=True):
        saved, cases = sums.best(payments, lambda each: 1 / each.p_value, total.cases, DAY)
        shares.append(100 * saved / total.stolen)
        assert row == {
            "model": f"version {version}",
            "cases": str(total.cases),
            "false": sums.false_share(cases),
            "frauds caught": str(sum(each.fraud for case in cases for each in case)),
            "money caught": money(saved),
            "share caught": sums.share(saved, total.stolen),
        }
    said = re.search(r"difference is (\S+) points \(95% interval (\S+) to (\S+)\)", page.first_screen)
    difference, low, high = map(float, said.groups())
    assert low < difference < high and difference == pytest.approx(shares[1] - shares[0], abs=0.051)


def test_it_is_judged_only_on_later_payments_and_the_active_version_not_on_its_own_rows(deployment, live, rows):
    number = hold(live, rows, 48, toolbox=POOR)
    later = [each for each in kept_of(live, deployment.payments) if each.id >= "tx-048"]
    refit(live)
    assert f"Version {number} " in page_of(live, "--compare", "latest").first_screen
    challenge = report_on(live, compare=number).challenge
    assert f"the {len(later):,} kept payments since" in challenge.basis
    assert "so the scores that they got stand for it" in challenge.basis
    saved, _ = sums.best(later, sums.priorities(later)["by money"], sums.add_up(later).cases, DAY)
    assert challenge.incumbent.caught_money == pytest.approx(saved)


def test_a_much_better_version_is_called_so_and_a_copy_is_not(rows, fresh, tmp_path):
    copy = hold(fresh, rows, 30)
    screened(fresh, rows, tmp_path / "out", last_day=58)
    same = report_on(fresh, compare=copy).challenge
    assert same.challenger[1:] == same.incumbent[1:]
    assert same.interval.low < 0 < same.interval.high and "is level with" in same.verdict.title
    shuffled = [row | {"is_fraud": other["is_fraud"]} for row, other in zip(rows, rows[::-1], strict=True)]
    poor = hold(fresh, shuffled, 30, toolbox='toolbox = ["gradient-boosting"]\nunknown_share = 0')
    assert report_on(fresh, compare=poor).challenge.verdict.title == "Version 3 catches less than version 1"
    fresh.activate(poor)
    assert report_on(fresh, compare=1).challenge.verdict.title == "Version 1 catches more than version 3"


def test_what_cannot_be_compared_is_named(live, rows, capsys):
    def refusal(*options, last_day=40, rows=rows, **changes):
        hold(live, rows, last_day, *options, **changes)
        assert command("report", "--store", live.path, "--compare", "latest") == 2
        return capsys.readouterr().err

    assert "it has learned from all but 0," in refusal(last_day=58)
    assert "--watch differs" in refusal(columns=countries.COLUMNS.replace("--watch terminal", "--ignore terminal"))
    assert "lack 'channel'" in refusal(rows=[row | {"channel": "ab"[at % 2]} for at, row in enumerate(rows)])


def test_a_challenger_outlives_refits_and_pruning_until_it_is_activated_or_rejected(rows, fresh, monkeypatch, capsys):
    monkeypatch.setattr("stream_icp.store.versions.KEPT_VERSIONS", 1)
    hold(fresh, rows, 20)
    number = hold(fresh, rows, 25)
    assert "is held" in capsys.readouterr().out
    assert (fresh.pointer().version, fresh.load().number) == (1, 1)
    refit(fresh), refit(fresh), fresh.activate(refit(fresh, hold=True))
    assert fresh.pointer().held == [number] and 2 not in fresh.numbers()
    assert command("models", "--store", fresh.path) == 0
    assert f"report --compare {number}" in capsys.readouterr().out
    fresh.activate(number)
    assert (fresh.pointer().version, fresh.pointer().held, fresh.pointer().rolled_back_at) == (number, [], None)
    approved = fresh.pointer()
    hold(fresh, rows, 20)
    capsys.readouterr()
    assert command("models", "--store", fresh.path, "--activate", number) == 0
    assert fresh.pointer() == approved and "rollback" not in capsys.readouterr().out


def test_a_rollback_is_told_and_lifted_without_serving_the_challenger(rows, fresh, capsys):
    refitted, challenger = refit(fresh), hold(fresh, rows, 20)
    capsys.readouterr()
    assert command("models", "--store", fresh.path, "--activate", 1) == 0
    assert f"`--activate {refitted}` lifts it" in " ".join(capsys.readouterr().out.split())
    assert command("models", "--store", fresh.path, "--activate", refitted) == 0
    assert (fresh.pointer().held, fresh.pointer().rolled_back_at) == ([challenger], None)
    assert "rollback" not in capsys.readouterr().out


def test_the_first_version_cannot_be_held(rows, tmp_path, capsys):
    assert countries.on_history("fit", tmp_path, rows[:50], "--store", tmp_path / "store", "--hold") == 2
    assert "has none" in capsys.readouterr().err

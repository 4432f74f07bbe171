"""A budget from the command line: its backtest, its run and its verdicts."""

import re

import pytest

from stream_icp.feedback.labels.tables import LabelState
from tests.stores import QUICK_TOML, command, payments, read_lines, write_lines

COLUMNS = "--label is_fraud --id id --time time --entity card --amount amount --label-delay 1d"


def test_a_backtest_under_a_budget_gives_its_cases_and_blames_no_level(fitted_raw, tmp_path, capsys):
    (tmp_path / "quick.toml").write_text(QUICK_TOML)
    options = (
        "--config",
        tmp_path / "quick.toml",
        "--budget",
        20,
        "--priority",
        "money",
        "--report",
        tmp_path / "r.html",
    )
    assert command("evaluate", fitted_raw.parent / "history.csv", *COLUMNS.split(), *options) == 0
    printed = capsys.readouterr().out
    a_day, false, forecast = re.search(r"([\d.]+) cases a day.* (\d+) held no fraud, where (\d+)", printed).groups()
    assert 0.85 * 20 <= float(a_day) <= 1.1 * 20
    assert int(forecast) == pytest.approx(int(false), rel=0.35)
    assert "The budget was 20 cases a day" in printed
    assert "exceed the level" not in printed
    assert "A budget promises no false share" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--budget 5", "needs --time"),
        ("--time time --budget 5 --priority money", "--amount"),
        ("--time time --cases 1h", "--entity"),
        ("--time time --budget 5 --procedure bh", "--procedure online"),
        ("--budget -1", "--budget is not valid"),
        ("--priority amount", "'suspicion' or 'money'"),
        ("--cases 24", "duration"),
    ],
)
def test_a_backtest_refuses_what_it_cannot_do_before_it_fits(options, cause, tmp_path, capsys):
    assert command("evaluate", tmp_path / "absent.csv", "--label", "is_fraud", *options.split()) == 2
    assert cause in capsys.readouterr().err


def test_a_verdict_on_a_case_trains_on_each_of_its_flags(raw, tmp_path, capsys):
    events = write_lines(tmp_path / "events.jsonl", [each.event for each in payments(4)])
    options = "--input", events, "--output", tmp_path, "--budget", 10, "--keep-events", "9d"
    assert command("run", "--store", raw.path, *options) == 0
    flags = read_lines(tmp_path / "flags.jsonl")
    assert f"The flags opened {sum(flag['opens_case'] for flag in flags)} cases" in capsys.readouterr().err
    case = next(flag["case"] for flag in flags if not flag["opens_case"])
    verdicts = write_lines(tmp_path / "verdicts.jsonl", [{"case": case, "is_fraud": 1}])
    assert command("refit", "--store", raw.path, "--labels", verdicts) == 0
    its_flags = sorted(flag["id"] for flag in flags if flag["case"] == case)
    assert raw.labels.query("SELECT DISTINCT state FROM labels") == [(LabelState.READY,)]
    assert sorted(raw.active().labelled().ids) == its_flags

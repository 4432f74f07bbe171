"""`evaluate` on a history with label times."""

import re

import pytest

from stream_icp.demo.payments import timestamp
from stream_icp.demo.simulation import write_history
from stream_icp.evaluation import backtest
from tests.evaluation.pages import Page
from tests.stores import QUICK_TOML, command
from tests.timed_stores import COLUMNS, simulated

DAYS = 60


@pytest.mark.parametrize("options", [["--procedure", "online", "--review-delay", "4h"], ["--window", "1000"]])
@pytest.mark.slow
def test_weeks_stand_beside_the_model_that_was_never_refitted(tmp_path, capsys, monkeypatch, options):
    monkeypatch.setenv("COLUMNS", "120")
    payments, fits, fit_table = simulated(DAYS), [], backtest.fit_table
    monkeypatch.setattr(backtest, "fit_table", lambda *a, **k: fits.append(fit_table(*a, **k)) or fits[-1])
    write_history(tmp_path / "history.csv", payments, timestamp(DAYS))
    (tmp_path / "quick.toml").write_text(QUICK_TOML)
    options = [*options, "--config", tmp_path / "quick.toml", "--alpha", 0.3]
    if online := "online" in options:
        options += ["--report", tmp_path / "report.html"]
    assert command("evaluate", tmp_path / "history.csv", *COLUMNS.split(), *options) == 0
    printed = capsys.readouterr().out

    weeks = re.findall(r"^2025-\d\d-\d\d(?: +\S+){3} +(\d+) .* (\S+) *$", printed, re.MULTILINE)
    caught, cases = re.search(r"^all +(\S+) +\S+ +\S+ +(\d+)", printed, re.MULTILINE).groups()
    assert re.search(rf"^Caught {caught} of the .* Of {cases} cases", printed, re.MULTILINE)
    assert sum(int(count) for count, _ in weeks) == int(cases) > 20
    assert weeks[0][1].startswith("1") and int(weeks[-1][1][-1]) >= 3
    assert "Beside never refitting" in printed
    assert not online or "Week by week" in Page(tmp_path / "report.html").text

    known = [part.take(part.outlier) for part in (fits[0].history, fits[0].unused)]
    assert max(part.label_times.max() for part in known) <= fits[0].unused.times.max() + 3_600


def test_learning_is_replayed_only_with_label_times(tmp_path, capsys):
    assert command("evaluate", tmp_path / "history.csv", "--label", "is_fraud", "--review-delay", "4h") == 2
    assert "only with --label-time" in capsys.readouterr().err

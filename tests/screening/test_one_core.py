"""`run`, the backtest and `Screener` decide alike."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from stream_icp import OnlineSelector, Screener
from stream_icp.demo.payments import simulate_payments
from stream_icp.evaluation.backtest import DETECTOR, run_backtest
from stream_icp.evaluation.holdout import hold_out
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import table_from_frame
from stream_icp.screening.settings import ScreenSettings
from stream_icp.training.history.roles import Roles
from tests.stores import QUICK, command, read_lines

ROLES = Roles(time="time", entity="card", amount="amount", watch=("terminal",), label_delay=86_400)


@pytest.fixture(scope="module")
def history():
    """Payments whose last third has a flood of odd amounts, so that `online` meets its ceiling."""
    frame = pl.DataFrame([each.labelled() for each in simulate_payments(45, cards=300)], infer_schema_length=None)
    row, random = pl.int_range(pl.len()), np.random.default_rng(0)
    floods = row.is_between(0.7 * len(frame), 0.8 * len(frame)) & (row % 3 == 0)
    factors = pl.Series(random.uniform(2, 5, len(frame)))
    return frame.with_columns(amount=pl.when(floods).then((pl.col("amount") * factors).round(2)).otherwise("amount"))


@pytest.fixture(scope="module")
def backtest(history):
    table = table_from_frame(history)
    result = run_backtest(
        table,
        "is_fraud",
        QUICK,
        id_field="id",
        time="time",
        roles=ROLES,
        progress=lambda *_: None,
        compare_features=False,
    )
    return result, history[hold_out(table, "is_fraud", 0, "id", (), "time", ROLES, None).later]


@pytest.mark.filterwarnings("ignore:The budget is spent")
@pytest.mark.parametrize(
    "settings",
    [
        {"procedure": "online", "alpha": 0.3, "allowance": 1000},
        {"procedure": "online", "budget": 5, "priority": "money", "block": 0.2, "cases": "6h"},
        {"procedure": "conditional", "alpha": 0.3, "window": 300},
        {"procedure": "conditional-paper", "alpha": 0.2, "window": 700},
    ],
    ids=lambda settings: settings["procedure"],
)
def test_they_give_the_same_p_values_and_flags(backtest, settings, tmp_path, monkeypatch):
    result, later = backtest
    settings = settings | {"window_seconds": 3_600}
    store, frauds = Store(tmp_path / "store"), later.filter(is_fraud=1)
    store.publish(result.fitted)
    later.drop("is_fraud").write_ndjson(tmp_path / "events.jsonl")
    frauds.write_ndjson(tmp_path / "labels.jsonl")

    screener = Screener.load(store.path, **settings)
    screener.add_frauds(frauds)
    screened = screener.screen(later.drop("is_fraud"))
    p_values, flags = screened["p_value"].to_list(), screened.filter("flagged")["id"].to_list()
    assert len(flags) > 50

    for name, value in (settings | {"hold_refits": True}).items():
        monkeypatch.setenv(f"STREAM_ICP_{name.upper()}", str(value))
    files = "--input", tmp_path / "events.jsonl", "--labels", tmp_path / "labels.jsonl", "--output", tmp_path
    assert command("run", "--store", store.path, *files, "--refit-after", 10**9, "--refit-seconds", 10**12) == 0
    assert [each["p_value"] for each in read_lines(tmp_path / "scores.jsonl")] == p_values
    assert [each["id"] for each in read_lines(tmp_path / "flags.jsonl")] == flags

    screening = result.screen(result.scored[DETECTOR], ScreenSettings(**settings))
    assert screening.p_values.tolist() == screened["p_value"][result.judged].to_list()
    assert screening.flagged.tolist() == screened["flagged"][result.judged].to_list()


def test_the_backtest_has_the_workers_ceiling(backtest):
    result, _ = backtest
    screening = result.screen(result.scored[DETECTOR], ScreenSettings(procedure="online", alpha=0.3, cases=0))
    without_ceiling = OnlineSelector(screening.calibration_size, 0.3).select(screening.p_values)
    assert 0 < screening.tally.flags < 0.7 * without_ceiling.sum()


def test_windows_are_tallied_as_they_were_decided_when_some_events_are_not_judged(backtest):
    result, _ = backtest
    every_other = replace(result, judged=result.judged[:2_000:2], outlier=result.outlier[:2_000:2])
    screening = every_other.screen(result.scored[DETECTOR], ScreenSettings(window=100))
    assert screening.per_window(np.ones(1_000, bool)).tolist() == [50] * 20

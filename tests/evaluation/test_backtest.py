import numpy as np
import pytest

from devtools.feature_tables import simulate
from stream_icp.conformal.procedures import Procedure
from stream_icp.demo.payments import START, Fraud, simulate_payments
from stream_icp.demo.simulation import write_history
from stream_icp.errors import InputError
from stream_icp.evaluation.backtest import DETECTOR, run_backtest
from stream_icp.evaluation.baselines import BINARY, ONE_CLASS
from stream_icp.evaluation.holdout import split_history
from stream_icp.inputs.files.history import read_table
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.history.roles import Roles
from tests.stores import QUICK


def test_in_time_order_the_past_is_fitted_and_the_future_screened():
    times = np.random.default_rng(0).permutation(100).astype(float)
    earlier, later = split_history(np.zeros(100, dtype=bool), times, seed=0)
    assert sorted(times[earlier]) == list(range(60))
    assert times[later].tolist() == list(range(60, 100))


@pytest.mark.parametrize("times", [None, np.arange(1000.0) % 2], ids=["no times", "tied times"])
def test_a_file_sorted_by_label_does_not_pack_its_outliers_into_one_window(times):
    outlier = np.arange(1000) >= 900
    earlier, later = split_history(outlier, times, seed=0)
    assert sorted([*earlier, *later]) == list(range(1000))
    assert len(later) == 400
    assert outlier[later].reshape(4, 100).any(axis=1).all()


@pytest.mark.parametrize(
    ("outlier", "times", "cause"),
    [(np.arange(30) < 11, None, "at least 20 inliers"), (np.zeros(30, dtype=bool), np.ones(30), "the same time")],
)
def test_a_history_that_cannot_be_split_is_refused(outlier, times, cause):
    with pytest.raises(InputError, match=cause):
        split_history(outlier, times, seed=0)


def backtest(folder, transactions):
    write_history(folder / "history.csv", transactions)
    table = read_table(folder / "history.csv")
    return run_backtest(table, "is_fraud", QUICK, id_field="id", time="timestamp", progress=lambda *_: None)


def test_the_labels_of_screened_rows_reach_no_model(tmp_path):
    history = list(simulate(2000, fraud_rate=0.05))
    honest = backtest(tmp_path, history)
    blind = backtest(tmp_path, history[:1200] + [each._replace(pattern=None) for each in history[1200:]])
    assert honest.ids == [each.event["id"] for each in history[1200:]]
    assert honest.outlier.any() and not blind.outlier.any()
    for name in (DETECTOR, ONE_CLASS, BINARY):
        p_values = honest.scored[name].events.scores[:, 0]
        assert p_values.tolist() == blind.scored[name].events.scores[:, 0].tolist()
        assert np.median(p_values[honest.outlier]) < 0.1 < 0.35 < np.median(p_values[~honest.outlier])


def test_each_window_is_judged_on_its_own(tmp_path):
    result = backtest(tmp_path, simulate(2000, fraud_rate=0.05))
    for scored in result.scored.values():
        expected = []
        for window in np.split(scored.events.scores[:, 0], [300, 600]):
            passing = [p for rank, p in enumerate(sorted(window), 1) if p <= 0.2 * rank / len(window)]
            expected += (window <= max(passing, default=0)).tolist()
        assert any(expected)
        assert (
            result.screen(scored, StreamSettings(alpha=0.2, window=300, procedure=Procedure.BH)).flagged.tolist()
            == expected
        )


def test_a_label_changes_no_p_value_before_it_is_due(tmp_path):
    def p_values(payments):
        write_history(tmp_path / "history.csv", payments)
        roles = Roles(time="time", watch=("terminal",), label_delay=86_400, salt="s")
        table = read_table(tmp_path / "history.csv")
        result = run_backtest(
            table, "is_fraud", QUICK, id_field="id", time="time", roles=roles, progress=lambda *_: None
        )
        return result.scored[DETECTOR].events.scores[result.judged, 0], result.times

    payments = list(simulate_payments(25, cards=100))
    cut = next(at for at, each in enumerate(payments) if each.event["id"].startswith("tx-018"))
    honest, times = p_values(payments)
    changed, _ = p_values(payments[:cut] + [each._replace(pattern=Fraud.TERMINAL) for each in payments[cut:]])
    due = times >= START.timestamp() + 19 * 86_400
    assert honest[~due].tolist() == changed[~due].tolist()
    assert (honest[due] != changed[due]).mean() > 0.5

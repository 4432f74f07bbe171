import logging
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.drift import SCHEMA, TIES, Stream, shift_for
from stream_icp.alarms import drift
from stream_icp.alarms.drift import BLOCK, DriftMonitor

DOUBLING_SHIFT = shift_for(2)


def alarms(caplog):
    """The log sees every alarm, also one that rises and clears within a batch."""
    return sum(record.message.startswith("Drift alarm") for record in caplog.records)


@pytest.mark.parametrize("size", [50, 500, 5000, 50_000])
def test_no_alarm_in_a_million_exchangeable_events(size, caplog):
    for seed in range(5):
        stream = Stream(size, seed)
        verdicts = [stream.send(10_000) for _ in range(100)]
        assert not any(verdict.alarm for verdict in verdicts)
    assert alarms(caplog) == 0


def unlucky_calibration_sets(runs=200):
    return sum(Stream(100, seed).send(5000).alarm for seed in range(runs))


def test_a_small_calibration_set_raises_no_alarm_by_bad_luck():
    assert unlucky_calibration_sets() == 0


def test_ignoring_the_calibration_sets_error_would(monkeypatch):
    monkeypatch.setattr(drift, "CALIBRATION_RISK", 0.5)
    assert unlucky_calibration_sets() > 0


def test_a_few_percent_of_outliers_raise_no_alarm(caplog):
    Stream(50_000, 0).send(300_000, outliers=0.05)
    assert alarms(caplog) == 0


def test_ignoring_outliers_would(monkeypatch, caplog):
    monkeypatch.setattr(drift, "OUTLIER_SHARE", 0.0)
    Stream(50_000, 0).send(300_000, outliers=0.05)
    assert alarms(caplog) > 0


@pytest.mark.parametrize("ties", TIES)
def test_ties_raise_no_alarm_and_leave_the_ratio_near_one(ties, caplog):
    ratios = [Stream(2000, seed, ties).send(50_000, outliers=0).ratio for seed in range(10)]
    assert alarms(caplog) == 0
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_drift_that_ties_would_hide_is_seen():
    """Here 2% of p-values should be small. 16% are, which is still less than the nominal 20%."""
    assert Stream(2000, 0, "mostly one value").send(2000, shift=-1.0, outliers=0).alarm


@pytest.mark.parametrize(("size", "limit"), [(500, 10_000), (2000, 2000), (5000, 1500), (50_000, 1000)])
def test_twice_the_expected_rate_raises_the_alarm_soon(size, limit):
    for seed in range(20):
        stream = Stream(size, seed)
        assert not stream.send(20_000).alarm
        assert stream.events_until(True, DOUBLING_SHIFT, limit) <= limit


def test_the_verdict_gives_the_ratio():
    verdict = Stream(50_000, 0).send(5000, DOUBLING_SHIFT, outliers=0)
    assert verdict == (True, pytest.approx(2, abs=0.25))


def test_the_alarm_holds_through_a_drift_then_clears_and_each_change_is_logged_once(caplog):
    caplog.set_level(logging.INFO, drift.__name__)
    stream = Stream(5000, 0)
    stream.send(2000, DOUBLING_SHIFT)
    assert stream.events_until(False, DOUBLING_SHIFT, 100_000, batch=1000) == np.inf
    assert stream.events_until(False, 0.0, 5000) <= 5000
    assert [record.levelname for record in caplog.records if record.name == drift.__name__] == ["WARNING", "INFO"]


def test_too_few_small_p_values_show_in_the_ratio_only():
    verdict = Stream(5000, 0).send(5000, shift=2.0, outliers=0)
    assert not verdict.alarm
    assert verdict.ratio < 0.2


def test_batching_makes_no_difference():
    whole, pieces = Stream(5000, 0), Stream(5000, 0)
    p_values, rows = whole.draw(3000, DOUBLING_SHIFT)
    cuts = [0, 0, *sorted(whole.random.integers(3000, size=400)), 3000]
    for start, stop in pairwise(cuts):
        verdict = pieces.monitor.update(p_values[start:stop], rows.take(slice(start, stop)))
        assert (verdict is not None) == (stop // BLOCK > start // BLOCK)
    assert verdict == whole.monitor.update(p_values, rows)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_tiny_calibration_set_is_usable(size):
    verdict = Stream(size, 0).send(5000)
    assert not verdict.alarm
    assert np.isfinite(verdict.ratio)


def test_frequent_refits_do_not_hide_drift():
    stream = Stream(5000, 0)
    for _ in range(40):
        stream.send(70, DOUBLING_SHIFT)
        earlier, stream.monitor = stream.monitor, Stream(5000, 0).monitor
        stream.monitor.take_over(earlier)
    assert stream.monitor.state == (True, pytest.approx(2, abs=0.3))


@pytest.mark.parametrize("rise", [0.0, 200.0])
def test_the_alarm_clears_soon_after_a_refit_that_mends_the_drift_and_only_then(rise, monkeypatch):
    """`rise` stands for a cycle without a clock, which makes the alarm slow to rise."""
    monkeypatch.setattr(drift, "recurring_rise", lambda steps: rise)
    for shift_after_refit in (0.0, DOUBLING_SHIFT):
        stream = Stream(5000, 0)
        assert stream.send(50_000, DOUBLING_SHIFT).alarm
        earlier, stream.monitor = stream.monitor, Stream(5000, 0).monitor
        stream.monitor.take_over(earlier)
        assert (stream.events_until(False, shift_after_refit, 3000) <= 3000) == (shift_after_refit == 0)


def test_other_calibration_inliers_start_afresh():
    drifted, recalibrated = Stream(5000, 0), Stream(5000, 1)
    assert drifted.send(5000, DOUBLING_SHIFT).alarm
    recalibrated.monitor.take_over(drifted.monitor)
    assert recalibrated.monitor.state == (False, 1.0)


def test_a_refit_that_removes_a_few_calibration_rows_keeps_the_alarm():
    stream = Stream(5000, 0)
    assert stream.send(5000, DOUBLING_SHIFT).alarm
    trimmed = DriftMonitor(*stream.score(np.delete(stream.calibration, [0, 7, 3000])), SCHEMA)
    trimmed.take_over(stream.monitor)
    assert trimmed.state.alarm


@pytest.mark.parametrize("absent", [[], ["amount"]])
def test_the_advice_is_to_recalibrate_unless_a_field_is_absent(absent, caplog):
    stream = Stream(5000, 0)
    stream.monitor.update(*stream.draw(5000, DOUBLING_SHIFT), absent)
    assert alarms(caplog) == 1
    assert ("recalibrate" in caplog.text, "'amount'" in caplog.text) == (not absent, bool(absent))


def test_advice_and_a_refit_wait_until_the_checks_of_the_feed_have_had_their_turn(caplog):
    stream = Stream(5000, 0)
    stream.events_until(True, -5.0, 1000)
    assert (alarms(caplog), "recalibrate" in caplog.text, stream.monitor.drifting) == (1, False, False)
    stream.send(400, -5.0)
    assert (alarms(caplog), "recalibrate" in caplog.text, stream.monitor.drifting) == (1, True, True)

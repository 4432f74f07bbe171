import math

import numpy as np
import pytest

from benchmarks.drift import CYCLES, SCHEMA, CyclicStream, Stream, shift_for
from stream_icp.alarms.cycles import WEEK, flat_rates, slots_of, weekly_rates
from stream_icp.alarms.drift import DriftMonitor
from stream_icp.inputs.rows import Rows

SEEDS = range(4)


@pytest.mark.parametrize("clock", [True, False])
@pytest.mark.parametrize("cycle", CYCLES)
def test_a_cycle_that_history_has_raises_no_alarm_and_drift_on_top_of_it_does(cycle, clock):
    for seed in SEEDS:
        stream = CyclicStream(cycle, seed, clock, ordered=not clock)
        assert stream.events_until_alarm(14) == math.inf
        assert stream.events_until_alarm(14, shift_for(2)) <= (5000 if clock else 50_000)


@pytest.mark.parametrize("cycle", CYCLES)
def test_a_cycle_that_history_does_not_show_raises_it(cycle):
    assert all(CyclicStream(cycle, seed, False, ordered=False).events_until_alarm(14) < math.inf for seed in SEEDS)


@pytest.mark.parametrize("cycle", CYCLES)
def test_with_a_clock_history_may_be_a_small_sample_of_the_traffic(cycle):
    assert CyclicStream(cycle, 0, clock=True, daily=2000).events_until_alarm(7, growth=25) == math.inf


def test_a_mild_drift_on_top_of_a_cycle_is_seen_within_days():
    assert all(CyclicStream("nights", seed, True).events_until_alarm(5, shift_for(1.6)) < math.inf for seed in SEEDS)


def test_nights_at_noon_are_drift():
    stream = CyclicStream("nights", 0, clock=True)
    stream.cycle = lambda times: CYCLES["nights"](times + 12 * 3600)
    assert stream.events_until_alarm(2) < math.inf


def test_the_ratio_follows_the_cycle():
    stream = CyclicStream("weekends", 0, clock=True)
    for _ in range(7):
        assert stream.events_until_alarm(1) == math.inf
        assert stream.monitor.state.ratio == pytest.approx(1.1, abs=0.3)


@pytest.mark.parametrize("order", ["sorted", "odd at both ends", "shuffled"])
def test_an_order_that_is_no_cycle_does_not_slow_the_alarm(order):
    stream, plain = Stream(20_000, 0), Stream(20_000, 0)
    scores = {
        "sorted": stream.calibration,
        "odd at both ends": np.concatenate([stream.calibration[::2], stream.calibration[::-2]]),
        "shuffled": np.random.default_rng(0).permutation(stream.calibration),
    }[order]
    stream.monitor = DriftMonitor(*stream.score(scores), SCHEMA, thinning=50)
    assert stream.events_until(True, shift_for(2), 5000) == plain.events_until(True, shift_for(2), 5000) <= 1000


def test_traffic_without_a_cycle_keeps_its_flat_rates():
    random = np.random.default_rng(0)
    samples = [(random.random(20_000) < 0.2, random.integers(WEEK, size=20_000)) for _ in range(40)]
    flat = [np.allclose(weekly_rates(small, slots, 1e-3), flat_rates(small, 1e-3)) for small, slots in samples]
    assert sum(flat) >= 35  # 331 two-sided tests at 1e-4 leave 94% untouched, with a standard error of 1.5 in 40


def test_a_missing_or_absurd_time_has_no_slot():
    assert slots_of(np.array([np.nan, np.inf, -1e300, 0, 900, 7 * 86_400])).tolist() == [WEEK, WEEK, WEEK, 0, 1, 0]


def test_batching_makes_no_difference_with_a_clock():
    whole, pieces = (CyclicStream("nights", 0, clock=True) for _ in range(2))
    rows = whole.draw(1, 3000, shift_for(1.5))
    for start in range(0, len(rows), 37):
        part = Rows(rows.numbers[start : start + 37], rows.categories[start : start + 37])
        pieces.monitor.update(pieces.p_values(part), part)
    assert whole.monitor.update(whole.p_values(rows), rows) == pieces.monitor.state


def nights_only(stream, days, times):
    """Events that all score like the night's, with the times that `times` makes of their own."""
    rows = stream.draw(days, stream.daily)
    scores = stream.random.normal(-1.5, size=len(rows))
    rows = Rows(np.column_stack([scores, times(rows.numbers[:, 1])]), rows.categories)
    return stream.p_values(rows), rows


@pytest.mark.parametrize("broken", [[], ["time"]])
def test_a_broken_clock_earns_no_allowance_for_the_hour_that_it_names(broken):
    stream = CyclicStream("nights", 0, clock=True)
    assert stream.monitor.update(*nights_only(stream, 0.2, lambda times: 0 * times + 7200), broken).alarm == bool(
        broken
    )


def test_a_mild_drift_is_seen_where_times_are_only_dates():
    """Each day meets one slot, so a sum that waited for many slots would never rise."""
    stream = CyclicStream("weekends", 0, clock=True)
    patient = max(stream.monitor._sums.values(), key=lambda each: each.patience)
    rows = stream.draw(2, stream.daily, shift_for(2))
    rows.numbers[:, 1] -= rows.numbers[:, 1] % 86_400
    stream.monitor.update(stream.p_values(rows), rows)
    assert patient.raised

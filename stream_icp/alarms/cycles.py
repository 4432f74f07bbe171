"""What the calibration inliers show of a daily or weekly cycle in the rate of small p-values.

P-values are uniform over a whole week, not within each hour: a model may well find every night unusual.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, bdtrc, betaincinv

from stream_icp.conformal.arrays import Floats

SLOT_SECONDS = 900
_HOUR = 3600 // SLOT_SECONDS
_DAY = 24 * _HOUR
WEEK = 7 * _DAY
"""The slots of a week. One more, of this number, is for events without a time."""
_STRETCHES = ((WEEK, _DAY), (_DAY, 6 * _HOUR), (_DAY, _HOUR), (_DAY, 1), (WEEK, 6 * _HOUR), (WEEK, _HOUR))
"""Period and length, in slots: weekdays first, then ever finer parts of the day, then parts of each weekday."""
_SIGNIFICANCE = 1e-4
_REPEATS = 3


class Rates(NamedTuple):
    """For each slot, the inliers' rate of small p-values, and an upper confidence bound on it."""

    expected: Floats
    bound: Floats


def slots_of(times: Floats) -> NDArray[np.intp]:
    """The quarter of an hour of the week that each Unix time falls in."""
    known = np.abs(times) < 1e15
    slots = (np.where(known, times, 0) / SLOT_SECONDS).astype(np.intp) % WEEK
    slots[~known] = WEEK
    return slots


def flat_rates(small: NDArray[np.bool_], risk: float) -> Rates:
    """The same rate at all times. It is counted, because ties make small p-values rarer."""
    hits, size = np.array([np.count_nonzero(small)]), np.array([len(small)])
    return Rates(np.full(WEEK + 1, (hits + 1) / (size + 1)), np.full(WEEK + 1, _upper(hits, size, risk)))


def weekly_rates(small: NDArray[np.bool_], slots: NDArray[np.intp], risk: float) -> Rates:
    """The flat rates, corrected for each stretch of the day or week whose count they clearly fail to explain."""
    expected, bound = flat_rates(small, risk)
    rate, margin = expected[:WEEK], np.full(WEEK, max(bound[WEEK] - expected[WEEK], 0.0))
    sizes, hits = (np.bincount(each, minlength=WEEK + 1)[:WEEK] for each in (slots, slots[small]))
    for period, length in _STRETCHES:
        stretch = np.arange(WEEK) % period // length
        size, seen = (np.bincount(stretch, each).astype(np.intp) for each in (sizes, hits))
        predicted = np.bincount(stretch, sizes * rate)
        chance = np.minimum(predicted / np.maximum(size, 1), 1.0)
        differs = (np.minimum(bdtr(seen, size, chance), bdtrc(seen - 1, size, chance)) < _SIGNIFICANCE)[stretch]
        rate[differs] = np.minimum(rate * ((seen + 0.5) / (predicted + 0.5))[stretch], 1.0)[differs]
        margin[differs] = np.maximum(margin, (_upper(seen, size, risk) - seen / np.maximum(size, 1))[stretch])[differs]
    # A peak may begin within a slot, whose mean then understates its end.
    nearby = np.max([np.roll(rate + margin, shift) for shift in (-1, 0, 1)], axis=0)
    bound[:WEEK] = np.minimum(nearby, 1.0)
    return Rates(expected, bound)


def recurring_rise(steps: Floats) -> float:
    """How far a cumulative sum of these steps, held at zero or above, rises time and again because of their order.

    This finds a cycle without a clock. One odd episode does not count, nor does a history sorted by amount, nor what
    the same steps do when they are shuffled.
    """
    rise = _repeated_peak(steps)
    return rise if rise and rise > 2 * _repeated_peak(np.random.default_rng(0).permutation(steps)) else 0.0


def _repeated_peak(steps: Floats) -> float:
    total = np.concatenate([[0.0], steps.cumsum()])
    height = total - np.minimum.accumulate(total)
    peaks = np.maximum.reduceat(height, np.flatnonzero(height == 0))
    return float(np.partition(np.append(peaks[peaks > 0], [0] * _REPEATS), -_REPEATS)[-_REPEATS])


def _upper(hits: NDArray[np.intp], size: NDArray[np.intp], risk: float) -> Floats:
    return np.where(hits < size, betaincinv(hits + 1, np.maximum(size - hits, 1), 1 - risk), 1.0)

"""Reports for a history with label times: each fraud counts from when it became known, by the age of its event."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.decay import DAY
from stream_icp.features.keys import Keys, by_key_and_time, pairs

_TOO_SOON = 0.02
"""A label is unlike history's if it came sooner than all but this share of them."""


def counting_times(
    delays: Sequence[float], times: NDArray[np.float64], keys: Keys, label_times: NDArray[np.float64] | None
) -> NDArray[np.float64]:
    """The time after which each fraud counts: that of its label, if history had labels as quick.

    An analyst's verdict comes long before any chargeback, and would give counts that the model has never seen. So
    such a label, like one without a time, waits for a delay that is drawn from history's.
    """
    result = np.full(len(times), np.nan) if label_times is None else label_times.astype(np.float64)
    waits = ~(result - times >= np.quantile(delays, _TOO_SOON))
    drawn = np.interp(_uniform(times[waits], keys[waits]), np.linspace(0, 1, len(delays)), delays)
    result[waits] = np.fmax(result[waits], times[waits] + drawn)
    return result


def _uniform(times: NDArray[np.float64], keys: Keys) -> NDArray[np.float64]:
    """A number in [0, 1) that depends on a fraud's time and keys alone. Features rest on it: it must never change."""
    state = (times + 0.0).view(np.uint64)
    for column in keys.T:
        state = state + column
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's
            state = (state ^ (state >> np.uint64(30))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


class TimedReports:
    """An index of frauds by key, which answers for any moment with the frauds that were known before it.

    Within each span, a fraud counts from its label until its event is that old. So a count is the frauds that have
    entered less those that have left: two searches, however many frauds the key has.
    """

    def __init__(
        self, keys: Keys, times: NDArray[np.float64], counted_from: NDArray[np.float64], spans: Sequence[float]
    ) -> None:
        self.never = spans[-1]
        """The age of the last fraud of a key that has none."""
        ever = counted_from < times + self.never
        keys, times, counted_from = keys[ever], times[ever], counted_from[ever]
        _, key_ranks, frauds_per_key = np.unique(keys, return_inverse=True, return_counts=True)
        by_event = by_key_and_time(key_ranks, times)
        keys, times, counted_from = keys[by_event], times[by_event], counted_from[by_event]
        by_label = by_key_and_time(key_ranks[by_event], counted_from)

        self._times = times
        self._entries = pairs(keys, counted_from[by_label])
        self._exits = [pairs(keys, times + span) for span in spans]
        in_time = np.column_stack([counted_from < exits.imag for exits in self._exits])
        self._entered, self._left = _running_totals(in_time[by_label]), _running_totals(in_time)
        self._latest = np.maximum.accumulate(by_label)
        # Item i of level n is the soonest label of the 2**n frauds from the i-th on.
        self._soonest = [counted_from]
        while (width := 1 << (len(self._soonest) - 1)) * 2 < frauds_per_key.max(initial=0):
            level = self._soonest[-1]
            self._soonest.append(np.concatenate([np.minimum(level[:-width], level[width:]), level[-width:]]))

    def measures(self, keys: Keys, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """For each key at its time: the count in each span, and the days since the last and the first fraud."""
        now = pairs(keys, times)
        entered = self._entries.searchsorted(now, "left")
        result = np.zeros((len(keys), len(self._exits) + 2))
        for span, exits in enumerate(self._exits):
            left = exits.searchsorted(now, "right")
            result[:, span] = self._entered[entered, span] - self._left[left, span]
        result[:, -2] = self.never / DAY
        some = np.flatnonzero(result[:, -3])
        if len(some):
            times = times[some]
            result[some, -2] = (times - self._times[self._latest[entered[some] - 1]]) / DAY
            result[some, -1] = (times - self._times[self._first_known(left[some], times)]) / DAY
        return result

    def _first_known(self, start: NDArray[np.intp], times: NDArray[np.float64]) -> NDArray[np.intp]:
        """From each start on, the first fraud that was known before the time. Its key must have one."""
        for level in reversed(range(len(self._soonest))):
            start = start + (self._soonest[level][start] >= times) * (1 << level)
        return start


def _running_totals(counted: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Row i holds the sums of the rows before it."""
    totals = np.zeros((len(counted) + 1, counted.shape[1]), np.int32)
    np.cumsum(counted, axis=0, out=totals[1:])
    return totals

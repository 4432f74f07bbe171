"""Notice a timestamp that has lost precision, changed its unit, stopped or leapt into the future."""

import math
from collections.abc import Iterator

import numpy as np

from stream_icp.alarms.feed.faults import BLOCK, GLANCE, MOST_ROUND, Fault, Verdict
from stream_icp.conformal.arrays import Floats
from stream_icp.features.strays import latest_believable

_MINUTE, _HOUR, _DAY = 60.0, 3_600.0, 86_400.0
_STEPS = (_MINUTE, _HOUR / 4, _DAY)
"""Midnight in any time zone is a whole quarter of an hour."""
_EARLIEST_DATE = 1e8
"""Smaller times count from the start of a file rather than from 1970."""
_LEAST_FACTOR = 100.0
_ABSURD = 1e20
_FEWEST_AT_A_STANDSTILL = 5_000
AHEAD = Fault("has leapt into the future, where history's values were in the past")


class TimeCheck:
    """The check of one timestamp. The reference holds one in `thinning` of history's events.

    Only the events' own time, which `is_clock`, cannot lie in the future. A date of travel or expiry can.

    Many events may honestly share a time, in a busy second or from a nightly job. So a fault must last for longer
    than the most events that did so in history.
    """

    def __init__(self, name: str, column: int, reference: Floats, thinning: float, is_clock: bool) -> None:
        self._name, self._column = name, column
        times = reference[:, column]
        times = times[np.abs(times) < _ABSURD]
        self._watched = len(times) >= BLOCK // 2
        if not self._watched:
            return
        self._step = next((step for step in _STEPS if np.mean(times % step == 0) <= MOST_ROUND), math.nan)
        self._usual = max(float(np.median(np.abs(times))), 1.0)
        self._too_large = _LEAST_FACTOR * max(np.quantile(np.abs(times), 0.99), 1.0)
        self._too_small = np.quantile(times, 0.01) / _LEAST_FACTOR if self._usual > _EARLIEST_DATE else 0.0
        most_at_once = thinning * np.unique(times, return_counts=True)[1].max()
        self._fewest_round = max(BLOCK, 2 * most_at_once)
        self._fewest_still = max(_FEWEST_AT_A_STANDSTILL, 25 * most_at_once)
        self._round_events = self._still_events = 0
        self._still_at = self._last_exact = math.nan
        self._fault: Fault | None = None
        self._is_past = is_clock and bool(np.quantile(times, 0.99) <= latest_believable(-math.inf))
        self._sound_time = float(np.median(times))

    def examine(self, blocks: Floats) -> Iterator[Verdict]:
        if not self._watched:
            return
        times = blocks[:, :, self._column]
        glance = times[:, GLANCE]
        earliest, latest = np.fmin.reduce(glance, axis=1), np.fmax.reduce(glance, axis=1)
        odd = (glance % self._step == 0) | (glance > self._too_large) | (np.abs(glance) < self._too_small)
        suspect = (odd.sum(axis=1) > np.isfinite(glance).sum(axis=1) / 2) | (earliest == latest)
        for block, is_suspect, last in zip(times, suspect.tolist(), latest.tolist(), strict=True):
            if is_suspect or self._is_ahead(last):
                fault = self._diagnose(block[np.abs(block) < _ABSURD])
            else:
                fault, self._last_exact, self._sound_time = None, last, last
                self._round_events = self._still_events = 0
            if (fault is None) != (self._fault is None):
                self._fault = fault
                yield self._name, fault

    def _is_ahead(self, time: float) -> bool:
        return self._is_past and time > latest_believable(self._sound_time)

    def _diagnose(self, times: Floats) -> Fault | None:
        if len(times) < BLOCK // 10:
            return self._fault
        typical = float(np.median(times))
        still = np.mean(times == typical) >= 0.95
        self._still_events = (self._still_events if typical == self._still_at else 0) + len(times) if still else 0
        self._still_at = typical
        exact = times[times % self._step != 0]
        self._round_events = self._round_events + len(times) if len(exact) <= len(times) / 20 else 0
        # A busy stream has a whole block in the second that begins a minute, just after events of the seconds before.
        ticked = still and abs(typical - self._last_exact) <= 5
        if not self._round_events and len(exact):
            self._last_exact = float(exact.max())

        if typical > self._too_large or 1 <= typical < self._too_small:
            factor = 1000.0 ** round(math.log(typical / self._usual, 1000))
            return Fault(f"has changed its unit: its values are about {factor:g} times history's", factor)
        if self._is_ahead(typical):
            return AHEAD
        self._sound_time = typical
        if self._round_events >= self._fewest_round and not ticked:
            if np.mean((times - times[0]) % _DAY == 0) >= 0.95 and times[0] % (_HOUR / 4) == 0:
                return Fault("has lost precision: its values have no time of day, or always the same one")
            return Fault("has lost precision: its values are rounded to minutes or hours, and history's were not")
        if self._still_events >= self._fewest_still:
            return Fault("has stopped: thousands of events in a row have the same value")
        return None

"""Confirmed fraud on each entity and watched value, as it was known at an event's time.

A wave of stolen cards leaves a fraud or two at every honest terminal, which a model would take for a compromised one.
So while fraud is spread over more of a watched column's values than in the time of the calibration inliers, their
counts are scaled down by as much.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.decay import DAY
from stream_icp.features.keys import Keys, pairs
from stream_icp.features.spread import Spread
from stream_icp.features.timed_reports import TimedReports, counting_times
from stream_icp.inputs.schema import Entities, Schema

_BUCKETS = 1 << 20
"""Most keys have no fraud, which their last bits show without a search."""
_NARROWEST_SPREAD = 20
"""Chance alone can double a smaller number of values with fraud."""
_FRACTION = 0.001
"""It keeps a scaled count from being a whole number, which a reason would give as the true one."""


def report_spans(horizon: float, delays: Sequence[float]) -> tuple[float, ...]:
    """With label times: the ages up to which frauds are counted, shortest first. Slow labels need longer ones."""
    unit = DAY if horizon >= 4 * DAY else horizon / 4
    longest = horizon + unit * round(min(float(np.median(delays)), 2 * horizon) / unit)
    return tuple(unit * round(share * longest / unit) for share in (0.25, 0.5, 1))


def report_measures(entities: Entities) -> list[tuple[str, float]]:
    """The features of each key column, each with the stretch of time that it covers."""
    horizon = entities.horizon
    if entities.delays:
        spans = report_spans(horizon, entities.delays) if horizon else (0.0,)
        counts = [("known frauds", span) for span in spans]
        return [*counts, ("last known fraud", spans[-1]), ("first known fraud", spans[-1])]
    recent = 7 * DAY if horizon >= 14 * DAY else horizon / 4
    return [("frauds", recent), ("frauds", horizon), ("last fraud", horizon), ("first fraud", horizon)]


class Reports:
    """An immutable index of confirmed frauds by key, so that an event can be judged by the fraud known before it.

    Each fraud is given once, with its event's time and keys. If history had label times, a fraud counts from its own,
    which may still be ahead or unknown. Otherwise every fraud counts after the one label delay.
    """

    def __init__(
        self,
        schema: Schema,
        times: NDArray[np.float64],
        keys: Keys,
        label_times: NDArray[np.float64] | None = None,
    ) -> None:
        entities = schema.entities
        if entities is None:
            raise ValueError("Reports need a schema that was fitted with a time column.")
        measures = report_measures(entities)
        spans = [span for _, span in measures[:-2]]
        fraud, column = np.nonzero((keys != 0) & np.isfinite(times)[:, None]) if keys.size else np.empty((2, 0), int)
        # Keys differ from column to column, so one index serves all.
        known = keys[fraud, column] if keys.size else np.empty(0, np.uint64)
        self._index: TimedReports | _DelayedReports
        if entities.delays:
            counted_from = counting_times(entities.delays, times, keys, label_times)[fraud] if keys.size else times[:0]
            self._index, ages_from = TimedReports(known, times[fraud], counted_from, spans), times[fraud]
        else:
            counted_from = ages_from = times[fraud] + entities.label_delay
            self._index = _DelayedReports(known, times[fraud], entities)
        self._widest, self._spreads = entities.widest_spread, {}
        for watched in range(bool(entities.entity), bool(entities.entity) + len(entities.watch)):
            own = column == watched
            for at, span in enumerate(spans):
                self._spreads[watched, at] = Spread(known[own], counted_from[own], ages_from[own] + span)
        self._without_fraud = np.zeros(len(measures))
        self._without_fraud[-2] = self._index.never / DAY
        self._may_have_some = np.zeros(_BUCKETS, np.bool_)
        self._may_have_some[known & np.uint64(_BUCKETS - 1)] = True

    def widest_spread(self, start: float, end: float) -> tuple[float, ...]:
        """What `Entities.widest_spread` is if these are history's frauds, and that is the time that calibrates."""
        return tuple(max(each.widest(start, end), _NARROWEST_SPREAD) + _FRACTION for each in self._spreads.values())

    def features(self, times: NDArray[np.float64], keys: Keys) -> NDArray[np.float64]:
        """For each event, the `report_measures` of each key column in turn."""
        row, column = np.nonzero(self._may_have_some[keys & np.uint64(_BUCKETS - 1)])
        result = np.empty((*keys.shape, len(self._without_fraud)))
        result[...] = self._without_fraud
        if len(row):
            result[row, column] = self._index.measures(keys[row, column], np.where(np.isnan(times), -1e18, times)[row])
            for ((watched, at), spread), widest in zip(self._spreads.items(), self._widest, strict=False):
                own = row[column == watched]
                result[own, watched, at] *= widest / np.maximum(spread.at(times[own]), widest)
        return result.reshape(len(keys), len(self._without_fraud) * keys.shape[1])


class _DelayedReports:
    """The index for a history without label times, in which every fraud counts after the same delay."""

    def __init__(self, keys: Keys, times: NDArray[np.float64], entities: Entities) -> None:
        self._delay = entities.label_delay
        self._back = np.array([0.0, report_measures(entities)[0][1], entities.horizon])
        self._frauds = np.sort(np.concatenate([[-1 + 0j], pairs(keys, times)]))  # no event has the first item's key
        self.never = entities.label_delay + entities.horizon

    def measures(self, keys: Keys, times: NDArray[np.float64]) -> NDArray[np.float64]:
        # Strictly earlier even with no delay, so that no event meets its own report.
        due = np.minimum(times - self._delay, np.nextafter(times, -np.inf))[:, None]
        stop, recent, first = self._frauds.searchsorted(pairs(keys[:, None], due - self._back), "right").T
        when, some = self._frauds.imag, stop > first
        last = np.where(some, times - when[stop - 1], self.never)
        earliest = np.where(some, times - when[first - 1 + some], 0)
        return np.column_stack([stop - recent, stop - first, last / DAY, earliest / DAY])

"""Confirmed fraud on each entity and watched value, as it was known at an event's time."""

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.decay import DAY
from stream_icp.features.keys import Keys, pairs
from stream_icp.inputs.schema import Entities, Schema

_BUCKETS = 1 << 20
"""Most keys have no fraud, which their last bits show without a search."""


def report_measures(entities: Entities) -> list[tuple[str, float]]:
    """The features of each key column, each with the stretch of time that it covers."""
    horizon = entities.horizon
    recent = 7 * DAY if horizon >= 14 * DAY else horizon / 4
    return [("frauds", recent), ("frauds", horizon), ("last fraud", horizon), ("first fraud", horizon)]


class Reports:
    """Immutable. Each fraud is given once, with its event's time and keys."""

    def __init__(self, schema: Schema, times: NDArray[np.float64], keys: Keys) -> None:
        entities = schema.entities
        if entities is None:
            raise ValueError("Reports need a schema that was fitted with a time column.")
        self._delay, self._horizon = entities.label_delay, entities.horizon
        self._back = np.array([0.0, report_measures(entities)[0][1], entities.horizon])
        known = pairs(keys, times[:, None])[(keys != 0) & np.isfinite(times)[:, None]] if keys.size else []
        # Keys differ from column to column, so one array serves all. No event has the key of its first item.
        self._frauds = np.sort(np.concatenate([[-1 + 0j], known]))
        self._may_have_some = np.zeros(_BUCKETS, np.bool_)
        self._may_have_some[self._frauds.real[1:].astype(np.int64) % _BUCKETS] = True

    def features(self, times: NDArray[np.float64], keys: Keys) -> NDArray[np.float64]:
        """For each event, the `report_measures` of each key column in turn."""
        row, column = np.nonzero(self._may_have_some[keys & np.uint64(_BUCKETS - 1)])
        times = np.where(np.isnan(times), -1e18, times)[row]
        # Strictly earlier even with no delay, so that no event meets its own report.
        due = np.minimum(times - self._delay, np.nextafter(times, -np.inf))[:, None]
        stop, recent, first = self._frauds.searchsorted(pairs(keys[row, column, None], due - self._back), "right").T
        when, some, never = self._frauds.imag, stop > first, self._delay + self._horizon
        last, earliest = (
            np.where(some, times - when[stop - 1], never),
            np.where(some, times - when[first - 1 + some], 0),
        )
        result = np.zeros((*keys.shape, 4))
        result[..., 2] = never / DAY
        result[row, column] = np.column_stack([stop - recent, stop - first, last / DAY, earliest / DAY])
        return result.reshape(len(keys), 4 * keys.shape[1])

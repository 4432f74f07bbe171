"""Confirmed fraud on each entity and watched value, as it was known at an event's time."""

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.decay import DAY
from stream_icp.features.keys import Keys, pairs
from stream_icp.inputs.schema import Entities, Schema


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

    def features(self, times: NDArray[np.float64], keys: Keys) -> NDArray[np.float64]:
        """For each event, the `report_measures` of each key column in turn."""
        times = np.where(np.isnan(times), -1e18, times)
        # Strictly earlier even with no delay, so that no event meets its own report.
        due = np.minimum(times - self._delay, np.nextafter(times, -np.inf))[:, None]
        edges = self._frauds.searchsorted(pairs(keys[:, :, None], (due - self._back)[:, None, :]), "right")
        stop, recent, first = edges[..., 0], edges[..., 1], edges[..., 2]
        result = np.empty((*keys.shape, 4))
        result[..., 0], result[..., 1] = stop - recent, stop - first
        when, some = self._frauds.imag, stop > first
        result[..., 2] = np.where(some, times[:, None] - when[stop - 1], self._delay + self._horizon) / DAY
        result[..., 3] = np.where(some, times[:, None] - when[first - 1 + some], 0.0) / DAY
        return result.reshape(len(times), 4 * keys.shape[1])

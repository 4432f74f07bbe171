"""What history says of each threshold, before any label has come.

Calibration inliers are put through the same priority and the same cases as the stream. The share of them that would
open a false case is then the chance that an honest event does. That needs no independence, only a threshold fixed in
advance.
"""

from functools import cached_property
from typing import Self

import numpy as np

from stream_icp.conformal.arrays import Floats, Ints, Mask
from stream_icp.conformal.online import GRID
from stream_icp.features.keys import pairs
from stream_icp.screening.cases import Cases, Sighting
from stream_icp.screening.ranking import Ranked, Ranking
from stream_icp.screening.tally import PRIORITY_GRID, cases_by_priority
from stream_icp.store.examples import Examples
from stream_icp.store.version import Version

_FOLLOWED = 0.1
"""Under a budget, only this share of the inliers, those of the highest priority, can join a case."""
_LATEST_FRAUDS = 2_000


class Forecast:
    """For one event, the chance that it is an inlier which passes a threshold, or opens a case.

    `events_per_day` is that of history, if it had times. The inliers `beside_fraud` would share a case with a fraud.
    """

    def __init__(
        self, inliers: Ranked, span: float, events_per_day: float | None = None, beside_fraud: Mask | None = None
    ) -> None:
        self.size, self.events_per_day = len(inliers.p_values), events_per_day
        self._inliers, self._span = inliers, span
        self._beside_fraud = np.zeros(self.size, np.bool_) if beside_fraud is None else beside_fraud
        self._frauds_per_event = np.zeros(len(PRIORITY_GRID))
        suspicious = inliers.take(rows := np.flatnonzero(inliers.p_values <= GRID[0]))
        earlier = np.where(self._beside_fraud[rows], 0.0, _earlier(suspicious, span, 0.0)[0])
        self._p_values = np.sort(suspicious.p_values), np.sort(np.maximum(suspicious.p_values, earlier))

    @classmethod
    def of(cls, version: Version, ranking: Ranking, span: float, for_budget: bool) -> Self:
        size, rate = len(version.calibration_rows), version.manifest.learning.fraud_rate
        p_values = np.maximum(version.calibration_p_values - 1 / (size + 1), 1 / (size + 1))  # each counted itself
        inliers = ranking.of_p_values(
            p_values, p_values, version.calibration_rows, version.calibration_times, version.calibration_keys
        )
        forecast = cls(inliers, span, version.events_per_day, _beside(version.frauds, inliers, span))
        if for_budget and rate and (frauds := version.frauds) and frauds.times is not None:
            frauds = frauds.take(np.argsort(frauds.times)[-_LATEST_FRAUDS:])
            ranked = ranking.of_scores(version.pipeline.score(frauds.rows), frauds.rows, frauds.times, frauds.keys)
            cases = cases_by_priority(PRIORITY_GRID, ranked.priorities, _earlier(ranked, span, 0.0)[1])
            forecast._frauds_per_event = rate * cases / len(frauds)
        if for_budget:
            _ = forecast.cases_per_event  # worked out here, away from the stream
        return forecast

    @cached_property
    def cases_per_event(self) -> Floats:
        """At each priority of the grid, with history's frauds. A budget starts from it."""
        passing, joining = (each.searchsorted(-PRIORITY_GRID, "right") for each in self._priorities)
        return (passing - joining) / self.size + self._frauds_per_event

    @cached_property
    def _priorities(self) -> tuple[Floats, Floats]:
        priorities = self._inliers.priorities
        _, earlier = _earlier(self._inliers, self._span, float(np.quantile(priorities, 1 - _FOLLOWED)))
        earlier[self._beside_fraud] = np.inf
        return np.sort(-priorities), np.sort(-np.minimum(priorities, earlier))

    def opening_shares(self, thresholds: Floats) -> Floats:
        """Of the inliers that pass each threshold, the share that open a case."""
        passing, opening = _count(self._p_values, thresholds * (1 + 1e-9))
        return opening / passing

    def at_priority(self, least: float) -> tuple[float, float]:
        """The chances that an inlier has at least this priority, and that it also opens a case."""
        passing, opening = _count(self._priorities, -least)
        return float(passing) / (self.size + 1), float(opening) / (self.size + 1)


def _count(ordered: tuple[Floats, Floats], threshold: Floats | float) -> tuple[Ints, Ints]:
    """How many inliers pass, and how many of those open a case. A new inlier could outdo them all, so neither is 0."""
    passing, joining = (each.searchsorted(threshold, "right") for each in ordered)
    return np.maximum(passing, 1), np.maximum(passing - joining, 1)


def _beside(frauds: Examples | None, events: Ranked, span: float) -> Mask | None:
    """Which events are within `span` of a fraud of their entity. A card's next payments look odd because of one."""
    if frauds is None or frauds.times is None or frauds.keys is None or not (span and events.entities.any()):
        return None
    known = np.sort(pairs(frauds.keys[:, 0], frauds.times))
    before, after = (known.searchsorted(pairs(events.entities, events.times + each)) for each in (-span, span))
    beside: Mask = (after > before) & (events.entities != 0)
    return beside


def _earlier(events: Ranked, span: float, least_priority: float) -> tuple[Floats, Floats]:
    """For each event of at least some priority, the best p-value and priority that its entity had just before."""
    p_values, priorities = np.full(len(events.times), np.inf), np.zeros(len(events.times))
    rows, cases = np.flatnonzero((events.priorities >= least_priority) & (events.entities != 0) & (span > 0)), Cases()
    rows = rows[np.argsort(events.times[rows], kind="stable")]
    sightings = map(Sighting, *(each[rows].tolist() for each in (events.times, events.p_values, events.priorities)))
    for row, entity, sighting in zip(rows.tolist(), events.entities[rows].tolist(), sightings, strict=True):
        p_values[row], priorities[row] = cases.sight(entity, sighting, span)
    return p_values, priorities

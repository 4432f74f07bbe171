"""What a window is scored and decided by. It is fixed when the window opens, and its checkpoint names it."""

from dataclasses import dataclass
from functools import cached_property

from stream_icp.conformal.online import OnlineRule
from stream_icp.conformal.procedures import Procedure
from stream_icp.features.reports import Reports
from stream_icp.feedback.clocks import Clock
from stream_icp.feedback.snapshot_reader import SnapshotReader
from stream_icp.streaming.checkpoint import OnlineTerms, PartitionState
from stream_icp.streaming.scoring import BatchScorer
from stream_icp.streaming.settings import StreamSettings
from stream_icp.streaming.versions import Versions


@dataclass(frozen=True, eq=False)
class ScoringContext:
    """All that a window's results depend on beside its events, so that another worker can rebuild it exactly.

    That is a version, the reports as of one snapshot of labels, and the terms of `online`.
    """

    scorer: BatchScorer
    labels: int
    reports: Reports | None
    terms: OnlineTerms | None

    @cached_property
    def rule(self) -> OnlineRule:
        assert self.terms is not None
        size = self.scorer.pipeline.model.calibration_size
        return OnlineRule(
            size,
            self.terms.alpha,
            self.terms.confidence,
            self.terms.allowance,
            self.terms.fraud_rate,
            self.terms.flood_is_fraud,
        )


class ScoringContexts:
    """The source of contexts: the current one for a new window, and the old one for a window that is being rebuilt."""

    def __init__(self, versions: Versions, snapshots: SnapshotReader, settings: StreamSettings, clock: Clock) -> None:
        self._clock = clock
        self._versions, self._snapshots, self._settings = versions, snapshots, settings
        self._current: ScoringContext | None = None

    def current(self) -> ScoringContext:
        """The same object for as long as nothing has changed."""
        settings, scorer, last = self._settings, self._versions.active, self._current
        terms = None
        if settings.procedure is Procedure.ONLINE:
            flood = scorer.version.manifest.learning.fraud_rate, self._snapshots.latest.flood_is_fraud
            price = self._snapshots.price(scorer.version, self._clock.now())
            terms = OnlineTerms(settings.alpha, settings.confidence, settings.allowance, price, *flood)
        labels = self._snapshots.latest.number if scorer.schema.entities else 0
        if last is None or (last.scorer, last.labels, last.terms) != (scorer, labels, terms):
            last = self._current = ScoringContext(scorer, labels, self._reports_at(scorer, labels), terms)
        return last

    def of(self, state: PartitionState) -> ScoringContext:
        """The context of an open window, with today's version or labels in place of any that are gone."""
        scorer = self._versions.find(state.model, state.digest) or self._versions.active
        labels, reports = state.labels, self._reports_at(scorer, state.labels)
        if scorer.schema.entities and reports is None:
            labels = self._snapshots.latest.number
            reports = self._reports_at(scorer, labels)
        terms, current = state.decided.terms if state.decided else None, self.current()
        same = (scorer, labels, terms) == (current.scorer, current.labels, current.terms)
        return current if same else ScoringContext(scorer, labels, reports, terms)

    def _reports_at(self, scorer: BatchScorer, labels: int) -> Reports | None:
        return self._snapshots.reports(scorer.version, labels) if scorer.schema.entities else None

"""Where a worker gets the context of each window: from the store's versions and its snapshot of labels."""

from stream_icp.features.reports import Reports
from stream_icp.feedback.clocks import Clock
from stream_icp.feedback.snapshot_reader import SnapshotReader
from stream_icp.screening.context import Context, online_terms
from stream_icp.screening.scoring import Scorer
from stream_icp.streaming.checkpoint import PartitionState
from stream_icp.streaming.settings import StreamSettings
from stream_icp.streaming.versions import Versions


class Contexts:
    """The source of contexts: the current one for a new window, and the old one for a window that is being rebuilt."""

    def __init__(self, versions: Versions, snapshots: SnapshotReader, settings: StreamSettings, clock: Clock) -> None:
        self._clock = clock
        self._versions, self._snapshots, self._settings = versions, snapshots, settings
        self._current: Context | None = None

    def current(self) -> Context:
        """The same object for as long as nothing has changed."""
        settings, scorer, last = self._settings, self._versions.active, self._current
        price = self._snapshots.price(scorer.version, self._clock.now()) if settings.online else 1.0
        terms = online_terms(settings, scorer.version, price)
        labels = self._snapshots.latest.number if scorer.schema.entities else 0
        if last is None or (last.scorer, last.labels, last.terms) != (scorer, labels, terms):
            last = self._current = Context(scorer, self._reports_at(scorer, labels), terms, labels)
        return last

    def of(self, state: PartitionState) -> Context:
        """The context of an open window, with today's version or labels in place of any that are gone."""
        scorer = self._versions.find(state.model, state.digest) or self._versions.active
        labels, reports = state.labels, self._reports_at(scorer, state.labels)
        if scorer.schema.entities and reports is None:
            labels = self._snapshots.latest.number
            reports = self._reports_at(scorer, labels)
        terms, current = state.decided.terms if state.decided else None, self.current()
        same = (scorer, labels, terms) == (current.scorer, current.labels, current.terms)
        return current if same else Context(scorer, reports, terms, labels)

    def _reports_at(self, scorer: Scorer, labels: int) -> Reports | None:
        return self._snapshots.reports(scorer.version, labels) if scorer.schema.entities else None

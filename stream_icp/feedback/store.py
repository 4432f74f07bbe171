"""A whole store: its versions, and all that it has gathered to learn from."""

from pathlib import Path

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.feedback.events.broken import BrokenPeriods
from stream_icp.feedback.events.discarded import DiscardedSpans
from stream_icp.feedback.events.files import KeptEvents
from stream_icp.feedback.labels.inbox import Inbox
from stream_icp.feedback.labels.pool import LOCK_TIMEOUT, LabelPool, PendingLabels
from stream_icp.feedback.snapshot import SnapshotFile
from stream_icp.store.versions import VersionStore


class Store(VersionStore):
    """The folder that workers and commands share. It is the one place that names the files beside the versions."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.labels = LabelPool(path / "labels.sqlite")
        self.inbox = Inbox(path / "inbox")
        self.kept = KeptEvents(path / "events")
        self.sample = KeptEvents(path / "sample")
        """Some of the events of workers that keep none, for refits to learn what traffic is like."""
        self.totals = path / "totals.parquet"
        self.expired_ids = path / "expired-ids"
        """These two are all that is left of kept events once they expire."""
        self.broken_feed = BrokenPeriods(path / "broken-feed")
        self.discarded = DiscardedSpans(path / "discarded.json")
        self.service = path / "service.json"
        self.snapshot = SnapshotFile(path / "snapshot.msgpack")
        self.dead_letters = path / "dead-letters.jsonl"
        self.recalibrated = path / "recalibrated.json"
        self.refitted = path / "refitted.json"
        self.drift_refitted = path / "drift-refitted.json"
        self.begun = path / "begun.json"
        """The refit or recalibration that a worker has begun, until that worker sees it end."""

    def has_traffic(self) -> bool:
        """Whether any events of the stream are stored, kept or as a sample."""
        return bool(self.kept.files() or self.sample.files())

    def is_sound(self, moments: Floats, kept_at: Floats) -> Mask:
        """Which of some events may train or calibrate: their feed was not broken, and they are not discarded."""
        return ~(self.broken_feed.cover(kept_at) | self.discarded.cover(moments, kept_at))

    def latest_label(self) -> int:
        return self.labels.sequence()

    def versions_of_kept_events(self) -> set[int]:
        if not self.kept.files():
            return set()
        from stream_icp.feedback.events.columns import versions_in  # polars is slow to import
        from stream_icp.feedback.events.linked import unchanging

        with unchanging(self) as view:
            return versions_in(view.kept.files())

    def pending(self, timeout: float = LOCK_TIMEOUT) -> PendingLabels:
        """The labels that wait for a refit."""
        pointer = self.pointer()
        return self.labels.pending(max(pointer.labels_through, pointer.held_through), timeout)

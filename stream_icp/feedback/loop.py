"""A worker's link to labels, flags and kept events."""

import logging
from collections.abc import Sequence

from msgspec.structs import replace

from stream_icp.durations import written
from stream_icp.errors import StoreError
from stream_icp.feedback.clocks import Clock
from stream_icp.feedback.events.decided import DecidedEvents
from stream_icp.feedback.events.writer import EventWriter
from stream_icp.feedback.labels.intake import LabelIntake, ReadLabels
from stream_icp.feedback.leader import LeaderWork
from stream_icp.feedback.settings import StoreSettings
from stream_icp.feedback.snapshot_reader import SnapshotReader
from stream_icp.feedback.store import Store
from stream_icp.inputs.options import ReadOptions
from stream_icp.observer import Observer
from stream_icp.screening.terms import OnlineTerms
from stream_icp.store.version import Version

logger = logging.getLogger(__name__)

_MOST_GATHERED_VALUES = 1_500_000


class Feedback:
    """The stream's side of learning: it stores labels, flags and events, and reads back fraud counts and the price.

    Each processor has one. A run that only scores a file leaves the store as it is: it starts to write once it has
    labels, keeps events or leads.
    """

    def __init__(
        self,
        store: Store,
        settings: StoreSettings,
        observer: Observer,
        clock: Clock,
        reading: ReadOptions,
    ) -> None:
        self._store, self._settings, self._reading, self._clock = store, settings, reading, clock
        self._writer = EventWriter(store, settings, observer)
        self._leader = LeaderWork(store, settings, observer, clock)
        self.snapshots = SnapshotReader(store.snapshot, observer)
        self._intake: tuple[Version, LabelIntake] | None = None
        self._writes = not clock.follows_events or settings.keep_events is not None
        self._flushed_at = clock.now()
        self._gathering = False

    def start(self, version: Version) -> None:
        """Do what earlier runs left undone, and read the snapshot that the first windows will use."""
        age, delay = self._settings.keep_events, self._settings.label_delay or version.pipeline.schema.label_delay
        labels_come_late = not self._clock.follows_events or self._clock.arrivals is not None
        if age is not None and age <= delay and labels_come_late:
            logger.warning("--keep-events should exceed the label delay, %s, or labels find no event.", written(delay))
        if self._writes and not self._settings.frozen:
            import stream_icp.feedback.events.index  # noqa: F401 - now, or the stream would later wait for polars
        self.update(False, version)
        self.snapshots.refresh()

    def store_labels(
        self, messages: Sequence[bytes | None], version: Version, now: float, offsets: dict[int, int]
    ) -> ReadLabels:
        """Store the usable labels among some messages and the `offsets` after them, or raise a `StoreError` soon."""
        if self._intake is None or self._intake[0] is not version:
            self._intake = version, LabelIntake(version.pipeline.schema, self._reading)
        if problem := self._leader.failure or self._leader.backlog:
            raise StoreError(problem)
        self._writes = True
        read = self._intake[1].read(messages, self._clock.label_time())
        try:
            if read.labels or offsets:
                self._store.inbox.put(replace(read.delivery(now), offsets=offsets))
        except OSError as error:
            raise StoreError(f"Cannot write labels to {self._store.path}: {error.strerror}.") from error
        return read

    def keep(self, window: DecidedEvents, terms: OnlineTerms | None = None) -> None:
        """Buffer a closed window: its flags, and its events or a sample of them."""
        if window.times is not None:
            self._clock.follow(window.times)
        if self._writes and not self._settings.frozen:
            self._writer.keep(window, terms)

    def flush(self, for_refit: bool = False) -> None:
        """Write what is buffered. A failure is reported and loses those events, but never stops the stream."""
        now = self._clock.now()
        flushed_lately = now - self._flushed_at < self._clock.gather_seconds
        has_room = self._writer.buffered < _MOST_GATHERED_VALUES
        if self._gathering and flushed_lately and has_room and not for_refit:
            return
        self._writer.flush(self._leader.backlog, now, with_sample=for_refit)
        self._flushed_at = now

    def update(self, leads: bool, version: Version, feed_is_broken: bool = False) -> None:
        """Join labels, count verdicts and tidy kept events if this worker `leads`; and read the newest snapshot."""
        self._writes |= leads
        if not self._writes:
            return
        if not self._settings.frozen:
            self._writer.feed_checked(feed_is_broken, self._clock.now())
            # Large files need no merging, so events are gathered unless a label may need them now.
            self._gathering = not leads and not self._leader.waiting
            self.flush()
            self._leader.label_delay = self._settings.label_delay or version.pipeline.schema.label_delay
            self._leader.run(leads, self._clock.due(version.pipeline.schema.label_delay))
        if self._clock.background and not self._clock.follows_events and version.frauds is not None:
            self.snapshots.refresh_in_background(version)
        else:
            self.snapshots.refresh()
        self.snapshots.price(version, self._clock.now())

    def close(self, version: Version, feed_is_broken: bool = False) -> None:
        """Write the last events, and wait briefly for work in the background. The next leader does what is left."""
        if self._writes and not self._settings.frozen:
            self.flush(for_refit=True)
            if self._clock.follows_events:
                self.update(True, version, feed_is_broken)
        self._leader.close()

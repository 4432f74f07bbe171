"""A worker's link to labels, flags and kept events."""

import logging
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stream_icp.durations import written
from stream_icp.errors import StoreError
from stream_icp.feedback.events.writer import Keeper
from stream_icp.feedback.labels.intake import LabelIntake, Taken
from stream_icp.feedback.leader import Upkeep
from stream_icp.feedback.observer import FeedbackObserver
from stream_icp.feedback.snapshot import Frauds
from stream_icp.feedback.snapshot_reader import Snapshots
from stream_icp.feedback.store import Store
from stream_icp.inputs.options import ReadOptions
from stream_icp.store.examples import Examples
from stream_icp.store.version import Version
from stream_icp.streaming.connector import Batch
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

_GATHERED_VALUES, _GATHERED_SECONDS = 1_500_000, 5.0


class Feedback:
    """One for each processor.

    A run that is not `durable` reads files. It has its labels before their time, so it holds each back until the
    stream has passed its label delay. All happens within the calls. Without labels or kept events, it only reads.
    While no label waits for its events, it gathers them into large files, which need no merging.
    """

    def __init__(
        self,
        store: Store,
        settings: StreamSettings,
        observer: FeedbackObserver,
        clock: Callable[[], float],
        background: bool,
        reading: ReadOptions,
        durable: bool,
    ) -> None:
        self._store, self._settings, self._reading, self._durable = store, settings, reading, durable
        self._keeper = Keeper(store, settings, observer)
        self._upkeep = Upkeep(store, settings, observer, clock, background and durable, durable)
        self._snapshots = Snapshots(store.snapshot, observer)
        self._intake: tuple[Version, LabelIntake] | None = None
        self._writes = durable or settings.keep_events is not None
        self._event_time = -math.inf
        self._clock, self._flushed_at = clock, clock()
        self._gathers = False

    @property
    def latest(self) -> int:
        """The number of the newest snapshot of the pool, or 0."""
        return self._snapshots.latest.number

    def price(self) -> float:
        """What verdicts multiply the cost of a threshold by, as of `latest`."""
        return self._snapshots.latest.price

    def frauds(self, version: Version, number: int) -> Frauds | None:
        """The times and keys of history's and the pool's frauds as of a snapshot, or `None` if it cannot be told."""
        return self._snapshots.frauds(version, number)

    def take(self, batch: Batch, version: Version, now: float) -> Taken:
        """Store a batch's usable labels durably, or raise a `StoreError` soon."""
        if self._intake is None or self._intake[0] is not version:
            self._intake = version, LabelIntake(version.pipeline.schema, self._reading)
        if problem := self._upkeep.failure or self._upkeep.backlog:
            raise StoreError(problem)
        self._writes = True
        try:
            return self._intake[1].take(batch, self._store.inbox, now, self._settings.max_labels)
        except OSError as error:
            raise StoreError(f"Cannot write labels to {self._store.path}: {error.strerror}.") from error

    def keep(
        self, version: Version, events: Examples, p_values: NDArray[np.float64], flagged: NDArray[np.bool_], now: float
    ) -> None:
        """Buffer a closed window: its flags, and with `keep_events` its events."""
        if self._writes and len(events):
            self._keeper.keep(version, events, p_values, flagged, now)
            if not self._durable and events.times is not None and len(times := events.times[~np.isnan(events.times)]):
                self._event_time = float(np.quantile(times, 0.5, method="lower"))  # one absurd time moves nothing

    def flush(self) -> None:
        """Write what is buffered. A failure is reported and loses those events, but never stops the stream."""
        recent = self._clock() - self._flushed_at < _GATHERED_SECONDS
        if not (self._gathers and recent and self._keeper.buffered < _GATHERED_VALUES):
            self._keeper.flush(self._upkeep.backlog)
            self._flushed_at = self._clock()

    def tend(self, leads: bool, version: Version) -> None:
        """Join labels, count verdicts and tidy kept events if this worker `leads`; and read the newest snapshot."""
        if not self._snapshots.read:
            self._check_age(version)
        if not self._settings.frozen:
            self._writes |= leads
            if self._writes:
                self._gathers = not (self._durable or leads or self._upkeep.waiting)
                self.flush()
                self._upkeep.tend(leads or not self._durable, self._due(version))
        if self._durable or self._writes or not self._snapshots.read:  # a run that only scores a file sees one snapshot
            self._snapshots.refresh()

    def close(self, version: Version) -> None:
        """Wait briefly for work in the background. Whatever is cut short is done again by the next leader."""
        if self._gathers:
            self.tend(True, version)
        self._upkeep.close()

    def _check_age(self, version: Version) -> None:
        entities, age = version.pipeline.schema.entities, self._settings.keep_events
        delay = self._settings.label_delay or (entities.label_delay if entities else 0)
        if self._durable and age is not None and age <= delay:
            logger.warning("--keep-events should exceed the label delay, %s, or labels find no event.", written(delay))

    def _due(self, version: Version) -> float:
        entities = version.pipeline.schema.entities
        if self._durable or entities is None or not entities.label_delay:
            return math.inf
        return self._event_time - entities.label_delay

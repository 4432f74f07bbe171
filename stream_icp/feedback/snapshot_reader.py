"""A worker's view of the store's snapshot."""

import logging
import threading
import time
from concurrent.futures import Future
from functools import cached_property

import numpy as np

from stream_icp.errors import StoreError
from stream_icp.features.reports import Reports
from stream_icp.feedback.snapshot import Frauds, Snapshot, SnapshotFile
from stream_icp.observer import Name, Observer
from stream_icp.store.version import FRAUDS, Version

logger = logging.getLogger(__name__)

_REMEMBERED = 4
_LONGEST_REST, _RETRY_SECONDS = 10.0, 1.0
_UNREAD = object()
_NO_FRAUDS: Frauds = np.empty(0), np.empty((0, 0), np.uint64), np.empty(0)


class _Copy:
    """The file as it was read once, with the latest indexes of reports that were built from it or an earlier copy."""

    def __init__(self, snapshot: Snapshot, built: dict[object, Reports]) -> None:
        self.snapshot, self.built = snapshot, built

    @cached_property
    def _last_change(self) -> int:
        return self.snapshot.last_change(self.snapshot.number)

    def tells(self, number: int) -> bool:
        return number == 0 or self.snapshot.oldest <= number <= self.snapshot.number

    def reports(self, version: Version, number: int) -> Reports:
        """The same object for as long as the reports are the same, also across refits."""
        snapshot, manifest = self.snapshot, version.manifest
        of_history = manifest.checksums.get(FRAUDS), *manifest.amended.get(FRAUDS, ())
        change = 0
        if version.frauds is not None:
            change = self._last_change if number == snapshot.number else snapshot.last_change(number)
        key = manifest.schema.entities, of_history, change, snapshot.erased
        if (reports := self.built.pop(key, None)) is None:
            history, schema = version.frauds, version.pipeline.schema
            reports = Reports(schema, *(_NO_FRAUDS if history is None else snapshot.frauds(number, history, schema)))
        self.built[key] = reports
        if len(self.built) > _REMEMBERED:
            del self.built[next(iter(self.built))]
        return reports


class SnapshotReader:
    """A worker's copy of the snapshot, so that scoring gets fraud counts and the price without opening the pool.

    It keeps the last snapshot while the file cannot be read, and tries again.
    """

    def __init__(self, file: SnapshotFile, observer: Observer) -> None:
        self._file, self._observer = file, observer
        self._copy = _Copy(Snapshot(), {})
        self._stamp: object = _UNREAD
        self._coming: Future[_Copy] | None = None
        self._next_look = 0.0
        self._problem = ""
        self._price = 1.0

    @property
    def latest(self) -> Snapshot:
        return self._copy.snapshot

    def refresh(self) -> None:
        """Read the file now, if it has changed."""
        if self._coming:
            self._stamp, self._coming = _UNREAD, None
        try:
            if self._changed():
                self._copy, self._problem = _Copy(self._file.read(), self._copy.built), ""
        except (StoreError, OSError) as error:
            self._failed(error)

    def refresh_in_background(self, version: Version) -> None:
        """Have a thread read a changed file and index its reports. A later call adopts the result."""
        try:
            if self._coming and self._coming.done():
                coming, self._coming = self._coming, None
                self._copy, self._problem = coming.result(), ""
            elif not self._coming and time.monotonic() >= self._next_look and self._changed():
                self._coming = Future()
                arguments = [self._coming, version, dict(self._copy.built)]
                threading.Thread(target=self._prepare, args=arguments, name="stream-icp-snapshot", daemon=True).start()
        except (StoreError, OSError) as error:
            self._failed(error)

    def price(self, version: Version, now: float) -> float:
        """What verdicts multiply the cost of a threshold by, for the active version. The observer hears of changes."""
        price = self.latest.verdicts.at(version.manifest.learning.price_from, now)
        if price != self._price:
            self._price = price
            self._observer.gauge(Name.THRESHOLD_PRICE, price)
        return price

    def reports(self, version: Version, number: int) -> Reports | None:
        """The index of history's and the pool's frauds as of a snapshot, or `None` if that can no longer be told."""
        if number > self.latest.number:  # another worker has seen a newer file, whatever its stamp says here
            self._stamp = _UNREAD
            self.refresh()
        return self._copy.reports(version, number) if version.frauds is None or self._copy.tells(number) else None

    def _changed(self) -> bool:
        before, self._stamp = self._stamp, self._file.stamp()
        return self._stamp != before

    def _prepare(self, coming: Future[_Copy], version: Version, built: dict[object, Reports]) -> None:
        """A rest follows, so that a stream of labels takes at most a fifth of a core."""
        started = time.thread_time()
        try:
            copy = _Copy(self._file.read(), built)
            copy.reports(version, copy.snapshot.number)
            self._next_look = time.monotonic() + min(4 * (time.thread_time() - started), _LONGEST_REST)
            coming.set_result(copy)
        except Exception as error:
            coming.set_exception(error)

    def _failed(self, error: Exception) -> None:
        if str(error) != self._problem:
            logger.error("New labels have no effect on reports or the price: %s", error)
        self._problem, self._stamp, self._next_look = str(error), _UNREAD, time.monotonic() + _RETRY_SECONDS

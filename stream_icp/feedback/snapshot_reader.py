"""A worker's view of the store's snapshot."""

import logging
from bisect import bisect_right

import numpy as np

from stream_icp.errors import StoreError
from stream_icp.feedback.observer import FeedbackObserver
from stream_icp.feedback.snapshot import Frauds, Snapshot, SnapshotFile
from stream_icp.store.version import Version

logger = logging.getLogger(__name__)

_REMEMBERED = 8
_NO_FRAUDS: Frauds = np.empty(0), np.empty((0, 0), np.uint64), np.empty(0)


class SnapshotReader:
    """A worker's copy of the snapshot, so that scoring gets fraud counts and the price without opening the pool.

    It keeps the last snapshot while the file cannot be read.
    """

    def __init__(self, file: SnapshotFile, observer: FeedbackObserver) -> None:
        self._file, self._observer = file, observer
        self.latest = Snapshot()
        self._changes = [0]
        self._stamp: object = None
        self._problem = ""
        self._price = 1.0
        self._frauds: dict[tuple[str, int, int], Frauds] = {}

    def refresh(self) -> None:
        """Read the file, if it has changed."""
        try:
            if (stamp := self._file.stamp()) == self._stamp:
                return
            self._stamp, self.latest = stamp, self._file.read()
        except (StoreError, OSError) as error:
            if str(error) != self._problem:
                logger.error("New labels have no effect on reports or the price: %s", error)
            self._problem = str(error)
            return
        self._changes, self._problem = self.latest.changes(), ""

    def price(self, version: Version, now: float) -> float:
        """What verdicts multiply the cost of a threshold by, for the active version. The observer hears of changes."""
        price = self.latest.verdicts.at(version.manifest.learning.price_from, now)
        if price != self._price:
            self._price = price
            self._observer.price_changed(price)
        return price

    def frauds(self, version: Version, number: int) -> Frauds | None:
        """The same objects for as long as the reports are the same."""
        if version.frauds is None:
            return _NO_FRAUDS
        if number > self.latest.number:  # another worker has seen a newer file
            self.refresh()
        snapshot = self.latest
        if number > snapshot.number or 0 < number < snapshot.oldest:
            return None
        key = version.manifest.digest, self._changes[bisect_right(self._changes, number) - 1], snapshot.erased
        frauds = self._frauds.pop(key, None) or snapshot.frauds(number, version.frauds, version.pipeline.schema)
        self._frauds[key] = frauds
        if len(self._frauds) > _REMEMBERED:
            del self._frauds[next(iter(self._frauds))]
        return frauds

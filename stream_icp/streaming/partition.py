"""One partition's open window, and how far the partition has been read."""

import logging
from bisect import bisect_left

from stream_icp.streaming.checkpoint import OpenWindow
from stream_icp.streaming.connector import Batch, Checkpoint, Output
from stream_icp.streaming.records import ClosedBy
from stream_icp.streaming.scoring import BatchScorer, ScoredEvents
from stream_icp.streaming.settings import StreamSettings
from stream_icp.streaming.transaction import Transaction
from stream_icp.streaming.window import Window

logger = logging.getLogger(__name__)


class Partition:
    """Fills and closes windows. While `rebuilding`, it reads events whose scores have left, and emits nothing."""

    def __init__(self, number: int, settings: StreamSettings, partitioned: bool) -> None:
        self.number = number
        self.window: Window | None = None
        self.rebuilding: OpenWindow | None = None
        self.pinned: int | None = None
        self._settings = settings
        self._partitioned = partitioned
        self._next_offset = 0

    def rebuild(self, first_offset: int, state: OpenWindow, scorer: BatchScorer) -> None:
        """Take over a window that was left open."""
        self.window = Window(self.number, first_offset, scorer, state.opened, self._partitioned)
        self.rebuilding = state

    @property
    def deadline(self) -> float | None:
        """When the open window closes, if nothing closes it sooner."""
        if self.window is None or self.rebuilding:
            return None
        return self.window.opened + self._settings.window_seconds

    def claim(self, batch: Batch, active: BatchScorer, transaction: Transaction) -> tuple[BatchScorer, int]:
        """The version that scores the start of a batch, and how many of its messages it is sure to get."""
        self.read_up_to(batch.offsets[0], transaction)
        if self.window is None:
            return active, len(batch.offsets)
        if self.rebuilding:
            return self.window.scorer, bisect_left(batch.offsets, self.rebuilding.emitted)
        if self.window.scorer is active:
            return active, len(batch.offsets)
        return self.window.scorer, min(len(batch.offsets), self._settings.window - len(self.window))

    def take(self, events: ScoredEvents, next_offset: int, scorer: BatchScorer, transaction: Transaction) -> None:
        """Take the events of what was claimed, which ends before `next_offset`."""
        if self.rebuilding and self.window is not None:
            self.window.add(events)
            self.read_up_to(next_offset, transaction)
            return
        self._next_offset = next_offset
        start = 0
        while start < len(events):
            if self.window is None:
                self.window = Window(self.number, events.offsets[start], scorer, transaction.now, self._partitioned)
            stop = start + self._settings.window - len(self.window)
            self.window.add(events.part(start, stop))
            transaction.emit(Output.SCORES, self.number, self.window.newest_scores())
            if len(self.window) == self._settings.window:
                self.close("count", transaction)
            start = stop
        self._checkpoint(transaction)

    def read_up_to(self, offset: int, transaction: Transaction) -> None:
        """Note that no message before `offset` is still to come, which may complete a rebuilt window."""
        state, window = self.rebuilding, self.window
        if state is None or window is None or offset < state.emitted:
            return
        self.rebuilding, self._next_offset = None, state.emitted
        if len(window) != state.size or window.scorer.digest != state.digest:
            logger.error(
                "Window %s had %d events and version %d; it is rebuilt with %d events and version %d, and closed",
                *(window.name, state.size, state.model, len(window), window.scorer.number),
            )
            self.close("recovered", transaction)
        elif len(window) >= self._settings.window:
            self.close("count", transaction)
        else:
            self.close_if_due(transaction)

    def close_if_due(self, transaction: Transaction) -> None:
        """Close the open window if its time is up."""
        if self.deadline is not None and transaction.now >= self.deadline:
            self.close("time", transaction)

    def close(self, closed_by: ClosedBy, transaction: Transaction) -> None:
        """Judge the open window, if there is one, and move the checkpoint past it."""
        if self.window is None:
            return
        if len(self.window):
            transaction.decide(self.number, self.window, self._settings, closed_by)
        self.window = None
        self._checkpoint(transaction)

    def _checkpoint(self, transaction: Transaction) -> None:
        offset = self._next_offset
        transaction.commit.events[self.number] = (
            Checkpoint(offset) if self.window is None else self.window.checkpoint(offset)
        )

"""One partition's open window, and how far the partition has been read."""

import logging
from bisect import bisect_left

import msgspec
import numpy as np
from msgspec.structs import replace

from stream_icp.streaming.checkpoint import PartitionState, without_window
from stream_icp.streaming.connector import Batch, Checkpoint, Output
from stream_icp.streaming.context import ScoringContext
from stream_icp.streaming.events import ScoredEvents
from stream_icp.streaming.outputs.records import ClosedBy
from stream_icp.streaming.outputs.transaction import OutputTransaction
from stream_icp.streaming.settings import StreamSettings
from stream_icp.streaming.window import Window

logger = logging.getLogger(__name__)


class Partition:
    """Fills and closes windows. While `rebuilding`, it reads events whose scores have left, and emits nothing."""

    def __init__(
        self, number: int, offset: int, state: PartitionState, settings: StreamSettings, partitioned: bool
    ) -> None:
        self.number = number
        self.state = replace(without_window(state), online=state.online)
        """As it was before the open window."""
        self.window: Window | None = None
        self.rebuilding: PartitionState | None = None
        self.deferred = False
        """Whether messages were handed back, so that the connector's position says nothing."""
        self.changed = False
        """Whether there is a new checkpoint to commit."""
        self.pinned: int | None = None
        self._settings = settings
        self._partitioned = partitioned
        self._next_offset = offset

    def rebuild(self, state: PartitionState, context: ScoringContext) -> None:
        """Take over a window that was left open."""
        self.window = Window(self.number, self._next_offset, context, state.opened, self.state, self._partitioned)
        self.rebuilding = state

    @property
    def deadline(self) -> float | None:
        """When the open window closes, if nothing closes it sooner."""
        if self.window is None or self.rebuilding:
            return None
        return self.window.opened + self._settings.window_seconds

    @property
    def in_flood(self) -> bool:
        return self.window.in_flood if self.window else bool(self.state.online and self.state.online.flooded)

    @property
    def room(self) -> int:
        """How many events would fill the open window, or a new one."""
        return self._settings.window - (self.window.size if self.window else 0)

    def claim(
        self, batch: Batch, current: ScoringContext, transaction: OutputTransaction
    ) -> tuple[ScoringContext, int]:
        """The context for the start of a batch, and how many of its messages that is sure to get."""
        self.read_up_to(batch.offsets[0], transaction)
        if self.window is not None and self.rebuilding:
            return self.window.context, bisect_left(batch.offsets, self.rebuilding.emitted)
        if self.window is None or self.window.context is current:
            return current, len(batch.offsets)
        return self.window.context, min(len(batch.offsets), self.room)

    def take(
        self, events: ScoredEvents, next_offset: int, context: ScoringContext, transaction: OutputTransaction
    ) -> None:
        """Take the events of what was claimed, which ends before `next_offset`."""
        if self.rebuilding and self.window is not None:
            if len(events):
                self.window.add(events.part(0, len(events)))
            self.read_up_to(next_offset, transaction)
            return
        self._next_offset, self.changed = next_offset, True
        start, arrivals = 0, transaction.arrivals  # in a replay, one step holds many windows that close by time
        while start < len(events):
            if self.window is None:
                first = events.offsets[start]
                opened = transaction.now if arrivals is None else float(arrivals[first])
                self.window = Window(self.number, first, context, opened, self.state, self._partitioned)
            stop = start + self.room
            too_late = None if arrivals is None else int(arrivals.searchsorted(self.deadline or 0.0))
            if too_late is not None:
                stop = min(stop, max(bisect_left(events.offsets, too_late), start + 1))
            added = self.window.add(events.part(start, stop))
            transaction.emit(Output.SCORES, self.number, self.window.scores(added))
            if added.flagged is not None:
                transaction.flag(self.window, added.events, np.flatnonzero(added.flagged).tolist())
            if not self.room:
                self.close("count", transaction)
            elif too_late is not None and too_late <= (events.offsets[stop] if stop < len(events) else next_offset):
                self.close("time", transaction)
            start = stop

    def read_up_to(self, offset: int, transaction: OutputTransaction) -> None:
        """Note that no message before `offset` is still to come, which may complete a rebuilt window."""
        state, window = self.rebuilding, self.window
        if state is None or window is None or offset < state.emitted:
            return
        self.rebuilding, self._next_offset = None, state.emitted
        rebuilt = window.state(self.state, state.emitted)
        if any(getattr(rebuilt, name) != getattr(state, name) for name in ("size", "digest", "labels", "decided")):
            logger.error(
                "Window %s had %d events, version %d and labels up to %d; it is rebuilt with %d, %d and %d, and closed",
                *(window.name, state.size, state.model, state.labels, rebuilt.size, rebuilt.model, rebuilt.labels),
            )
            if state.decided is not None:  # those decisions have left, and stand
                window.size, window.decided = state.size, state.decided
            self.close("recovered", transaction)
        elif self.room <= 0:
            self.close("count", transaction)
        else:
            self.close_if_due(transaction)

    def close_if_due(self, transaction: OutputTransaction) -> None:
        """Close the open window if its time is up."""
        if self.deadline is not None and transaction.now >= self.deadline:
            self.close("time", transaction)

    def close(self, closed_by: ClosedBy, transaction: OutputTransaction) -> None:
        """Judge the open window, if there is one, so that the checkpoint moves past it."""
        window, self.window = self.window, None
        if window is None:
            return
        closed = window.judge(self._settings, closed_by)
        if window.decided is not None:
            self.state = replace(self.state, online=window.decided.state)
        elif closed.events is not None:
            transaction.flag(window, closed.events, np.flatnonzero(closed.flagged).tolist())
        transaction.emit(Output.WINDOWS, self.number, [msgspec.json.encode(closed.record)])
        transaction.closed.append((window, closed))
        self.changed = True

    def checkpoint(self) -> Checkpoint:
        """Where the next owner starts."""
        if self.window is None:
            return self.state.at(self._next_offset)
        return self.window.state(self.state, self._next_offset).at(self.window.first_offset)

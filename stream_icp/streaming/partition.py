"""One partition's stream, and how far the partition has been read."""

import logging
import math
from bisect import bisect_left

import numpy as np
from msgspec.structs import replace

from stream_icp.alarms.feed.amounts import AmountWatch
from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.conformal.online import OnlineState
from stream_icp.screening.context import Context
from stream_icp.screening.records import ClosedBy
from stream_icp.screening.stream import Step, Stream
from stream_icp.screening.terms import OnlineProgress
from stream_icp.screening.window import Window
from stream_icp.streaming.checkpoint import AlarmState, PartitionState, without_window
from stream_icp.streaming.connector import Batch, Checkpoint
from stream_icp.streaming.outputs.transaction import OutputTransaction

logger = logging.getLogger(__name__)


class Partition:
    """Ties a stream to its checkpoint. While `rebuilding`, it reads events whose scores have left, silently."""

    def __init__(self, number: int, offset: int, state: PartitionState, stream: Stream) -> None:
        self.number, self.stream = number, stream
        self.state = without_window(state)
        """What the checkpoint says beside the stream's window and tally."""
        self.rebuilding: PartitionState | None = None
        self.deferred = False
        """Whether messages were handed back, so that the connector's position says nothing."""
        self.changed = False
        """Whether it has moved on since its last checkpoint."""
        self.pinned: int | None = None
        self._next_offset = offset
        self._released_accounts: OnlineState | None = None
        self._without_amounts: list[tuple[int, int]] = []
        self._last_was_broken = False

    def rebuild(self, state: PartitionState, context: Context) -> None:
        """Take over a window that was left open."""
        start = None
        if (was := state.decided) and was.thresholds:
            start = OnlineProgress.at_start(was.terms, was.thresholds)
        elif was:  # an earlier release decided it, by the accounts of its own rule
            start = OnlineProgress(was.terms, state.online or OnlineState())
            self._released_accounts = start.state
        self.stream.open(self._next_offset, context, state.opened, start)
        self.rebuilding, self.stream.held_open = state, True
        self._without_amounts = list(state.without_amounts)

    def without_amounts(self, offsets: list[int], amounts: Floats, watch: AmountWatch) -> Mask:
        """Which of the next events have broken amounts. A window that is rebuilt goes by its first owner's word."""
        if self.rebuilding:
            broken, at = np.zeros(len(offsets), np.bool_), np.array(offsets)
            for first, last in self._without_amounts:
                broken |= (first <= at) & (at <= last)
            return broken
        broken, runs = watch.broken(amounts), self._without_amounts
        for start, stop in np.flatnonzero(np.diff(broken, prepend=False, append=False)).reshape(-1, 2).tolist():
            goes_on = start == 0 and self._last_was_broken and runs
            runs.append((runs.pop()[0] if goes_on else offsets[start], offsets[stop - 1]))
        self._last_was_broken = bool(broken[-1]) if len(broken) else self._last_was_broken
        return broken

    def claim(self, batch: Batch, current: Context, transaction: OutputTransaction) -> tuple[Context, int]:
        """The context for the start of a batch, and how many of its messages that is sure to get."""
        self.read_up_to(batch.offsets[0], transaction)
        window = self.stream.window
        if window is not None and self.rebuilding:
            return window.context, bisect_left(batch.offsets, self.rebuilding.emitted)
        if window is None or window.context is current:
            return current, len(batch.offsets)
        return window.context, min(len(batch.offsets), self.stream.room)

    def advance(self, steps: list[Step], next_offset: int, transaction: OutputTransaction) -> None:
        """Take what came of the messages before `next_offset`."""
        if self.rebuilding:
            self.read_up_to(next_offset, transaction)
        else:
            self._next_offset, self.changed = next_offset, True
            transaction.write(steps)

    def read_up_to(self, offset: int, transaction: OutputTransaction) -> None:
        """Note that no message before `offset` is still to come, which may complete a rebuilt window."""
        state, window = self.rebuilding, self.stream.window
        if state is None or window is None or offset < state.emitted:
            return
        self.rebuilding, self.stream.held_open, self._next_offset = None, False, state.emitted
        if window.is_of_an_earlier_release:  # whose rule is not kept in every detail, and whose decisions stand
            window.decided = state.decided
        rebuilt = self._state_with(window)
        if any(getattr(rebuilt, name) != getattr(state, name) for name in ("size", "digest", "labels", "decided")):
            logger.error(
                "Window %s had %d events, version %d and labels up to %d; it is rebuilt with %d, %d and %d, and closed",
                *(window.name, state.size, state.model, state.labels, rebuilt.size, rebuilt.model, rebuilt.labels),
            )
            if state.decided is not None:  # those decisions have left, and stand
                window.size, window.decided = state.size, state.decided
            self.close("recovered", transaction)
        elif self.stream.room <= 0:
            self.close("count", transaction)
        else:
            self.close_if_due(transaction)

    def close_if_due(self, transaction: OutputTransaction) -> None:
        """Close the open window if its time is up."""
        if self.stream.deadline is not None and transaction.now >= self.stream.deadline:
            self.close("time", transaction)

    def close(self, closed_by: ClosedBy, transaction: OutputTransaction) -> None:
        """Judge the open window, if there is one, so that the checkpoint moves past it."""
        self.changed |= self.stream.window is not None
        transaction.write(self.stream.close(closed_by))

    def needs_checkpoint(self, alarms: AlarmState) -> bool:
        """Also without new events, or the leader would go on steering by an alarm that has ended."""
        return self.changed or (not self.rebuilding and alarms.has_eased_since(self.state.alarms))

    def checkpoint(self, alarms: AlarmState) -> Checkpoint:
        """Where the next owner starts."""
        self.state, window = replace(self.state, alarms=alarms), self.stream.window
        self._without_amounts = [run for run in self._without_amounts if window and run[1] >= window.first_offset]
        if window is None:
            return replace(self.state, tally=self.stream.queue.tally).at(self._next_offset)
        return self._state_with(window).at(window.first_offset)

    def _state_with(self, window: Window) -> PartitionState:
        is_timed = window.decided and window.first_time is not None and math.isfinite(window.first_time)
        return replace(
            self.state,
            tally=self.stream.queue.tally,
            online=self._released_accounts if window.is_of_an_earlier_release else None,
            without_amounts=tuple(self._without_amounts),
            emitted=self._next_offset,
            size=window.size,
            opened=window.opened,
            first_time=window.first_time if is_timed else None,
            model=window.context.scorer.number,
            digest=window.context.scorer.digest,
            labels=window.context.labels,
            decided=window.decided,
        )

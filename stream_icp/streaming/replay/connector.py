"""The one place that knows the order in which a replay's events, labels and verdicts arrive."""

from collections.abc import Callable

import numpy as np

from stream_icp.feedback.clocks import ReplayClock
from stream_icp.inputs.files.blocks import Block
from stream_icp.streaming.connector import Batch, Commit, Connector, Output, Polled, Status
from stream_icp.streaming.replay.analysts import Analysts
from stream_icp.streaming.replay.timetable import Timetable

STEP_SECONDS = 3_600.0
"""The pool, the price and the schedule are looked at once in so much of the events' time, or once in a window."""


class ReplayConnector:
    """A connector that hands out a file's events a step at a time, and with each step the labels of that time.

    A label is handed over just before its time, and the pool holds it back until then. So a fraud counts from the very
    event that follows its label time, as on a worker, however long a step is.
    """

    scope = None
    partitioned = False

    def __init__(
        self,
        events: Connector,
        timetable: Timetable,
        labels_name: str,
        window_seconds: float,
        analysts: Analysts | None,
        on_progress: Callable[[int, int], None],
    ) -> None:
        self.clock = ReplayClock(timetable.arrivals)
        self._events, self._timetable, self._labels_name = events, timetable, labels_name
        self._window_seconds, self._analysts, self._on_progress = window_seconds, analysts, on_progress
        self._unsent = np.argsort(timetable.label_times, kind="stable")
        self._read = self._kept = 0
        """The offsets of the next event, and of the first whose window is still open."""

    @property
    def unsent(self) -> int:
        """How many labels are not due yet."""
        return len(self._unsent)

    def poll(self, max_messages: int, timeout: float) -> Polled:
        arrivals, clock = self._timetable.arrivals, self.clock
        clock.move_to(self._read)
        self._on_progress(self._read, len(arrivals))
        stop = int(arrivals.searchsorted(clock.now() + max(STEP_SECONDS, self._window_seconds)))
        polled = self._events.poll(min(max(stop - self._read, 1), max_messages), timeout)
        self._read += sum(len(batch.offsets) for batch in polled.events)
        # The last window to open in this step may stay open for its whole time.
        until = min(arrivals[min(self._read, len(arrivals)) - 1] + self._window_seconds, arrivals[-1])
        polled.exhausted = polled.exhausted and not polled.events  # one more step takes the last labels
        polled.labels = self._labels(until)
        if self._analysts:
            self._analysts.see(polled.events, self._kept)
            self._analysts.deliver(clock.now(), until, self._kept)
        return polled

    def _labels(self, until: float) -> list[Batch]:
        """A label whose event is in an open window waits here, where that is normal, and not in the pool."""
        table = self._timetable
        count = int(table.label_times[self._unsent].searchsorted(until, "right"))
        due, later = self._unsent[:count], self._unsent[count:]
        joinable = table.label_events[due] < self._kept
        self._unsent = np.concatenate([due[~joinable], later])
        block, offsets = Block(), np.sort(due[joinable]).tolist()
        for offset in offsets:
            block.append(table.labels.values[offset], table.labels[offset])
        return [Batch(self._labels_name, 0, offsets, block.values, block)] if offsets else []

    def record_limit(self, output: Output) -> int | None:
        return self._events.record_limit(output)

    def commit(self, commit: Commit) -> None:
        self._events.commit(commit)
        if commit.events:
            self._kept = commit.events[0].offset
        for output, _, records in commit.records:
            if self._analysts and output is Output.FLAGS:
                self._analysts.review(records)

    def status(self) -> Status:
        return Status(leads=True)

    def close(self) -> None:
        self._events.close()

"""Batches that cannot be worked on yet, because the store or the schema registry is away."""

import time
from bisect import bisect_right
from collections.abc import Callable

from stream_icp.streaming.connector import Batch, Connector, Polled

RETRY_SECONDS = 2.0


class Deferrals:
    """Hands such batches back to a connector that has `defer`, and holds them in memory for any other."""

    def __init__(self, connector: Connector, clock: Callable[[], float]) -> None:
        self._connector, self._clock = connector, clock
        self._defer: Callable[[Batch, float], None] | None = getattr(connector, "defer", None)
        self._events: list[Batch] = []
        self._labels: list[Batch] = []
        self._due = 0.0

    def events(self, batch: Batch) -> None:
        """Have these events come again."""
        self._hold(self._events, batch)

    def labels(self, batch: Batch) -> None:
        """Have these labels come again."""
        self._hold(self._labels, batch)

    def rewound(self) -> None:
        """A commit failed, so the connector itself delivers the events again."""
        self._events = []

    def poll(self, max_messages: int, timeout: float) -> Polled:
        """Poll, keeping each partition's messages in order. While events are held, no more are fetched."""
        due = self._clock() >= self._due
        if self._events:
            if not due:
                time.sleep(timeout)
                return Polled()
            events, self._events = self._events, []
            return Polled(events=events)
        polled = self._connector.poll(max_messages, timeout)
        if self._labels:
            last = {batch.partition: batch.offsets[-1] for batch in self._labels}
            later = [batch.part(bisect_right(batch.offsets, last.get(batch.partition, -1))) for batch in polled.labels]
            labels = self._labels + [batch for batch in later if batch.offsets]
            polled.labels, self._labels = (labels, []) if due else ([], labels)
        return polled

    def _hold(self, held: list[Batch], batch: Batch) -> None:
        if self._defer:
            self._defer(batch, RETRY_SECONDS)
        else:
            held.append(batch)
            self._due = self._clock() + RETRY_SECONDS

"""A connector that adds labels to another's events, a fixed number of events late."""

from collections.abc import Callable, Mapping

from stream_icp.streaming.connector import Batch, Commit, Connector, Output, Polled, Status


class LateLabels:
    """`labels` maps an event's position to its label. `on_progress` hears how many events have been delivered."""

    scope = None
    partitioned = False

    def __init__(
        self, inner: Connector, labels: Mapping[int, bytes], delay: int, on_progress: Callable[[int], None]
    ) -> None:
        self._inner, self._waiting, self._delay, self._on_progress = inner, dict(labels), delay, on_progress
        self._delivered = 0

    def poll(self, max_messages: int, timeout: float) -> Polled:
        polled = self._inner.poll(max_messages, timeout)
        if due := sorted(position for position in self._waiting if position + self._delay < self._delivered):
            polled.labels.append(Batch("labels", 0, due, [self._waiting.pop(position) for position in due]))
        self._delivered += sum(len(batch.offsets) for batch in polled.events)
        self._on_progress(self._delivered)
        return polled

    def record_limit(self, output: Output) -> int | None:
        return self._inner.record_limit(output)

    def commit(self, commit: Commit) -> None:
        self._inner.commit(commit)

    def status(self) -> Status:
        return Status(leads=True)

    def close(self) -> None:
        self._inner.close()

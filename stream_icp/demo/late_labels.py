"""A connector that adds labels to another's events, a fixed number of events late."""

from collections.abc import Callable, Sequence

import msgspec

from stream_icp.demo.simulation import Transaction
from stream_icp.streaming.connector import Batch, Commit, Connector, Output, Polled, Status
from stream_icp.streaming.outputs.records import FlagRecord


class LateLabels:
    """Every fraud is charged back and every flag reviewed. `on_progress` hears how many events were delivered."""

    scope = None
    partitioned = False

    def __init__(
        self, inner: Connector, stream: Sequence[Transaction], delay: int, on_progress: Callable[[int], None]
    ) -> None:
        self._inner, self._stream, self._delay, self._on_progress = inner, stream, delay, on_progress
        self._waiting = {position for position, each in enumerate(stream) if each.fraud}
        self._delivered = 0

    def poll(self, max_messages: int, timeout: float) -> Polled:
        polled = self._inner.poll(max_messages, timeout)
        if due := sorted(position for position in self._waiting if position + self._delay < self._delivered):
            labels: list[bytes | None] = [msgspec.json.encode(self._stream[position].chargeback()) for position in due]
            polled.labels.append(Batch("labels", 0, due, labels))
            self._waiting.difference_update(due)
        self._delivered += sum(len(batch.offsets) for batch in polled.events)
        self._on_progress(self._delivered)
        return polled

    def record_limit(self, output: Output) -> int | None:
        return self._inner.record_limit(output)

    def commit(self, commit: Commit) -> None:
        self._inner.commit(commit)
        for output, _, records in commit.records:
            if output is Output.FLAGS:
                self._waiting.update(int(msgspec.json.decode(flag, type=FlagRecord).position) for flag in records)

    def status(self) -> Status:
        return Status(leads=True)

    def close(self) -> None:
        self._inner.close()

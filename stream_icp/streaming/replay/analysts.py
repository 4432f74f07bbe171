"""The verdicts that `--review-delay` adds to a replay."""

from collections import deque
from collections.abc import Sequence

import msgspec

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.labels.known_events import decoded_examples
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.store import Store
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.streaming.replay.timetable import Timetable


class _Flag(msgspec.Struct):
    position: int
    event: msgspec.Raw


class Analysts:
    """Simulated analysts, who label each flag after a fixed time: fraud if any label, however late, says so."""

    def __init__(
        self, store: Store, decoder: Decoder, reading: ReadOptions, timetable: Timetable, delay: float
    ) -> None:
        self._store, self._decoder, self._reading = store, decoder, reading.stored()
        self._timetable, self._delay = timetable, delay
        self._queue: deque[tuple[int, float, Label]] = deque()

    def review(self, records: Sequence[bytes]) -> None:
        """Take some flags, as they were written."""
        flags = [msgspec.json.decode(record, type=_Flag) for record in records]
        schema, texts = self._decoder.schema, [bytes(flag.event) for flag in flags]
        decoded = self._decoder.decode(texts)
        for at, key in zip(decoded.kept, decoded_examples(schema, decoded.rows, decoded.ids).names(), strict=True):
            event = NO_EVENT if has_entity_features(schema) else texts[at]
            verdict, offset = Label(key, key in self._timetable.frauds, event, self._reading), flags[at].position
            self._queue.append((offset, float(self._timetable.arrivals[offset]) + self._delay, verdict))

    def deliver(self, now: float, until: float, kept: int) -> None:
        """Store the verdicts that come up to the time `until`, on events before the offset `kept`."""
        due = []
        while self._queue and self._queue[0][0] < kept and self._queue[0][1] <= until:
            due.append(self._queue.popleft())
        if due:
            self._store.inbox.put(Delivery(now, [label for _, _, label in due], label_times=[at for _, at, _ in due]))

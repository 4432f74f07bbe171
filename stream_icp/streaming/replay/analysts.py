"""The verdicts that `--review-delay` adds to a replay."""

from collections import deque
from collections.abc import Sequence

import msgspec

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.labels.known_events import decoded_examples, encode_event, known_events
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.labels.stripping import EventStripper
from stream_icp.feedback.store import Store
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.streaming.connector import Batch
from stream_icp.streaming.replay.timetable import Timetable


class _Flag(msgspec.Struct):
    position: int


class Analysts:
    """Simulated analysts, who label each flag after a fixed time: fraud if any label, however late, says so."""

    def __init__(
        self, store: Store, decoder: Decoder, reading: ReadOptions, timetable: Timetable, delay: float
    ) -> None:
        self._store, self._decoder, self._reading = store, decoder, reading.stored()
        self._timetable, self._delay = timetable, delay
        self._stripper = EventStripper(decoder.schema)
        self._open: dict[int, bytes | None] = {}
        """The events that may yet be flagged, by offset. A flag's own copy may be redacted."""
        self._queue: deque[tuple[int, float, Label]] = deque()

    def see(self, batches: list[Batch], kept: int) -> None:
        """Take the next events. Those before the offset `kept` have been decided."""
        self._open = {offset: value for offset, value in self._open.items() if offset >= kept}
        for batch in batches:
            self._open.update(zip(batch.offsets, batch.values, strict=True))

    def review(self, records: Sequence[bytes]) -> None:
        """Take some flags, as they were written."""
        flags = [msgspec.json.decode(record, type=_Flag) for record in records]
        schema, texts = self._decoder.schema, [self._open[flag.position] or b"" for flag in flags]
        decoded = self._decoder.decode(texts)
        events = decoded_examples(schema, decoded.rows, decoded.ids)
        # With its time and keys, a verdict counts against its card even where no events are kept.
        known = map(encode_event, known_events(schema, events, with_values=False))
        for at, key, its_known in zip(decoded.kept, events.names(), known, strict=True):
            event = (
                NO_EVENT if has_entity_features(schema) else self._stripper.strip(self._decoder.event_json(texts[at]))
            )
            verdict = Label(key, key in self._timetable.frauds, event, self._reading, its_known)
            offset = flags[at].position
            self._queue.append((offset, float(self._timetable.arrivals[offset]) + self._delay, verdict))

    def deliver(self, now: float, until: float, kept: int) -> None:
        """Store the verdicts that come up to the time `until`, on events before the offset `kept`."""
        due = []
        while self._queue and self._queue[0][0] < kept and self._queue[0][1] <= until:
            due.append(self._queue.popleft())
        if due:
            self._store.inbox.put(Delivery(now, [label for _, _, label in due], label_times=[at for _, at, _ in due]))

"""The partitions of one worker. Each is `waiting`, then `located` at its last checkpoint, then `reading` from there."""

import contextlib
import logging
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from operator import lt

from stream_icp.errors import StreamICPError
from stream_icp.streaming.checkpoint import read_open_window
from stream_icp.streaming.connector import Batch, Checkpoint, Progress
from stream_icp_connectors.kafka.changelog import without_note
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Admin, Bounds, ClientError, Key, Reader

logger = logging.getLogger(__name__)

_QUIET_SECONDS = 0.2
_IDLE_SECONDS = 1.0
_STUCK_SECONDS = 10.0


@dataclass(slots=True)
class Cursor:
    first: int
    position: int
    end: int
    checkpoint: Checkpoint | None = None
    screened: int = 0
    """Every message before this offset has its committed output."""
    screened_at_start: int = 0
    delivered: int = 0
    moved_at: float = 0.0
    deferred_until: float | None = None
    gaps: list[tuple[int, int]] = field(default_factory=list)
    """Ranges of offsets that never came, and are not yet explained."""

    def commit(self, checkpoint: Checkpoint) -> None:
        window = read_open_window(without_note(checkpoint))
        self.checkpoint, self.screened = checkpoint, window.emitted if window else checkpoint.offset

    @property
    def done(self) -> int:
        """The offset before which no work is left. Transaction markers and aborted messages need none."""
        return max(self.screened, self.position if self.screened >= self.delivered else self.first)


class Assignment:
    def __init__(self, reader: Reader, admin: Admin, topic: str) -> None:
        self.reader, self._admin, self._topic = reader, admin, topic
        self.waiting: set[Key] = set()
        self.located: dict[Key, Cursor] = {}
        self.reading: dict[Key, Cursor] = {}
        self._rewound: dict[Key, Cursor] = {}
        self._paused: set[Key] = set()
        self._skipped: dict[int, int] = {}
        self._skipped_to: dict[Key, int] = {}
        self._refused_since: dict[Key, float] = {}

    def __contains__(self, key: Key) -> bool:
        return key in self.reading or key in self.located or key in self.waiting

    @property
    def stuck(self) -> bool:
        """Whether the reader keeps refusing to read one of its own partitions, which asks nothing of a broker."""
        return any(time.monotonic() - since > _STUCK_SECONDS for since in self._refused_since.values())

    def remove(self, keys: Collection[Key]) -> None:
        self.rewind(keys)
        for key in keys:
            self.waiting.remove(key)
            self._paused.discard(key)
            self._rewound.pop(key, None)

    def rewind(self, keys: Collection[Key]) -> None:
        """Hold these partitions back until they have been located again."""
        for key in list(keys):
            self.waiting.add(key)
            self._refused_since.pop(key, None)
            if cursor := self.reading.pop(key, None) or self.located.pop(key, None):
                self._rewound[key] = cursor

    def locate(self, key: Key, checkpoint: Checkpoint | None, bounds: Bounds) -> None:
        offset = max(checkpoint.offset if checkpoint else 0, bounds.start)
        cursor = self.located[key] = Cursor(first=offset, position=offset, end=bounds.end)
        self.waiting.remove(key)
        if not self._rewound.pop(key, None):
            logger.info("%s:%d starts at offset %d; it ends at %d.", *key, offset, bounds.end)
        if checkpoint:
            cursor.commit(checkpoint)
            cursor.screened_at_start = cursor.screened
            self._skip(key, cursor.screened, bounds.start)

    def release(self, key: Key) -> Checkpoint | None:
        """Begin to read a located partition."""
        self._read_from(key, self.located[key].position)
        cursor = self.reading[key] = self.located.pop(key)
        cursor.moved_at = time.monotonic()
        return cursor.checkpoint

    def defer(self, batch: Batch, seconds: float) -> None:
        if cursor := self.reading.get((batch.source, batch.partition)):
            cursor.position = cursor.delivered = batch.offsets[0]
            cursor.deferred_until = time.monotonic() + seconds

    def steer(self) -> None:
        """Have the reader fetch what is to be delivered, and nothing else."""
        held, now = self.waiting | self.located.keys(), time.monotonic()
        for key, cursor in self.reading.items():
            if cursor.deferred_until is not None and cursor.deferred_until > now:
                held.add(key)
            elif cursor.deferred_until is not None:
                with contextlib.suppress(ClientError):
                    self._read_from(key, cursor.position)
                    cursor.deferred_until = None
        if held := held - self._paused:
            with contextlib.suppress(ClientError):
                self.reader.pause(held)
                self._paused |= held

    def goes_back(self, batch: Batch) -> bool:
        cursor = self.reading.get((batch.source, batch.partition))
        return cursor is not None and batch.offsets[0] < cursor.position

    def accept(self, batch: Batch) -> bool:
        """Whether `batch` continues a partition that is being read."""
        key, offsets = (batch.source, batch.partition), batch.offsets
        if (cursor := self.reading.get(key)) is None or cursor.deferred_until is not None:
            return False
        if offsets[0] < cursor.first:
            raise StreamICPError(
                f"The group's offset {cursor.first} lies past the end of {batch.source}:{batch.partition}, so the "
                "topic was truncated or replaced. Reset the group's offsets, or use a new group."
            )
        if self.goes_back(batch) or not all(map(lt, offsets, offsets[1:])):
            self.rewind([key])
            return False
        if offsets[-1] - cursor.position >= len(offsets):
            cursor.gaps += [(a + 1, b) for a, b in pairwise([cursor.position - 1, *offsets]) if b - a > 1]
        cursor.position = cursor.delivered = offsets[-1] + 1
        cursor.moved_at = time.monotonic()
        return True

    def follow(self, bounds: Mapping[Key, Bounds]) -> None:
        """Learn the ends, and move quiet partitions past what no batch shows, such as transaction markers."""
        now = time.monotonic()
        for key, cursor in self.reading.items():
            if known := bounds.get(key):
                cursor.end = max(cursor.end, known.end)
            quiet = now - cursor.moved_at > _QUIET_SECONDS and cursor.deferred_until is None
            if (
                quiet
                and cursor.position < cursor.end
                and (position := self.reader.position(key) or 0) > cursor.position
            ):
                cursor.gaps.append((cursor.position, position))
                cursor.position = position

    def skipped(self, connected: bool) -> dict[int, int]:
        """The events newly found to have been deleted unread: those in a gap that lies before the log's start."""
        if connected and (keys := [key for key, cursor in self.reading.items() if cursor.gaps]):
            with contextlib.suppress(ClientError):
                for key, (start, _) in self._admin.bounds(keys, LOOKUP_SECONDS).items():
                    cursor = self.reading[key]
                    for first, stop in cursor.gaps:
                        # One offset well before the start is a marker among messages that were fetched in time.
                        if stop - first > 1 or stop >= start:
                            self._skip(key, max(first, cursor.screened_at_start), min(stop, start))
                    cursor.gaps.clear()
        skipped, self._skipped = self._skipped, {}
        return skipped

    def overtaken(self) -> dict[Key, Checkpoint]:
        """Checkpoints of idle partitions, moved past what needs no work: once deleted, it would look like events."""
        idle_since = time.monotonic() - _IDLE_SECONDS
        return {
            key: Checkpoint(cursor.position, last.metadata)
            for key, cursor in self.reading.items()
            if (last := cursor.checkpoint) and cursor.moved_at < idle_since and not cursor.gaps
            if key[0] == self._topic and cursor.delivered <= cursor.screened == last.offset < cursor.position
        }

    def committed(self, checkpoints: Mapping[Key, Checkpoint]) -> None:
        for key, checkpoint in checkpoints.items():
            self.reading[key].commit(checkpoint)

    def events(self) -> dict[Key, Cursor]:
        """The event partitions whose place is known, even if they are held back."""
        cursors = self._rewound | self.located | self.reading
        return {key: cursor for key, cursor in cursors.items() if key[0] == self._topic}

    def progress(self) -> dict[int, Progress]:
        return {key[1]: Progress(each.position, max(each.end, each.position)) for key, each in self.events().items()}

    def _read_from(self, key: Key, offset: int) -> None:
        self._paused.discard(key)
        self._refused_since.setdefault(key, time.monotonic())
        self.reader.resume_at(key, offset)
        del self._refused_since[key]

    def _skip(self, key: Key, first: int, stop: int) -> None:
        if (first := max(first, self._skipped_to.get(key, 0))) >= stop:
            return
        self._skipped_to[key] = stop
        logger.error("Kafka deleted offsets %d to %d of %s:%d unread; lengthen its retention.", first, stop - 1, *key)
        if key[0] == self._topic:
            self._skipped[key[1]] = self._skipped.get(key[1], 0) + stop - first

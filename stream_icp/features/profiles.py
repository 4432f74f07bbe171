"""The profiles of one partition, and their changelog."""

from collections import deque
from math import inf

import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.errors import StreamICPError
from stream_icp.features.decay import DAY, IDLE
from stream_icp.features.history import Arrays, HistoryProfiles
from stream_icp.features.keys import Keys
from stream_icp.features.records import Payments, RecordFormat, Records, clock_of, count_in, is_record

_RECENT_TIMES = 1_000
_LATENESS = 7 * DAY


class Profiles:
    """Every entity's profile, as the record that the changelog holds. An entity that is not here has history's."""

    def __init__(self, history: Arrays | None, limit: int) -> None:
        self.limit = limit
        self.dropped = 0
        """How many profiles were evicted for room."""
        self.late = 0
        """How many events were more than a day older than their entity's latest."""
        self._history = HistoryProfiles(history)
        self._held: dict[int, bytes] = {}
        self._times: deque[float] = deque(maxlen=_RECENT_TIMES)
        self._swept = -inf

    def __len__(self) -> int:
        return len(self._held)

    def rebase(self, history: Arrays | None) -> None:
        """Go on with the history of another version, which has the same salt and entity column."""
        self._history = HistoryProfiles(history)

    def update(self, form: RecordFormat, events: Payments) -> tuple[Floats, Records]:
        """Count events in. Returns each one's features, and its entity's record after it."""
        self._times.extend(events.times[-_RECENT_TIMES:].tolist())
        end = self._history.end
        counts = (events.entities != 0) & ~np.isnan(events.times)
        features, records = np.empty((len(counts), form.width)), np.empty(len(counts), object)
        if not counts.all():
            features[~counts] = form.of_strangers(events.take(~counts))
        for at in np.flatnonzero(counts & (events.times <= end)).tolist():
            if known := self._history.features(int(events.entities[at]), events.times[at], events.amounts[at]):
                features[at], counts[at] = np.frombuffer(known, "<f8"), False
        features[counts], records[counts] = count_in(
            form, self._held, events.take(counts), lambda key, time: self._look_up(form, key, time), end, end
        )
        return features, records

    def restore(self, keys: list[bytes], values: list[bytes | None]) -> None:
        """Apply changelog records, in order."""
        for key, value in zip(keys, values, strict=True):
            if value is None:
                self._held.pop(int.from_bytes(key, "little"), None)
            elif len(key) == 8 and is_record(value):
                self._held[int.from_bytes(key, "little")] = value
            else:
                raise StreamICPError(
                    "The changelog of profiles holds a record that this release cannot read. "
                    "A later release wrote it, or another program writes to that topic."
                )

    def expire(self) -> list[bytes]:
        """Evict idle profiles, and the longest silent if there are more than `limit`. Returns their changelog keys."""
        idle_before = self._idle_before()
        if idle_before == -inf and len(self) <= self.limit:
            return []
        keys = np.fromiter(self._held, np.uint64, len(self))
        latest = np.frombuffer(b"".join([each[1:17] for each in self._held.values()])).reshape(-1, 2).max(axis=1)
        count = idle = int((latest < idle_before).sum())
        if len(self) - idle > self.limit:
            count = len(self) - (self.limit - self.limit // 20)  # spare room, so that this is not needed at each commit
            self.dropped += count - idle
        evicted = keys[np.argpartition(latest, count - 1)[:count]] if count else keys[:0]
        for key in evicted.tolist():
            del self._held[key]
        return _written(evicted)

    def _look_up(self, form: RecordFormat, key: int, time: float) -> bytes:
        """The record that an event goes on from, in the layout of the version that scores it."""
        record = self._held.get(key, form.new)
        (clock,) = clock_of(record)
        if clock < self._history.end or not form.wrote(record):
            stored = self._history.record(key) or form.new
            if clock_of(stored)[0] > clock:  # a newer history may know more than the changelog
                record, (clock,) = stored, clock_of(stored)
            elif not form.wrote(record):
                record = form.joined(activity_of=record, habits_of=stored)
        self.late += time < clock - DAY
        return record

    def _idle_before(self) -> float:
        """Once in each week of event time, the time before which a profile is of no more use."""
        if len(self._times) < _RECENT_TIMES:
            return -inf
        # A low rank among many events, so that wrong times do not pass for the present.
        now = float(np.sort(self._times)[_RECENT_TIMES // 20])
        self._times.clear()
        if not abs(now - self._swept) >= _LATENESS:
            return -inf
        self._swept = now
        return now - IDLE - _LATENESS


def changelog(keys: Keys, records: Records) -> tuple[list[bytes], list[bytes]]:
    """The keys and values that record each entity's last profile among some consecutive events."""
    changed = np.flatnonzero(records.astype(np.bool_))[::-1]
    entities, last = np.unique(keys[changed, 0], return_index=True)
    return _written(entities), records[changed[last]].tolist()


def _written(keys: Keys) -> list[bytes]:
    written: list[bytes] = keys.astype("<u8").view("V8").tolist()
    return written

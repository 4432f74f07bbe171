"""The profiles of one partition, and their changelog."""

from collections import deque
from math import inf, nan

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StreamICPError
from stream_icp.features.decay import CLOCK, DAY, FEATURES, IDLE, MEASURES, NEW, PROFILE, RETURNED, advance
from stream_icp.features.history import Arrays, HistoryProfiles
from stream_icp.features.keys import Keys

_FORMAT = b"\x01"
_UNCHANGED = PROFILE.pack(*[nan] * len(NEW))
_RECENT_TIMES = 1_000
_LATENESS = 7 * DAY


class Profiles:
    """Every entity's profile, packed into one buffer. An entity that is not here has the profile that history left."""

    def __init__(self, history: Arrays | None, limit: int) -> None:
        self.limit = limit
        self.dropped = 0
        """How many profiles were evicted for room."""
        self.late = 0
        """How many events were more than a day older than their entity's latest."""
        self._history = HistoryProfiles(history)
        self._offsets: dict[int, int] = {}
        self._buffer = bytearray()
        self._free: list[int] = []
        self._times: deque[float] = deque(maxlen=_RECENT_TIMES)
        self._swept = -inf

    def __len__(self) -> int:
        return len(self._offsets)

    def rebase(self, history: Arrays | None) -> None:
        """Go on with the history of another version, which has the same salt and entity column."""
        self._history = HistoryProfiles(history)

    def update(
        self, keys: Keys, times: NDArray[np.float64], amounts: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Count events in. Returns each one's features, and its profile after it, or NaN where it changed none."""
        offsets, buffer, history, end = self._offsets, self._buffer, self._history, self._history.end
        unpack, pack, pack_features, size = PROFILE.unpack_from, PROFILE.pack, FEATURES.pack, PROFILE.size
        features, states = [], []
        for key, time, amount in zip(keys.tolist(), times.tolist(), amounts.tolist(), strict=True):
            if not (key and time > end):
                if not key or time != time:
                    values: tuple[float, ...] | None = advance(NEW, 0.0, amount, end)[0]
                else:
                    values = history.features(key, time, amount)
                if values:
                    features.append(pack_features(*values))
                    states.append(_UNCHANGED)
                    continue
            offset = offsets.get(key)
            if offset is None:
                offset, profile = self._place(key), NEW
            else:
                profile = unpack(buffer, offset)
            if profile[CLOCK] < end:  # a newer history may know more than the changelog
                profile = history.later(key, profile[CLOCK]) or profile
            if time < profile[CLOCK] - DAY:
                self.late += 1
            values, profile = advance(profile, time, amount, end)
            buffer[offset : offset + size] = state = pack(*profile)
            features.append(pack_features(*values))
            states.append(state)
        self._times.extend(times[-_RECENT_TIMES:].tolist())
        return _matrix(features, len(MEASURES)), _matrix(states, len(NEW))

    def restore(self, keys: list[bytes], values: list[bytes | None]) -> None:
        """Apply changelog records, in order."""
        for written, value in zip(keys, values, strict=True):
            key = int.from_bytes(written, "little")
            offset = self._offsets.get(key)
            if value is None:
                if offset is not None:
                    self._free.append(self._offsets.pop(key))
                continue
            if len(written) != 8 or len(value) != 1 + PROFILE.size or value[:1] != _FORMAT:
                raise StreamICPError(
                    "The changelog of profiles holds a record that this release cannot read. "
                    "A later release wrote it, or another program writes to that topic."
                )
            if offset is None:
                offset = self._place(key)
            self._buffer[offset : offset + PROFILE.size] = value[1:]

    def expire(self) -> list[bytes]:
        """Evict idle profiles, and the longest silent if there are more than `limit`. Returns their changelog keys."""
        idle_before = self._idle_before()
        if idle_before == -inf and len(self) <= self.limit:
            return []
        keys = np.fromiter(self._offsets, np.uint64, len(self))
        rows = np.fromiter(self._offsets.values(), np.intp, len(self)) // PROFILE.size
        profiles = np.frombuffer(self._buffer).reshape(-1, len(NEW))
        latest = np.maximum(profiles[rows, CLOCK], profiles[rows, RETURNED])
        count = idle = int((latest < idle_before).sum())
        if len(self) - idle > self.limit:
            count = len(self) - (self.limit - self.limit // 20)  # spare room, so that this is not needed at each commit
            self.dropped += count - idle
        evicted = keys[np.argpartition(latest, count - 1)[:count]] if count else keys[:0]
        self._free += map(self._offsets.pop, evicted.tolist())
        return _records(evicted.astype("<u8"), b"")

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

    def _place(self, key: int) -> int:
        if not self._free:
            self._free.append(len(self._buffer))
            self._buffer += _UNCHANGED
        self._offsets[key] = offset = self._free.pop()
        return offset


def changelog(keys: Keys, states: NDArray[np.float64]) -> tuple[list[bytes], list[bytes]]:
    """The keys and values that record each entity's last profile among some consecutive events."""
    if not states.size:
        return [], []
    changed = np.flatnonzero(~np.isnan(states[:, CLOCK]))[::-1]
    entities, last = np.unique(keys[changed, 0], return_index=True)
    return _records(entities.astype("<u8"), b""), _records(states[changed[last]].astype("<f8"), _FORMAT)


def _records(array: NDArray[np.generic], prefix: bytes) -> list[bytes]:
    data, size = array.tobytes(), array[:1].nbytes or 1
    return [prefix + data[at : at + size] for at in range(0, len(data), size)]


def _matrix(rows: list[bytes], width: int) -> NDArray[np.float64]:
    return np.frombuffer(b"".join(rows), "<f8").reshape(-1, width)

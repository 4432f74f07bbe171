"""The profiles of one partition, and their changelog."""

from collections import deque
from itertools import repeat
from math import inf, nan, prod

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.errors import StreamICPError
from stream_icp.features.decay import (
    CLOCK,
    DAY,
    FEATURES,
    IDLE,
    MEASURES,
    NEW,
    PROFILE,
    RETURNED,
    advance,
    advance_ordinary,
    is_ordinary,
)
from stream_icp.features.history import Arrays, HistoryProfiles
from stream_icp.features.keys import Keys

_FORMAT = b"\x01"
_UNCHANGED = PROFILE.pack(*[nan] * len(NEW))
_RECENT_TIMES = 1_000
_LATENESS = 7 * DAY
_FEW = 64
"""Fewer events are counted faster one by one."""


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

    def update(self, keys: Keys, times: Floats, amounts: Floats) -> tuple[Floats, Floats]:
        """Count events in. Returns each one's features, and its profile after it, or NaN where it changed none."""
        self._times.extend(times[-_RECENT_TIMES:].tolist())
        if len(keys) < _FEW:
            return self._one_by_one(keys, times, amounts)
        features, states = np.empty((len(keys), len(MEASURES))), np.empty((len(keys), len(NEW)))
        turns, rest = _turns(keys)
        for turn in turns:
            ordinary, *results = self._at_once(keys[turn], times[turn], amounts[turn])
            done, odd = turn[ordinary], turn[~ordinary]
            features[done], states[done] = results
            if len(odd):
                features[odd], states[odd] = self._one_by_one(keys[odd], times[odd], amounts[odd])
        features[rest], states[rest] = self._one_by_one(keys[rest], times[rest], amounts[rest])
        return features, states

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

    def _at_once(self, keys: Keys, times: Floats, amounts: Floats) -> tuple[NDArray[np.bool_], Floats, Floats]:
        """Count in the ordinary ones among events of different entities, and say which those are."""
        offsets = np.fromiter(map(self._offsets.get, keys.tolist(), repeat(-1)), np.intp, len(keys))
        ordinary = offsets >= 0
        held, rows = np.flatnonzero(ordinary), offsets[ordinary] // PROFILE.size
        table = np.frombuffer(self._buffer, "<f8").reshape(-1, len(NEW))
        before = table.take(rows, axis=0)
        plain = is_ordinary(before, times[held], amounts[held]) & (before[:, CLOCK] >= self._history.end)
        ordinary[held] = plain
        features, states = advance_ordinary(before[plain], times[ordinary], amounts[ordinary])
        table[rows[plain]] = states
        return ordinary, features, states

    def _one_by_one(self, keys: Keys, times: Floats, amounts: Floats) -> tuple[Floats, Floats]:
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
        return _matrix(features, len(MEASURES)), _matrix(states, len(NEW))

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


def changelog(keys: Keys, states: Floats) -> tuple[list[bytes], list[bytes]]:
    """The keys and values that record each entity's last profile among some consecutive events."""
    if not states.size:
        return [], []
    changed = np.flatnonzero(~np.isnan(states[:, CLOCK]))[::-1]
    entities, last = np.unique(keys[changed, 0], return_index=True)
    return _records(entities.astype("<u8"), b""), _records(states[changed[last]].astype("<f8"), _FORMAT)


def _turns(keys: Keys) -> tuple[list[NDArray[np.intp]], NDArray[np.intp]]:
    """Where each entity's first event is, then its second and so on, until few entities have more; and the rest."""
    order = np.argsort(keys, kind="stable")
    places, ordered = np.arange(len(keys)), keys[order]
    firsts = np.maximum.accumulate(places * np.r_[True, ordered[1:] != ordered[:-1]])
    turn = np.empty(len(keys), np.intp)
    turn[order] = places - firsts
    count = np.count_nonzero(np.bincount(turn) >= _FEW)
    return [np.flatnonzero(turn == each) for each in range(count)], np.flatnonzero(turn >= count)


def _records(array: NDArray[np.generic], prefix: bytes) -> list[bytes]:
    rows = np.empty((len(array), len(prefix) + array.itemsize * prod(array.shape[1:])), np.uint8)
    rows[:, : len(prefix)] = list(prefix)
    rows[:, len(prefix) :] = np.frombuffer(array.tobytes(), np.uint8).reshape(len(rows), rows.shape[1] - len(prefix))
    records: list[bytes] = rows.view(f"V{rows.shape[1]}").ravel().tolist()
    return records


def _matrix(rows: list[bytes], width: int) -> Floats:
    return np.frombuffer(b"".join(rows), "<f8").reshape(-1, width)

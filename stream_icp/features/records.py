"""A profile as bytes, the same in memory and in the changelog, and how events change it. This is a stored format.

Format 1 is a byte 1 and the activity of `decay`. Format 2 is a byte 2, the activity, four bytes that say which columns
are remembered, and the `Habits`. A version writes the format of its feature set, whatever it read.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from hashlib import blake2b
from itertools import repeat
from math import inf
from operator import itemgetter
from struct import Struct
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.features import decay
from stream_icp.features.decay import CLOCK, IDLE, MEASURES, NEW, PROFILE, RETURNED, RETURNED_AMOUNT
from stream_icp.features.habits import Habits, Remembered, Tags
from stream_icp.features.keys import Keys

Records = NDArray[np.object_]
"""For each event, its entity's record just after it, or `None` where it changed no profile."""

ACTIVITY_END = 1 + PROFILE.size
_HABITS_START = ACTIVITY_END + 4
_TIMES = Struct("<2d")
_FEW = 64
"""Fewer events are counted faster one by one."""


class Payments(NamedTuple):
    """What profiles read of some events. An entity of 0 is missing; an amount is not negative, and may be NaN."""

    entities: Keys
    times: Floats
    amounts: Floats
    tags: Tags

    def take(self, chosen: NDArray[Any] | slice) -> Self:
        """The events at some positions, under a mask, or in a slice."""
        return type(self)(self.entities[chosen], self.times[chosen], self.amounts[chosen], self.tags[chosen])


class RecordFormat:
    """The layout of one version's profiles. It hides from its callers whether they have habits beside activity."""

    def __init__(self, remembered: Remembered | None) -> None:
        self.remembered = remembered
        self._habits, self._number, self.digest = None, b"\x01", b""
        parts: list[tuple[Any, ...]] = [("format", "u1"), ("activity", "<f8", (len(NEW),))]
        if remembered is not None:
            self._habits = Habits(remembered)
            columns = msgspec.json.encode([remembered.watched, remembered.categories])
            self._number, self.digest = b"\x02", blake2b(columns, digest_size=4).digest()
            parts += [("digest", "<u4"), ("habits", self._habits.dtype)]
        self._dtype = np.dtype(parts)
        self.size = self._dtype.itemsize
        self.new = self._number + PROFILE.pack(*NEW) + self.digest + (self._habits.new if self._habits else b"")
        self.width = len(MEASURES) + (self._habits.width if self._habits else 0)
        """How many features an event gets."""
        self._pack_features = Struct(f"<{self.width}d").pack

    def wrote(self, record: bytes) -> bool:
        """Whether a record has this very layout."""
        return len(record) == self.size and record[ACTIVITY_END:_HABITS_START] == self.digest

    def joined(self, activity_of: bytes, habits_of: bytes) -> bytes:
        """The activity of a record of any layout, with the habits of a record of this one."""
        return self._number + activity_of[1:ACTIVITY_END] + habits_of[ACTIVITY_END:]

    def advance(
        self, record: bytes, time: float, amount: float, tags: Sequence[int], earliest: float
    ) -> tuple[bytes, bytes]:
        """An event's packed features, and the record after it."""
        before = PROFILE.unpack_from(record, 1)
        features, after = decay.advance(before, time, amount, earliest)
        activity = self._number + PROFILE.pack(*after)
        if (habits := self._habits) is None:
            return self._pack_features(*features), activity
        state: bytes | bytearray
        state = known = record[_HABITS_START:]
        if before[RETURNED] > -inf and time - before[CLOCK] > IDLE:
            known = habits.begun_again(known, before[RETURNED_AMOUNT])
        if after[RETURNED] > -inf:
            more, state = habits.advance(habits.new, features, amount, tags)[0], habits.doubting(known, tags)
        else:
            more, state = habits.advance(known, features, amount, tags)
        return self._pack_features(*features, *more), activity + self.digest + state

    def of_strangers(self, events: Payments) -> Floats:
        """The features of events that have no profile."""
        columns = zip(events.amounts.tolist(), events.tags.tolist(), strict=True)
        return self.matrix([self.advance(self.new, 0.0, amount, tags, -inf)[0] for amount, tags in columns])

    def matrix(self, features: list[bytes]) -> Floats:
        """Packed features, with a row for each event."""
        return np.frombuffer(b"".join(features), "<f8").reshape(-1, self.width)

    def advance_ordinary(
        self, records: list[bytes], events: Payments, current_from: float
    ) -> tuple[NDArray[np.bool_], Floats, list[bytes]]:
        """Among events of different entities: which are ordinary, and the features and the new records of those."""
        if set(map(len, records)) != {self.size}:
            records = [record if len(record) == self.size else self.new for record in records]
        whole = np.frombuffer(bytearray().join(records), f"V{self.size}")  # numpy copies these faster than fields
        table = whole.view(self._dtype)
        activity = table["activity"].copy()
        ordinary = decay.is_ordinary(activity, events.times, events.amounts) & (activity[:, CLOCK] >= current_from)
        if self._habits:
            ordinary &= table["digest"] == int.from_bytes(self.digest, "little")
            ordinary &= self._habits.is_ordinary(table["habits"])
        if not ordinary.all():
            whole, activity, events = whole[ordinary], activity[ordinary], events.take(ordinary)
            table = whole.view(self._dtype)
        features, table["activity"] = decay.advance_ordinary(activity, events.times, events.amounts)
        if self._habits:
            more = self._habits.advance_many(table["habits"], features, events.amounts, events.tags)
            features = np.hstack([features, more])
        return ordinary, features, whole.tolist()


record_format = lru_cache(maxsize=16)(RecordFormat)


def is_record(value: bytes) -> bool:
    """Whether bytes are a profile of a format that this release knows."""
    return len(value) == ACTIVITY_END if value[:1] == b"\x01" else value[:1] == b"\x02" and len(value) > _HABITS_START


def times_of(record: bytes) -> tuple[float, ...]:
    """A record's clock, and the time of an event that came long after it, or minus infinity."""
    return _TIMES.unpack_from(record, 1)


def latest_times(records: Iterable[bytes]) -> Floats:
    """The later of `times_of` for each record."""
    times = np.fromiter(map(itemgetter(slice(1, 1 + _TIMES.size)), records), f"V{_TIMES.size}")
    latest: Floats = times.view("<f8").reshape(-1, 2).max(axis=1)
    return latest


def shifted(record: bytes, seconds: float) -> bytes:
    """The record of the same events, had they all come so much later."""
    return record[:1] + _TIMES.pack(*(time + seconds for time in times_of(record))) + record[1 + _TIMES.size :]


def count_in(
    form: RecordFormat,
    held: dict[int, bytes],
    events: Payments,
    look_up: Callable[[int, float], bytes] | None = None,
    current_from: float = -inf,
    earliest: float = -inf,
) -> tuple[Floats, Records]:
    """Count consecutive events, each with an entity and a time, into the records in `held`.

    `look_up(entity, time)` gives the record to go on from. It is skipped for a held one with a clock of at least
    `current_from`. `earliest` is that of `decay.advance`.
    """
    features, records = np.empty((len(events.times), form.width)), np.empty(len(events.times), object)

    def one_by_one(chosen: NDArray[np.intp]) -> None:
        values, after = [], []
        for entity, time, amount, tags in zip(*(column.tolist() for column in events.take(chosen)), strict=True):
            record = held.get(entity, form.new) if look_up is None else look_up(entity, time)
            packed, held[entity] = form.advance(record, time, amount, tags, earliest)
            values.append(packed)
            after.append(held[entity])
        features[chosen], records[chosen] = form.matrix(values), after

    turns, rest = _turns(events.entities)
    for turn in turns:
        part = events.take(turn)
        before = list(map(held.get, part.entities.tolist(), repeat(form.new)))
        ordinary, values, after = form.advance_ordinary(before, part, current_from)
        held.update(zip(part.entities[ordinary].tolist(), after, strict=True))
        features[turn[ordinary]], records[turn[ordinary]] = values, after
        if not ordinary.all():
            one_by_one(turn[~ordinary])
    one_by_one(rest)
    return features, records


def _turns(keys: Keys) -> tuple[list[NDArray[np.intp]], NDArray[np.intp]]:
    """Where each entity's first event is, then its second and so on, until few entities have more; and the rest."""
    places = np.arange(len(keys))
    if len(keys) < _FEW:
        return [], places
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    firsts = np.maximum.accumulate(places * np.r_[True, ordered[1:] != ordered[:-1]])
    turn = np.empty(len(keys), np.intp)
    turn[order] = places - firsts
    count = np.count_nonzero(np.bincount(turn) >= _FEW)
    return [np.flatnonzero(turn == each) for each in range(count)], np.flatnonzero(turn >= count)

"""What an entity has used before, and its last amounts: the second part of a profile. This is a stored format.

`Habits.advance` defines it, on one event at a time. `Habits.advance_many` does the same operations in the same order
for many entities at once, so that no bit of a result depends on how events are batched.
"""

from collections.abc import Sequence
from math import nan
from operator import mul
from struct import Struct
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.features.decay import DAY, IDLE, MEASURES, SCALES
from stream_icp.features.keys import Keys

Tags = NDArray[np.uint16]
"""A 16-bit hash for each event and remembered column, and 0 for a missing value."""

SLOTS = 16
"""How many values of each column are remembered. A further one replaces the one that was met longest ago."""
PREVIOUS_AMOUNTS = 3

_GAP, _COUNTS, _MEANS = 0, slice(2, 4), slice(6, 8)
"""Among `decay.MEASURES`. A faded count times the mean of the same scale is a faded sum."""
_TAGS, _TIMES = Struct(f"<{SLOTS}H"), Struct(f"<{SLOTS}I")
_SHORT, _LONG = Struct("<H"), Struct("<I")
_ONE_USE, _MOST_USES = 16, 0xFFFF
"""Uses are counted in sixteenths, in 16 bits."""
_LAST_SECOND = 2.0**32 - IDLE
"""Only a run of wrong times takes an entity's own clock this far. Its habits then begin again."""


class Remembered(msgspec.Struct, frozen=True):
    """The columns whose values a profile remembers, and for how many seconds."""

    watched: tuple[str, ...]
    categories: tuple[str, ...]
    horizon: float


def habit_measures(columns: Remembered) -> list[tuple[str, float, str]]:
    """The features that `Habits.advance` returns, each with its time scale and the column that it is about."""
    horizon, names = columns.horizon, (*columns.watched, *columns.categories)
    novelties = ("new recently", min(DAY, horizon)), ("new", horizon)
    return [
        *(("sum", scale, "") for scale in SCALES[1:3]),
        *((measure, 0.0, "") for measure in ("previous", "second previous", "third previous")),
        *((measure, horizon, name) for measure in ("met", "uses") for name in names),
        *((*novelty, name) for name in columns.watched for novelty in novelties),
    ]


def tags_of(keys: Keys) -> Tags:
    """The short form of hashed values."""
    return np.where(keys == 0, 0, keys % np.uint64(0xFFFF) + np.uint64(1)).astype(np.uint16)


class Habits:
    """A small table of the values that one entity met last, so that a first payment to a payee stands out.

    It covers the watched columns and then some categories. Time runs on the entity's own clock, the sum of the gaps
    between its events, so late events and unobserved time need no treatment here. A value that was last met a
    `horizon` ago is new again, which keeps every feature from growing with the calendar.
    """

    def __init__(self, remembered: Remembered) -> None:
        watched, horizon = len(remembered.watched), remembered.horizon
        self._columns = columns = watched + len(remembered.categories)
        self._watched, self._horizon, self._recent = watched, horizon, min(DAY, horizon)
        self.width = len(habit_measures(remembered))
        self.dtype = np.dtype(
            [
                ("clock", "<f8"),
                ("amounts", "<f4", (PREVIOUS_AMOUNTS,)),
                ("novelties", "<f4", (watched, 2)),
                ("tags", "<u2", (columns, SLOTS)),
                ("uses", "<u2", (columns, SLOTS)),
                ("met", "<u4", (columns, SLOTS)),
                ("doubted", "<u2", (columns,)),
            ]
        )
        self._head, self._doubted = Struct(f"<d{PREVIOUS_AMOUNTS + 2 * watched}f"), Struct(f"<{columns}H")
        first, tags = self._head.size, _TAGS.size
        self._places = [
            (first + at * tags, first + (columns + at) * tags, first + 2 * columns * tags + at * _TIMES.size)
            for at in range(columns)
        ]
        self.new = bytes(self.dtype.itemsize)

    def advance(
        self, state: bytes, activity: Sequence[float], amount: float, tags: Sequence[int]
    ) -> tuple[list[float], bytearray]:
        """An event's features, and the habits after it. `activity` holds its features from `decay`."""
        clock, *head = self._head.unpack_from(state)
        if clock >= _LAST_SECOND:
            return self.advance(self.new, activity, amount, tags)
        after, horizon, gap = bytearray(state), self._horizon, min(activity[_GAP], IDLE)
        clock += gap
        now, amounts = int(clock), head[:PREVIOUS_AMOUNTS]
        ages, uses = [], []
        for tag, (tags_at, uses_at, met_at) in zip(tags, self._places, strict=True):
            if not tag:
                ages.append(nan)
                uses.append(0.0)
                continue
            if tag in (known := _TAGS.unpack_from(state, tags_at)):
                slot = known.index(tag)
                age = min(now - _LONG.unpack_from(state, met_at + 4 * slot)[0], horizon)
                left = 1 - age / horizon
                used = _SHORT.unpack_from(state, uses_at + 2 * slot)[0] * (left * left * left)
            else:
                met = _TIMES.unpack_from(state, met_at)
                slot, age, used = met.index(min(met)), horizon, 0.0
                _SHORT.pack_into(after, tags_at + 2 * slot, tag)
            _SHORT.pack_into(after, uses_at + 2 * slot, min(int(used + 0.5) + _ONE_USE, _MOST_USES))
            _LONG.pack_into(after, met_at + 4 * slot, now)
            ages.append(age)
            uses.append(used / _ONE_USE)

        novelties: list[float] = []
        short, long = max(0.0, 1 - gap / self._recent), max(0.0, 1 - gap / horizon)
        short, long = short * short * short, long * long * long
        for at in range(self._watched):
            is_new, place = ages[at] == horizon, PREVIOUS_AMOUNTS + 2 * at
            novelties += head[place] * short + is_new, head[place + 1] * long + is_new
        sums = list(map(mul, activity[_COUNTS], activity[_MEANS]))
        previous = [each or amount for each in amounts]
        self._head.pack_into(after, 0, clock, *([amount, *amounts[:-1]] if amount > 0 else amounts), *novelties)
        return sums + previous + ages + uses + novelties, after

    def is_ordinary(self, states: NDArray[Any]) -> NDArray[np.bool_]:
        """Which habits `advance_many` can take."""
        ordinary: NDArray[np.bool_] = states["clock"] < _LAST_SECOND
        return ordinary

    def advance_many(self, states: NDArray[Any], activity: Floats, amounts: Floats, tags: Tags) -> Floats:
        """`advance` in place, for one event with an amount of each of several entities. Returns the features."""
        horizon, count, gaps = self._horizon, len(states), activity[:, _GAP]
        states["clock"] += gaps
        now = states["clock"].astype(np.int64)
        ages, uses = np.full((2, self._columns, count), [[[nan]], [[0.0]]])
        for at in range(self._columns):
            known, used, met = states["tags"][:, at], states["uses"][:, at], states["met"][:, at]
            rows = np.flatnonzero(tags[:, at])
            tag, slot = tags[rows, at], (known == tags[:, at, None]).argmax(axis=1)[rows]
            found = known[rows, slot] == tag
            slot[~found] = met[rows[~found]].argmin(axis=1)
            ages[at, rows] = age = np.where(found, np.minimum(now[rows] - met[rows, slot], horizon), horizon)
            faded = used[rows, slot] * _fading(age, horizon)
            uses[at, rows] = faded / _ONE_USE
            known[rows, slot], met[rows, slot] = tag, now[rows]
            used[rows, slot] = np.minimum(np.floor(faded + 0.5) + _ONE_USE, _MOST_USES)

        fading = np.column_stack([_fading(gaps, self._recent), _fading(gaps, horizon)])
        is_new = horizon == ages[: self._watched].T
        states["novelties"] = novelties = states["novelties"] * fading[:, None, :] + is_new[:, :, None]
        before = states["amounts"].astype(np.float64)
        states["amounts"] = np.column_stack([amounts, before[:, :-1]])
        previous = np.where(before == 0, amounts[:, None], before)
        sums = activity[:, _COUNTS] * activity[:, _MEANS]
        return np.hstack([sums, previous, ages.T, uses.T, novelties.reshape(count, 2 * self._watched)])

    def doubting(self, state: bytes, tags: Sequence[int]) -> bytes:
        """The same habits, with the values of an event whose time may be wrong set aside."""
        return state[: len(state) - self._doubted.size] + self._doubted.pack(*tags)

    def begun_again(self, state: bytes, amount: float) -> bytes:
        """The habits of an entity that is back after a long silence: just the event that was set aside."""
        tags = self._doubted.unpack_from(state, len(state) - self._doubted.size)
        return bytes(self.advance(self.new, [IDLE] * len(MEASURES), amount, tags)[1])


def _fading(elapsed: Floats, span: float) -> Floats:
    """About exp(-3 elapsed / span), but 0 from `span` on, and rounded alike on every machine."""
    left: Floats = np.maximum(0.0, 1 - elapsed / span)
    return left * left * left

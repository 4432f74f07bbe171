"""The profiles that history left, and those that each of its events met. This is a stored format.

| array | holds |
|---|---|
| `keys`, `profiles`, `habits` | each entity, and the two parts of its last record |
| `events`, `amounts`, `tags` | the events, sorted by entity and time |
| `marks`, `habit_marks` | the record before every 16th of them, from which any event's features follow |
| `end`, `remembered` | the time of the last event, and the layout of the records |
| `carried_keys`, `carried` | the entities of later events, and their records: see `carry_forward` |
| `carried_end`, `unobserved` | the time of the last of those events, and the stretches that nobody observed |
| `kept_until` | when the last of them was kept |
| `rebuilt_at`, `rebuilt_keys` | when events were last discarded, and the entities of all that were |

The first feature set has none of `habits`, `tags`, `habit_marks` and `remembered`.
"""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.features.habits import Remembered
from stream_icp.features.keys import Keys, pairs
from stream_icp.features.records import (
    ACTIVITY_END,
    Payments,
    RecordFormat,
    count_in,
    latest_times,
    record_format,
    times_of,
)
from stream_icp.features.unobserved import Stretch

Arrays = Mapping[str, NDArray[Any]]

_CARRIED = ("carried_keys", "carried", "carried_end", "unobserved", "kept_until", "rebuilt_at", "rebuilt_keys")
_MARK_EVERY = 16
_AT_ONCE = 20_000


def replay(form: RecordFormat, events: Payments) -> tuple[Floats, Arrays]:
    """The profile features of events in any order, as if they had come in time order, and what a version stores."""
    features, unnamed = np.empty((len(events.times), form.width)), events.entities == 0
    features[unnamed] = form.of_strangers(events.take(unnamed))
    order = np.lexsort((events.times, events.entities))[int(unnamed.sum()) :]
    named = events.take(order)
    # The record after one event is the mark of the next, if that is the same entity's.
    leaves_mark = np.zeros(len(order), np.bool_)
    leaves_mark[_MARK_EVERY - 1 :: _MARK_EVERY] = True
    leaves_mark &= named.entities == np.append(named.entities[1:], np.uint64(0))
    marks = np.empty(-(-len(order) // _MARK_EVERY), object)
    marks.fill(form.new)
    held: dict[int, bytes] = {}
    by_time = np.argsort(named.times, kind="stable")
    for start in range(0, len(order), _AT_ONCE):
        part = by_time[start : start + _AT_ONCE]
        features[order[part]], records = count_in(form, held, named.take(part))
        marks[part[leaves_mark[part]] // _MARK_EVERY + 1] = records[leaves_mark[part]]
    keys = np.unique(named.entities)
    arrays: dict[str, NDArray[Any]] = {
        "keys": keys,
        "events": pairs(named.entities, named.times),
        "amounts": named.amounts,
    }
    arrays["end"] = np.array([named.times.max(initial=-inf)])
    arrays["profiles"], habits = _parts(form, [held[key] for key in keys.tolist()])
    arrays["marks"], habit_marks = _parts(form, marks.tolist())
    if form.remembered is not None:
        arrays |= {"habits": habits, "habit_marks": habit_marks, "tags": named.tags}
        arrays["remembered"] = np.frombuffer(msgspec.json.encode(form.remembered), np.uint8)
    return features, arrays


def history_and_carried(arrays: Arrays) -> tuple[Arrays, Arrays]:
    """The arrays that all versions of one `fit` share, and the others. The functions that erase take either or both."""
    carried = {name: array for name, array in arrays.items() if name in _CARRIED}
    return {name: array for name, array in arrays.items() if name not in carried}, carried


def without(arrays: Arrays, keys: Keys, times: Floats) -> Arrays:
    """A version's arrays, had there never been the events of these entities at these times.

    One event cannot be taken out of a carried record, so those entities go back to what history left.
    """
    return _erased(arrays, keys, lambda events: np.isin(events, pairs(keys, times)))


def without_entities(arrays: Arrays, keys: Keys) -> Arrays:
    """A version's arrays, with nothing of these entities."""
    return _erased(arrays, keys, lambda events: np.isin(events.real.astype(np.uint64), keys))


def _erased(arrays: Arrays, keys: Keys, which: Callable[[NDArray[np.complex128]], NDArray[np.bool_]]) -> Arrays:
    """The very same object if it holds nothing to erase."""
    if "events" in arrays and (gone := which(arrays["events"])).any():
        arrays = {**arrays, **replay(format_of(arrays), _payments(arrays, ~gone))[1], "end": arrays["end"]}
    if "carried" in arrays and (gone := np.isin(arrays["carried_keys"], keys)).any():
        arrays = {**arrays, "carried_keys": arrays["carried_keys"][~gone], "carried": arrays["carried"][~gone]}
    if "rebuilt_keys" in arrays and (gone := np.isin(arrays["rebuilt_keys"], keys)).any():
        arrays = {**arrays, "rebuilt_keys": arrays["rebuilt_keys"][~gone]}
    return arrays


def format_of(arrays: Arrays) -> RecordFormat:
    """The layout of the records in a version's arrays."""
    if "remembered" not in arrays:
        return record_format(None)
    return record_format(msgspec.json.decode(arrays["remembered"].tobytes(), type=Remembered))


class HistoryProfiles:
    """A reader of a version's arrays, for entities that a stream has not met. Partitions share the arrays."""

    def __init__(self, arrays: Arrays | None) -> None:
        self._arrays = arrays or {"keys": np.empty(0, np.uint64), "end": np.array([-inf])}
        self._form = format_of(self._arrays)
        self.end = float(self._arrays["end"][0])
        self.carried_end = float(self._arrays.get("carried_end", self._arrays["end"])[0])
        self.kept_until = float(self._arrays.get("kept_until", [self.carried_end])[0])
        self.rebuilt_at = float(self._arrays.get("rebuilt_at", [0.0])[0])
        self.rebuilt_keys: Keys = self._arrays.get("rebuilt_keys", np.empty(0, np.uint64))
        stretches = self._arrays["unobserved"].tolist() if "unobserved" in self._arrays else []
        self.unobserved: list[Stretch] = [(since, until) for since, until in stretches]
        self._longest_lull: float | None = None

    def record(self, key: int, as_of: float) -> bytes | None:
        """An entity's carried profile, unless that is later than `as_of`; or else the one that history left."""
        if min(as_of, self.carried_end) > self.end and (at := _place(self._arrays["carried_keys"], key)) is not None:
            carried: bytes = self._arrays["carried"][at].tobytes()
            if max(times_of(carried)) <= as_of:
                return carried
        at = _place(self._arrays["keys"], key)
        return None if at is None else self._record("profiles", "habits", at)

    def carried_times(self, keys: Keys) -> Floats:
        """The time of each entity's last carried event, or minus infinity."""
        known, times = self._arrays.get("carried_keys", keys[:0]), np.full(len(keys), -inf)
        found = np.isin(keys, known)
        if found.any():
            times[found] = latest_times(
                map(np.ndarray.tobytes, self._arrays["carried"][known.searchsorted(keys[found])])
            )
        return times

    def longest_lull(self) -> float:
        """The longest time in which history had no event, such as a bank's weekend."""
        if self._longest_lull is None:
            self._longest_lull = float(np.diff(np.sort(self._arrays["events"].imag)).max(initial=0.0))
        return self._longest_lull

    def features(self, key: int, time: float, amount: float) -> bytes | None:
        """The packed features that an event had in history, if history holds one of this entity, time and amount."""
        events, amounts = self._arrays["events"], self._arrays["amounts"]
        first, stop = (events.searchsorted(complex(key, time), side) for side in ("left", "right"))
        tied = amounts[first:stop]
        same = np.flatnonzero(tied == amount if amount >= 0 else np.isnan(tied))
        if not len(same):
            return None
        mark, steps = divmod(int(first + same[0]), _MARK_EVERY)
        since = _payments(self._arrays, slice(mark * _MARK_EVERY, mark * _MARK_EVERY + steps + 1))
        record = self._record("marks", "habit_marks", mark) if since.entities[0] == key else self._form.new
        for entity, its_time, its_amount, tags in zip(*(column.tolist() for column in since), strict=True):
            if entity == key:
                features, record = self._form.advance(record, its_time, its_amount, tags, -inf)
        return features

    def _record(self, activity: str, habits: str, at: int) -> bytes:
        record: bytes = self._form.new[:1] + self._arrays[activity][at].tobytes()
        return record + self._arrays[habits][at].tobytes() if self._form.remembered else record


def _place(keys: Keys, key: int) -> int | None:
    at = int(keys.searchsorted(np.uint64(key)))
    return at if at < len(keys) and keys[at] == key else None


def _payments(arrays: Arrays, chosen: NDArray[np.bool_] | slice) -> Payments:
    events = arrays["events"][chosen]
    tags = arrays["tags"][chosen] if "tags" in arrays else np.empty((len(events), 0), np.uint16)
    return Payments(events.real.astype(np.uint64), events.imag, arrays["amounts"][chosen], tags)


def _parts(form: RecordFormat, records: Sequence[bytes]) -> tuple[Floats, NDArray[np.uint8]]:
    """The activity of some records as numbers, and the rest of each as bytes."""
    table = np.frombuffer(b"".join(records), np.uint8).reshape(-1, form.size)
    return table[:, 1:ACTIVITY_END].copy().view("<f8"), table[:, ACTIVITY_END:].copy()

"""Bring a version's profiles up to date from kept events, so that a new group or a file run starts from the present."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from math import inf

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.features.decay import DAY, EXPIRY
from stream_icp.features.entities import payments_of_model_rows
from stream_icp.features.history import Arrays, HistoryProfiles, format_of
from stream_icp.features.keys import Keys
from stream_icp.features.records import Payments, count_in, latest_times
from stream_icp.features.retries import fingerprints
from stream_icp.features.takeover import Takeover
from stream_icp.features.unobserved import Stretch, unobserved_between
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

_Chunks = Iterable[tuple[Rows, Floats, Keys]]
_ENOUGH_TIMES = 100
"""Events after a long silence are believed once they have so many different times. Fewer may have a wrong clock."""


def carry_forward(schema: Schema, profiles: Arrays, chunks: _Chunks, lagging: _Chunks = ()) -> Arrays:
    """A version's arrays with later events counted in; the very same object if there are none.

    `chunks` holds events as the model saw them, in time order, with their times and keys. They must be all of the
    traffic, not a sample. Repeats, and events up to the arrays' `carried_end`, are skipped. The arrays gain one record
    for each entity that is still active, and keep what history left as it is.

    A partition may have been behind the others when the arrays were made. So `lagging` holds earlier events, of which
    those count that are after their own entity's last.
    """
    form, stored = format_of(profiles), HistoryProfiles(profiles)
    start = end = stored.carried_end
    if start == -inf:
        return profiles
    unobserved, held = list(stored.unobserved), dict[int, bytes]()

    def count(events: Payments) -> None:
        takeover = Takeover(form, stored, start, unobserved)

        def look_up(key: int, time: float) -> bytes:
            return takeover.record(held.get(key) or stored.record(key, start), key, time)[0]

        count_in(form, held, events, look_up, takeover.current_from, stored.end)

    for chunk in lagging:
        events = payments_of_model_rows(schema, *chunk)
        is_new = events.times > stored.carried_times(events.entities)
        count(events.take(_firsts(events, _marks(events), is_new)))
    later = (payments_of_model_rows(schema, *chunk) for chunk in chunks)
    for events, silences in _believable(later, start, stored.longest_lull):
        unobserved += silences
        count(events)
        end = float(events.times[-1])
    return with_carried(profiles, held, end, unobserved) if held else profiles


def with_carried(profiles: Arrays, held: dict[int, bytes], end: float, unobserved: Sequence[Stretch]) -> Arrays:
    """A version's arrays with the records that a stream held at the time `end`. It empties `held`."""
    keys, size = np.fromiter(held, np.uint64), format_of(profiles).size
    records = np.fromiter(map(held.pop, keys.tolist()), f"V{size}", len(keys)).view(np.uint8).reshape(-1, size)
    if "carried" in profiles:
        unchanged = ~np.isin(profiles["carried_keys"], keys)
        keys = np.concatenate([keys, profiles["carried_keys"][unchanged]])
        records = np.concatenate([records, profiles["carried"][unchanged]])
    latest = latest_times(map(np.ndarray.tobytes, records))
    silent = end - latest - sum(np.clip(until - latest, 0, until - since) for since, until in unobserved)
    active = np.flatnonzero(silent <= EXPIRY)
    active = active[np.argsort(keys[active])]
    return {
        **profiles,
        "carried_keys": keys[active],
        "carried": records[active],
        "carried_end": np.array([end]),
        "unobserved": np.array(unobserved).reshape(-1, 2),
    }


def _believable(
    chunks: Iterable[Payments], end: float, longest_lull: Callable[[], float]
) -> Iterator[tuple[Payments, list[Stretch]]]:
    """The events after `end`, each once, and the unobserved time before and among them."""
    waiting: list[Payments] = []
    counted = np.empty(0, np.uint64)  # the fingerprints of the events at `end`, which the next chunk may repeat
    start = end
    for chunk in chunks:
        events = Payments(*map(np.concatenate, zip(*waiting, chunk, strict=True)))
        marks = _marks(events)
        firsts = _firsts(events, marks, (events.times > start) & (events.times >= end) & ~np.isin(marks, counted))
        events, marks = events.take(firsts), marks[firsts]

        times, stop, silences = np.append(end, events.times), len(firsts), list[Stretch]()
        for at in np.flatnonzero(np.diff(times) > DAY)[::-1].tolist():
            if silence := unobserved_between(float(times[at]), float(times[at + 1]), longest_lull):
                if silences or len(np.unique(events.times[at:stop])) >= _ENOUGH_TIMES:
                    silences.insert(0, silence)
                else:
                    stop = at
        waiting = [events.take(slice(stop, None))]
        if stop:
            at_the_end = marks[:stop][events.times[:stop] == times[stop]]
            counted, end = np.append(counted if times[stop] == end else counted[:0], at_the_end), float(times[stop])
            yield events.take(slice(stop)), silences


def _firsts(events: Payments, marks: NDArray[np.uint64], chosen: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Where the chosen events are that have an entity, and repeat no other."""
    places = np.flatnonzero(chosen & (events.entities != 0))
    return places[np.sort(np.unique(marks[places], return_index=True)[1])]


def _marks(events: Payments) -> NDArray[np.uint64]:
    return fingerprints(events, np.zeros(len(events.times), np.uint64))

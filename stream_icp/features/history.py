"""The profiles that history left, and those that each of its events met. This is a stored format."""

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.decay import CLOCK, FEATURES, MEASURES, NEW, PROFILE, advance
from stream_icp.features.keys import Keys, pairs

Arrays = Mapping[str, NDArray[Any]]

_MARK_EVERY = 16


def replay(keys: Keys, times: NDArray[np.float64], amounts: NDArray[np.float64]) -> tuple[NDArray[np.float64], Arrays]:
    """The profile features of events in any order, as if they had come in time order, and what a version stores.

    That is each entity's last profile, the events sorted by entity and time, and the profile before every 16th of
    them, from which any event's features can be worked out again.
    """
    order = np.lexsort((times, keys))
    features, marks, finals = bytearray(), bytearray(), bytearray()
    profile, previous = NEW, 0
    events = zip(keys[order].tolist(), times[order].tolist(), amounts[order].tolist(), strict=True)
    unnamed = int((keys == 0).sum())
    for at, (key, time, amount) in enumerate(events, -unnamed):
        if key != previous or not key:
            if previous:
                finals += PROFILE.pack(*profile)
            profile, previous = NEW, key
        if key and at % _MARK_EVERY == 0:
            marks += PROFILE.pack(*profile)
        values, profile = advance(profile, time, amount, -inf)
        features += FEATURES.pack(*values)
    if previous:
        finals += PROFILE.pack(*profile)
    named = order[unnamed:]
    result = np.empty((len(keys), len(MEASURES)))
    result[order] = np.frombuffer(features).reshape(result.shape)
    return result, {
        "keys": np.unique(keys[named]),
        "profiles": np.frombuffer(finals).reshape(-1, len(NEW)),
        "events": pairs(keys[named], times[named]),
        "amounts": amounts[named],
        "marks": np.frombuffer(marks).reshape(-1, len(NEW)),
        "end": np.array([times[named].max(initial=-inf)]),
    }


def without(arrays: Arrays, keys: Keys, times: NDArray[np.float64]) -> Arrays:
    """What `replay` would have stored, had history never held the events of these entities at these times."""
    kept = ~np.isin(arrays["events"], pairs(keys, times))
    events = arrays["events"][kept]
    return {**replay(events.real.astype(np.uint64), events.imag, arrays["amounts"][kept])[1], "end": arrays["end"]}


class HistoryProfiles:
    """Reads what `replay` stored. It copies nothing, so partitions share the arrays."""

    def __init__(self, arrays: Arrays | None) -> None:
        self._arrays = arrays or replay(np.empty(0, np.uint64), np.empty(0), np.empty(0))[1]
        self.end = float(self._arrays["end"][0])

    def later(self, key: int, clock: float) -> tuple[float, ...] | None:
        """The profile that history left of an entity, if it is later than `clock`."""
        keys, profiles = self._arrays["keys"], self._arrays["profiles"]
        at = keys.searchsorted(np.uint64(key))
        if at < len(keys) and keys[at] == key and profiles[at, CLOCK] > clock:
            return tuple(profiles[at].tolist())
        return None

    def features(self, key: int, time: float, amount: float) -> tuple[float, ...] | None:
        """The features that an event had in history, if history holds one of this entity, time and amount."""
        events, amounts = self._arrays["events"], self._arrays["amounts"]
        first, stop = (events.searchsorted(complex(key, time), side) for side in ("left", "right"))
        tied = amounts[first:stop]
        same = np.flatnonzero(tied == amount if amount >= 0 else np.isnan(tied))
        if not len(same):
            return None
        mark, steps = divmod(int(first + same[0]), _MARK_EVERY)
        part = slice(mark * _MARK_EVERY, mark * _MARK_EVERY + steps + 1)
        profile = tuple(self._arrays["marks"][mark].tolist()) if events[part.start].real == key else NEW
        for event, its_amount in zip(events[part].tolist(), amounts[part].tolist(), strict=True):
            if event.real == key:
                features, profile = advance(profile, event.imag, its_amount, -inf)
        return features

"""Events, column by column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.profiles import States
from stream_icp.inputs.rows import Rows


@dataclass(slots=True)
class Events:
    """Events of one stream, in order. Screening turns their rows into features, and fills in the rest."""

    offsets: list[int]
    ids: list[Any]
    rows: Rows
    values: list[Any] | None = None
    """Like `keys` and `headers`, a part of each message that only travels along, to be written with its decision."""
    keys: list[Any] | None = None
    headers: list[Any] | None = None
    scores: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 0)))
    times: NDArray[np.float64] | None = None
    hashes: NDArray[np.uint64] | None = None
    """Of the entity and the watched columns."""
    profiles: States | None = None
    retried: NDArray[np.bool_] | None = None
    """Which events repeat a recent one, if any may. They are scored, but their original's decision is the only one."""

    def __len__(self) -> int:
        return len(self.offsets)

    def part(self, start: int, stop: int) -> Self:
        """The scored events in a slice, copied: a view would keep every partition's share of the batch alive."""
        return self._picked(lambda listed: listed[start:stop], lambda array: array[start:stop].copy())

    def take(self, indices: list[int]) -> Self:
        """The scored events at some indices."""
        return self._picked(lambda listed: [listed[index] for index in indices], lambda array: array[indices])

    @property
    def originals(self) -> NDArray[np.intp]:
        """The indices of the events that repeat no other."""
        return np.arange(len(self)) if self.retried is None else np.flatnonzero(~self.retried)

    def without_retries(self) -> Self:
        return self if self.retried is None else replace(self.take(self.originals.tolist()), retried=None)

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """One or more parts of one version, end to end."""
        if len(parts) == 1:
            return parts[0]

        def joined(name: str, absent: object = None) -> Any:
            columns = [getattr(part, name) for part in parts]
            if all(column is None for column in columns):
                return None
            if isinstance(columns[0], np.ndarray):
                return np.concatenate(columns)
            return list(chain.from_iterable(getattr(part, name) or [absent] * len(part) for part in parts))

        rows, carried = Rows.concat([part.rows for part in parts]), (joined("values"), joined("keys"))
        results = map(joined, ("scores", "times", "hashes", "profiles"))
        events = cls(joined("offsets"), joined("ids"), rows, *carried, joined("headers", ()), *results)
        if any(part.retried is not None for part in parts):
            masks = (np.zeros(len(part), np.bool_) if part.retried is None else part.retried for part in parts)
            events.retried = np.concatenate(list(masks))
        return events

    def _picked(self, from_list: Callable[[list[Any]], Any], from_array: Callable[[NDArray[Any]], Any]) -> Self:
        rows = Rows(from_array(self.rows.numbers), from_array(self.rows.categories))
        carried: list[Any] = [each and from_list(each) for each in (self.values, self.keys, self.headers)]
        results = self.scores, self.times, self.hashes, self.profiles, self.retried
        arrays: list[Any] = [None if each is None else from_array(each) for each in results]
        return type(self)(from_list(self.offsets), from_list(self.ids), rows, *carried, *arrays)


def named(ids: list[Any], positions: Sequence[int | str]) -> list[Any]:
    """An event without an id gets its position as its id."""
    if None not in ids:
        return ids
    return [position if id_ is None else id_ for id_, position in zip(ids, positions, strict=True)]

"""Scored events, column by column."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.profiles import States
from stream_icp.inputs.rows import Rows
from stream_icp.streaming.connector import Headers


@dataclass(slots=True)
class ScoredEvents:
    """Events of one partition, in order."""

    offsets: list[int]
    values: list[Any]
    ids: list[Any]
    rows: Rows
    """The features as they were scored."""
    scores: NDArray[np.float64]
    keys: list[bytes | None] | None = None
    headers: list[Headers] | None = None
    times: NDArray[np.float64] | None = None
    hashes: NDArray[np.uint64] | None = None
    """Of the entity and the watched columns."""
    profiles: States | None = None

    def __len__(self) -> int:
        return len(self.offsets)

    def part(self, start: int, stop: int) -> Self:
        """The events in a slice, copied: a view would keep every partition's share of the batch alive."""
        part = slice(start, stop)
        rows = Rows(self.rows.numbers[part].copy(), self.rows.categories[part].copy())
        times, hashes, profiles = (None if each is None else each[part].copy() for each in self._arrays())
        keys, headers = self.keys and self.keys[part], self.headers and self.headers[part]
        columns = self.offsets[part], self.values[part], self.ids[part], rows, self.scores[part].copy()
        return type(self)(*columns, keys, headers, times, hashes, profiles)

    def take(self, indices: list[int]) -> Self:
        """The events at some indices."""

        def picked(column: list[Any]) -> list[Any]:
            return [column[index] for index in indices]

        times, hashes, profiles = (None if each is None else each[indices] for each in self._arrays())
        keys, headers = self.keys and picked(self.keys), self.headers and picked(self.headers)
        columns = picked(self.offsets), picked(self.values), picked(self.ids), self.rows.take(indices)
        return type(self)(*columns, self.scores[indices], keys, headers, times, hashes, profiles)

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

        rows = Rows.concat([part.rows for part in parts])
        columns = joined("offsets"), joined("values"), joined("ids"), rows, joined("scores")
        return cls(*columns, joined("keys"), joined("headers", ()), *map(joined, ("times", "hashes", "profiles")))

    def _arrays(self) -> tuple[NDArray[Any] | None, ...]:
        return self.times, self.hashes, self.profiles

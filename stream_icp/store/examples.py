"""Labelled rows, and how to tell that two of them are the same event."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

_OPTIONAL = ("times", "keys", "label_times")
OF_ENTITY = "\x1f"


def id_text(value: Any) -> str:
    """An id as text, so that 7 in a message and "7" in a table are one id. No id is the empty text.

    >>> id_text(7), id_text("7"), id_text("007"), id_text(None)
    ('7', '7', '007', '')
    """
    if value is None or isinstance(value, str):
        return value or ""
    if type(value) is int:
        return str(value)
    written = msgspec.json.encode(value)
    return msgspec.json.decode(written, type=str) if written.startswith(b'"') else written.decode()


def own_id(stored: str) -> str:
    """A stored id, or a label's key, without its entity."""
    return stored.partition(OF_ENTITY)[0]


def entity_suffix(stored: str) -> str:
    """What `own_id` takes off. It is empty unless entities share ids."""
    return stored.removeprefix(own_id(stored))


def fingerprints(rows: Rows) -> list[str]:
    """A hash of each row's values. The label pool stores it, so it must never change."""
    numbers = np.where(np.isnan(rows.numbers), np.nan, rows.numbers + 0.0).astype("<f8")  # one NaN and one zero
    return [
        hashlib.blake2b(row.tobytes() + msgspec.json.encode(words), digest_size=12).hexdigest()
        for row, words in zip(numbers, rows.categories.tolist(), strict=True)
    ]


@dataclass(frozen=True, slots=True, eq=False)
class Examples:
    """Rows, whether each is an outlier, and each one's `id_text`."""

    rows: Rows
    outlier: NDArray[np.bool_]
    ids: NDArray[np.object_]
    times: NDArray[np.float64] | None = None
    """Each event's time in Unix seconds, when history was read with --time."""
    keys: NDArray[np.uint64] | None = None
    """A row for each event: the salted hashes of its entity and watched values, 0 for a missing one."""
    label_times: NDArray[np.float64] | None = None
    """When each label became known, in Unix seconds, or NaN. Set when history was read with --label-time."""

    @classmethod
    def of(
        cls,
        rows: Rows,
        outlier: NDArray[np.bool_] | Sequence[bool],
        ids: Sequence[Any] | None,
        times: NDArray[np.float64] | None = None,
        keys: NDArray[np.uint64] | None = None,
        label_times: NDArray[np.float64] | None = None,
    ) -> Self:
        """Make examples from ids as they were decoded, or from none."""
        as_text = str if ids is not None and set(map(type, ids)) <= {int, str} else id_text  # the same, and faster
        texts = [""] * len(rows) if ids is None else list(map(as_text, ids))
        return cls(rows, np.asarray(outlier, dtype=np.bool_), np.array(texts, dtype=object), times, keys, label_times)

    def identified(self, schema: Schema) -> Self:
        """New examples as they are stored: where entities share ids, each id is followed by its entity's hash."""
        if self.keys is None or not (schema.entities and schema.entities.shared_ids):
            return self
        pairs = zip(self.ids.tolist(), self.keys[:, 0].tolist(), strict=True)
        ids = [f"{id_}{OF_ENTITY}{key:x}" if id_ and key else id_ for id_, key in pairs]
        return replace(self, ids=np.array(ids, dtype=object))

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: Self) -> Self:
        return self.concat([self, other])

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """Parts, end to end. Times and keys stay if every part that has rows has them, label times if any."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        times = [part.times for part in parts if part.times is not None]
        keys = [part.keys for part in parts if part.keys is not None]
        label_times = None
        if any(part.label_times is not None for part in parts):
            label_times = np.concatenate(
                [np.full(len(part), np.nan) if part.label_times is None else part.label_times for part in parts]
            )
        return cls(
            Rows.concat([part.rows for part in parts]),
            np.concatenate([part.outlier for part in parts]),
            np.concatenate([part.ids for part in parts]),
            np.concatenate(times) if len(times) == len(parts) else None,
            np.concatenate(keys) if len(keys) == len(parts) else None,
            label_times,
        )

    def take(self, chosen: NDArray[Any]) -> Self:
        """The examples at some positions, or under a mask."""
        times, keys, label_times = (
            None if each is None else each[chosen] for each in (self.times, self.keys, self.label_times)
        )
        return type(self)(self.rows.take(chosen), self.outlier[chosen], self.ids[chosen], times, keys, label_times)

    def marks(self) -> list[str]:
        """A hash of what each event said. Entity features also depend on other events, so time and keys stand in."""
        if self.times is None or self.keys is None or not self.keys.shape[1]:
            return fingerprints(self.rows)
        return fingerprints(Rows(self.times[:, None], self.keys.astype(object)))

    def names(self) -> list[str]:
        """What the pool files each event's label under: its id, or without one its values."""
        unnamed = iter(self.take(self.ids == "").marks())
        return [f"id:{each}" if each else f"values:{next(unnamed)}" for each in self.ids.tolist()]

    def identities(self) -> list[tuple[str, str]]:
        """What two copies of one event share. An id is not enough, as files often number their rows from 1."""
        return list(zip(self.ids.tolist(), self.marks(), strict=True))

    def among(self, identities: set[tuple[str, str]]) -> NDArray[np.bool_]:
        """Which examples have one of these identities."""
        found = self._with_ids({id_ for id_, _ in identities})  # a mark is slow to work out, so only these get one
        found[found] = [identity in identities for identity in self.take(found).identities()]
        return found

    def with_ids_of(self, *others: "Examples") -> NDArray[np.bool_]:
        """Which examples have an id that one of the others has. Only those can share an identity with them."""
        return self._with_ids({id_ for other in others for id_ in other.ids.tolist()})

    def _with_ids(self, ids: set[str]) -> NDArray[np.bool_]:
        return np.fromiter(map(ids.__contains__, self.ids.tolist()), np.bool_, len(self))

    def save(self, path: Path | BinaryIO) -> None:
        """Write an .npz file that needs no pickle."""
        ids = np.frombuffer(msgspec.json.encode(self.ids.tolist()), dtype=np.uint8)
        arrays: dict[str, Any] = self.rows.to_arrays()
        arrays |= {name: each for name in _OPTIONAL if (each := getattr(self, name)) is not None}
        np.savez(path, outlier=self.outlier, ids=ids, **arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        """The inverse of `save`."""
        with np.load(path, allow_pickle=False) as arrays:
            ids = np.array(msgspec.json.decode(arrays["ids"].tobytes(), type=list[str]), dtype=object)
            return cls(Rows.from_arrays(arrays), arrays["outlier"], ids, *map(arrays.get, _OPTIONAL))

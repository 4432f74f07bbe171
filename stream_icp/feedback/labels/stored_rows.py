"""A version's own rows, as labels need them: to find one by its key, and to tell a whole event from a part of one."""

from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.derived import has_entity_features, key_columns
from stream_icp.features.entities import model_schema
from stream_icp.feedback.labels.spellings import loose_name
from stream_icp.inputs.rows import Rows
from stream_icp.store import row_parts
from stream_icp.store.examples import Examples
from stream_icp.store.version import CALIBRATION, HISTORY, TRIMMED, UNUSED, VersionFolder

_FILES = UNUSED, HISTORY, TRIMMED, CALIBRATION
_USUAL_FRAUD = 0.01
_USUAL_GAPS = 0.001
"""Missing values are usual if this share of training rows lacks the same fields."""


class _RowIndex(NamedTuple):
    """The hashes of one file's loose keys in order, and the row of each."""

    hashes: NDArray[np.int64]
    rows: NDArray[np.intp]


class StoredRows:
    """An index of a version's rows, since a chargeback may name a payment of history.

    It holds sixteen bytes for each row, and reads a row only when a label names it.
    """

    def __init__(self, folder: VersionFolder, earlier: "StoredRows | None" = None) -> None:
        """`earlier` lends the indexes of the files that this version shares with another."""
        self.folder, self.manifest = folder, folder.manifest()
        self.schema = self.manifest.schema
        self._usual: dict[bytes, bool] = {}
        contents = set(map(self._content, _FILES))
        known = earlier._indexes if earlier and earlier.schema == self.schema else {}
        self._indexes: dict[object, _RowIndex] = {each: known[each] for each in contents & known.keys()}

    def find(self, names: Collection[str]) -> Iterator[Examples]:
        """The rows under these keys, a file at a time."""
        for part in self._alike(names):
            yield part.take(np.array([name in names for name in part.names()], np.bool_))

    def spellings(self, names: Collection[str]) -> set[str]:
        """The keys of the rows whose keys are loosely these, and perhaps a few more."""
        return {name for part in self._alike(names) for name in part.names()}

    def is_known(self, column: str, value: int | str) -> bool:
        """Whether history has this category in a column, or in one of cards or terminals this hash."""
        if isinstance(value, str):
            return value in self._categories.get(column, ())
        known = self._keys[column]
        return bool(np.isin(np.uint64(value), known[known.searchsorted(np.uint64(value)) :][:1]))

    @cached_property
    def frauds_per_day(self) -> float:
        """In history, on average. It must have times."""
        events = self.folder.events_per_day(self.folder.calibration()) or 0.0
        return events * (self.manifest.learning.fraud_rate or _USUAL_FRAUD)

    @cached_property
    def _categories(self) -> dict[str, set[str | None]]:
        columns = self.folder.history().rows.categories.T.tolist()
        return {
            field.name: set(each) for field, each in zip(model_schema(self.schema).categorical, columns, strict=True)
        }

    @cached_property
    def _keys(self) -> dict[str, NDArray[np.uint64]]:
        assert self.schema.entities is not None
        parts = []
        paths = (row_parts.part_paths(self.folder.path / file) for file in filter(self._content, _FILES))
        for path in chain.from_iterable(paths):
            with np.load(path, allow_pickle=False) as arrays:
                parts += [arrays["keys"]] if "keys" in arrays else []
        return dict(zip(key_columns(self.schema.entities), map(np.unique, np.concatenate(parts).T), strict=True))

    def _alike(self, names: Collection[str]) -> Iterator[Examples]:
        if not has_entity_features(self.schema):
            names = {name for name in names if name.startswith("id:")}
        wanted = np.unique(_hashes(names))
        for file in _FILES if names else ():
            if (content := self._content(file)) is None:
                continue
            if content not in self._indexes:
                hashes = _hashes(self._names(row_parts.load(self.folder.path / file)))
                self._indexes[content] = _RowIndex(np.sort(hashes), np.argsort(hashes))
            hashes, rows = self._indexes[content]
            spans = zip(hashes.searchsorted(wanted), hashes.searchsorted(wanted, "right"), strict=True)
            if found := [rows[start:stop] for start, stop in spans if stop > start]:
                yield row_parts.load_some(self.folder.path / file, np.sort(np.concatenate(found)))

    def _content(self, file: str) -> object:
        """Something that changes when the file does, as it can when rows are erased; `None` if there is no file."""
        try:
            statuses = [path.stat() for path in row_parts.part_paths(self.folder.path / file)]
        except FileNotFoundError:
            return None
        return tuple((status.st_ino, status.st_mtime_ns, status.st_size) for status in statuses)

    def whole(self, rows: Rows, absent: list[tuple[str, ...]]) -> list[bool]:
        """Which labels hold a whole event: they lack only what history often lacks, or say null for a few fields."""
        gaps = _gaps(rows)
        whole = [not count for count in gaps.sum(axis=1).tolist()]
        for at in np.flatnonzero(gaps.any(axis=1)):
            few = 3 * np.count_nonzero(gaps[at]) <= gaps.shape[1]
            whole[at] = self._is_usual(gaps[at]) or bool(few and absent and not absent[at])
        return whole

    def _is_usual(self, gaps: NDArray[np.bool_]) -> bool:
        if (pattern := gaps.tobytes()) not in self._usual:
            self._usual[pattern] = bool(self._training_gaps[:, gaps].all(axis=1).mean() >= _USUAL_GAPS)
        return self._usual[pattern]

    @cached_property
    def _training_gaps(self) -> NDArray[np.bool_]:
        return _gaps(self.folder.history().rows)

    def _names(self, part: Examples) -> list[str]:
        return part.names() if has_entity_features(self.schema) else [f"id:{each}" for each in part.ids.tolist()]


def _hashes(names: Collection[str]) -> NDArray[np.int64]:
    return np.fromiter(map(hash, map(loose_name, names)), np.int64, len(names))


def _gaps(rows: Rows) -> NDArray[np.bool_]:
    return np.hstack([np.isnan(rows.numbers), np.equal(rows.categories, np.array(None))])

"""A version's own rows, as labels need them: to find one by its key, and to tell a whole event from a part of one."""

from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.derived import has_entity_features
from stream_icp.inputs.rows import Rows
from stream_icp.store.examples import Examples
from stream_icp.store.version import CALIBRATION, HISTORY, TRIMMED, UNUSED, VersionFolder

_USUAL_GAPS = 0.001
"""Missing values are usual if this share of training rows lacks the same fields."""


class StoredRows:
    """An index of a version's rows, since a chargeback may name a payment of history.

    It holds eight bytes for each row, and reads a file again only when a label names a row in it.
    """

    def __init__(self, folder: VersionFolder) -> None:
        self.folder, self.manifest = folder, folder.manifest()
        self.schema = self.manifest.schema
        self._usual: dict[bytes, bool] = {}

    def find(self, names: Collection[str]) -> Iterator[Examples]:
        """The rows under these keys, a file at a time."""
        if not has_entity_features(self.schema):
            names = {name for name in names if name.startswith("id:")}
        wanted = _hashes(names)
        for file, hashes in self._index.items() if names else ():
            if np.isin(wanted, hashes).any() and (part := self.folder.examples(file)) is not None:
                part = part.take(np.isin(_hashes(self._names(part)), wanted))
                yield part.take(np.array([name in names for name in part.names()], np.bool_))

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

    @cached_property
    def _index(self) -> dict[str, NDArray[np.int64]]:
        parts = ((file, self.folder.examples(file)) for file in (UNUSED, HISTORY, TRIMMED, CALIBRATION))
        return {file: _hashes(self._names(part)) for file, part in parts if part is not None}

    def _names(self, part: Examples) -> list[str]:
        return part.names() if has_entity_features(self.schema) else [f"id:{each}" for each in part.ids.tolist()]


def _hashes(names: Collection[str]) -> NDArray[np.int64]:
    return np.fromiter(map(hash, names), np.int64, len(names))


def _gaps(rows: Rows) -> NDArray[np.bool_]:
    return np.hstack([np.isnan(rows.numbers), np.equal(rows.categories, np.array(None))])

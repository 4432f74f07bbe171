"""Find kept events by a label's key, without reading the files that do not hold them.

Each file gets an index when it is first searched: a sorted array whose items hold a key's hash and its row. An index
can always be made again, so it is no stored format and need not be durable.
"""

from collections.abc import Collection
from functools import cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.feedback.events.columns import NAME, no_events, scans, to_examples
from stream_icp.feedback.events.files import ROW_GROUP, KeptFile, readable
from stream_icp.inputs.schema import Schema
from stream_icp.store.disk import make_folder, open_private
from stream_icp.store.examples import Examples

_ROW_BITS = np.uint64(24)
_LAST_ROW = np.uint64((1 << 24) - 1)
_HEAD = 2
"""Before the items come the file's size and a known hash, which show whether the index still fits."""


def find(schema: Schema, files: list[KeptFile], names: Collection[str]) -> tuple[Examples, NDArray[np.float64]]:
    """The latest event under each of these keys, and when it was kept."""
    wanted = pl.Series(list(names), dtype=pl.String)
    hashes, found = np.sort(_hashes(wanted)), [no_events(schema)]
    for file in files:
        if len(rows := _rows(file, hashes)):
            for _, scan in scans(schema, [file]):
                with readable(file):
                    found.append(_read_rows(scan, rows))
    frame = (
        pl.concat(found).filter(NAME.is_in(wanted.implode())).unique(["id", "mark"], keep="last", maintain_order=True)
    )
    return to_examples(schema, frame), frame["kept_at"].to_numpy()


def _hashes(names: pl.Series) -> NDArray[np.uint64]:
    """With room for a row's number in their last bits."""
    hashes: NDArray[np.uint64] = names.hash(0).to_numpy() >> _ROW_BITS << _ROW_BITS
    return hashes


@cache
def _known_hash() -> int:
    """Another release of polars may hash differently."""
    return int(_hashes(pl.Series(["stream-icp"]))[0])


def _rows(file: KeptFile, hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The rows of a file whose key has one of these hashes, in order."""
    index = _index(file)
    starts, stops = index.searchsorted(hashes), index.searchsorted(hashes | _LAST_ROW, "right")
    hits = [index[starts[at] : stops[at]] for at in np.flatnonzero(stops > starts)]
    return np.unique(np.concatenate(hits) & _LAST_ROW) if hits else hashes[:0]


def _index(file: KeptFile) -> NDArray[np.uint64]:
    head = [file.path.stat().st_size, _known_hash()]
    try:
        stored = np.asarray(np.memmap(file.index_path, np.uint64, "r"))
        if stored[:_HEAD].tolist() == head and stored[-1] == head[0]:  # the size again, so it is not cut short
            return stored[_HEAD:-1]
    except (OSError, ValueError):
        pass
    items = np.empty(0, np.uint64)
    with readable(file):
        names = pl.scan_parquet(file.path, glob=False).select(NAME).collect().to_series()
        items = np.sort(_hashes(names) | np.arange(len(names), dtype=np.uint64))
        make_folder(file.index_path.parent)
        with open(file.index_path, "wb", opener=open_private) as target:
            target.write(np.concatenate([np.array(head, np.uint64), items, np.array(head[:1], np.uint64)]).tobytes())
    return items


def _read_rows(scan: pl.LazyFrame, rows: NDArray[np.uint64]) -> pl.DataFrame:
    """Only the row groups that hold them are decoded."""
    groups = np.split(rows.astype(np.int64), np.flatnonzero(np.diff(rows // ROW_GROUP)) + 1)
    parts: list[pl.DataFrame] = [
        scan.slice(each[0], each[-1] - each[0] + 1).collect()[each - each[0]] for each in groups
    ]
    return pl.concat(parts)

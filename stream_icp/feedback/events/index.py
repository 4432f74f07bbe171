"""Find kept events by a label's key, without reading the files that do not hold them.

An index is a sorted array whose items hold a key's hash and its row. Each file gets one when it is first searched.
Files that will no longer be merged then share one, so that an unknown id costs little however many there are. An index
can always be made again, so it is no stored format.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.feedback.events.columns import NAME, loosely, no_events, scans, to_examples
from stream_icp.feedback.events.files import FAN_IN, ROW_GROUP, SMALL_BYTES, KeptFile, readable
from stream_icp.inputs.schema import Schema
from stream_icp.store.disk import listed, make_folder, open_private
from stream_icp.store.examples import Examples

_ROW_BITS = np.uint64(24)
_LAST_ROW = np.uint64((1 << 24) - 1)
_SHARED = ".shared"


class _Head(msgspec.Struct):
    """What an index covers. Its rows are numbered through these files in turn."""

    known_hash: int
    names: list[str]
    sizes: list[int]
    """They show whether each file is still as it was."""
    rows: list[int]


class _Index(NamedTuple):
    head: _Head
    items: NDArray[np.uint64]


def find(schema: Schema, files: list[KeptFile], names: Collection[str]) -> tuple[Examples, NDArray[np.float64]]:
    """The latest event of each entity under each of these keys, and when it was kept."""
    wanted = pl.Series(list(names), dtype=pl.String)
    frame = _alike(schema, files, wanted).filter(NAME.is_in(wanted.implode()))
    entity = ["key.0"] if schema.entities and schema.entities.entity else []
    frame = frame.unique(["id", "mark", *entity], keep="last", maintain_order=True)
    return to_examples(schema, frame), frame["kept_at"].to_numpy()


def spellings(schema: Schema, files: list[KeptFile], names: Collection[str]) -> set[str]:
    """The keys of the events whose keys are loosely these, and perhaps a few more."""
    return set(_alike(schema, files, pl.Series(list(names), dtype=pl.String)).select(NAME.drop_nulls()).to_series())


def _alike(schema: Schema, files: list[KeptFile], wanted: pl.Series) -> pl.DataFrame:
    hashes, found = np.sort(_hashes(wanted)), [no_events(schema)]
    rows = {name: each for index in _indexes(files) for name, each in _rows(index, hashes)}
    for file, scan in scans(schema, [file for file in files if file.path.name in rows]):
        with readable(file):
            found.append(_read_rows(scan, rows[file.path.name]))
    return pl.concat(found)


def remove_indexes(file: KeptFile) -> None:
    """Delete every index that covers a file."""
    (file.index_folder / file.path.stem).unlink(missing_ok=True)
    for path in listed(file.index_folder):
        if path.suffix == _SHARED and ((index := _load(path)) is None or file.path.name in index.head.names):
            path.unlink()


def _hashes(names: pl.Series) -> NDArray[np.uint64]:
    """Of the loose keys, with room for a row's number in their last bits."""
    hashes: NDArray[np.uint64] = (
        pl.select(loosely(pl.lit(names))).to_series().hash(0).to_numpy() >> _ROW_BITS << _ROW_BITS
    )
    return hashes


@cache
def _known_hash() -> int:
    """Another release of polars may hash differently."""
    return int(_hashes(pl.Series(["Stream-ICP"]))[0])


def _rows(index: _Index, hashes: NDArray[np.uint64]) -> Iterator[tuple[str, NDArray[np.int64]]]:
    """Each file in which keys have one of these hashes, and those rows in order."""
    starts, stops = index.items.searchsorted(hashes), index.items.searchsorted(hashes | _LAST_ROW, "right")
    if hits := [index.items[starts[at] : stops[at]] for at in np.flatnonzero(stops > starts)]:
        rows, firsts = np.unique(np.concatenate(hits) & _LAST_ROW).astype(np.int64), np.cumsum([0, *index.head.rows])
        owners = firsts.searchsorted(rows, "right") - 1
        for owner in np.unique(owners).tolist():
            yield index.head.names[owner], rows[owners == owner] - firsts[owner]


def _indexes(files: list[KeptFile]) -> Iterator[_Index]:
    """Indexes that together cover the files. Some may cover others too."""
    sizes = {}
    for file in files:
        with suppress(FileNotFoundError):  # a damaged one is deleted when it is first read
            sizes[file.path.name] = file.path.stat().st_size
    folder = files[0].index_folder if files else None
    if folder and any(size >= SMALL_BYTES for size in sizes.values()):
        for path in (path for path in listed(folder) if path.suffix == _SHARED):
            index = _load(path)
            covered = dict(zip(index.head.names, index.head.sizes, strict=True)) if index else {}
            if index is None or any(sizes.get(name, size) != size for name, size in covered.items()):
                path.unlink()
            elif searched := covered.keys() & sizes.keys():
                for name in searched:
                    del sizes[name]
                yield index
    large: list[tuple[KeptFile, _Index]] = []
    for file in (file for file in files if file.path.name in sizes):
        yield (index := _of_one(file, sizes[file.path.name]))
        if sizes[file.path.name] >= SMALL_BYTES:
            large.append((file, index))
        if len(large) == FAN_IN:
            _share(large)
            large = []


def _of_one(file: KeptFile, size: int) -> _Index:
    path = file.index_folder / file.path.stem
    if (index := _load(path)) and index.head.sizes == [size]:
        return index
    items = np.empty(0, np.uint64)
    with readable(file):
        names = pl.scan_parquet(file.path, glob=False).select(NAME).collect().to_series()
        items = np.sort(_hashes(names) | np.arange(len(names), dtype=np.uint64))
    _save(path, index := _Index(_Head(_known_hash(), [file.path.name], [size], [len(items)]), items))
    return index


def _share(files: list[tuple[KeptFile, _Index]]) -> None:
    """Replace these files' own indexes with one."""
    heads = [index.head for _, index in files]
    rows = [head.rows[0] for head in heads]
    if sum(rows) > _LAST_ROW:
        return
    firsts = np.cumsum([0, *rows[:-1]]).astype(np.uint64)
    items = np.sort(np.concatenate([index.items + first for (_, index), first in zip(files, firsts, strict=True)]))
    head = _Head(_known_hash(), [head.names[0] for head in heads], [head.sizes[0] for head in heads], rows)
    folder = files[0][0].index_folder
    _save((folder / max(head.names)).with_suffix(_SHARED), _Index(head, items))
    for file, _ in files:
        (folder / file.path.stem).unlink()


def _save(path: Path, index: _Index) -> None:
    """The items, the head, and the number of items. The end is written last, so a file cut short does not load."""
    make_folder(path.parent)
    with open(path, "wb", opener=open_private) as target:
        target.write(index.items.data)
        target.write(msgspec.msgpack.encode(index.head) + len(index.items).to_bytes(8))


def _load(path: Path) -> _Index | None:
    try:
        content = np.asarray(np.memmap(path, np.uint8, "r"))
        end = 8 * int.from_bytes(content[-8:].tobytes())
        head = msgspec.msgpack.decode(content[end:-8].data, type=_Head)
    except (OSError, ValueError, msgspec.DecodeError):
        return None
    return _Index(head, content[:end].view(np.uint64)) if head.known_hash == _known_hash() else None


def _read_rows(scan: pl.LazyFrame, rows: NDArray[np.int64]) -> pl.DataFrame:
    """Only the row groups that hold them are decoded."""
    groups = np.split(rows, np.flatnonzero(np.diff(rows // ROW_GROUP)) + 1)
    parts: list[pl.DataFrame] = [
        scan.slice(each[0], each[-1] - each[0] + 1).collect()[each - each[0]] for each in groups
    ]
    return pl.concat(parts)

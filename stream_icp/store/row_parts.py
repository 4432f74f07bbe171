"""Store only the rows that a version adds, and link to its parent's files for the rest. This is a stored format.

| file | holds |
|---|---|
| `labelled.npz` | the rows that are new in this version; without an order, all rows |
| `labelled.0.npz` and so on | parts that earlier versions wrote |
| `labelled.order.npz` | for each row its part, of which the new one is the last, and its place there |

A part from which rows were erased lists the `places` that are left. So erasure never changes an order.
"""

import io
import zipfile
from collections.abc import Iterator
from itertools import count, repeat, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_icp.store.examples import Examples
from stream_icp.store.some_rows import load_rows

FEWEST_SHARED = 1000
"""Fewer rows are simply written again."""
_MOST_PARTS = 16


def part_paths(path: Path) -> list[Path]:
    """The files that hold a set's rows, and perhaps some that it no longer has."""
    return [*takewhile(Path.exists, (path.with_suffix(f".{number}.npz") for number in count())), path]


def is_in_parts(path: Path) -> bool:
    return _order_path(path).exists()


def load(path: Path) -> Examples:
    """All rows of a set."""
    if not is_in_parts(path):
        return Examples.load(path)
    parts = [Examples.load(each) for each in part_paths(path)]
    numbers, rows = _order(path)
    return Examples.concat(parts).take(np.cumsum([0, *map(len, parts)])[numbers] + rows)


def load_some(path: Path, chosen: NDArray[np.intp]) -> Examples:
    """The same as `load(path).take(chosen)`."""
    if not is_in_parts(path):
        return load_rows(path, chosen)
    numbers, rows = (each[chosen] for each in _order(path))
    parts = [load_rows(each, rows[numbers == number]) for number, each in enumerate(part_paths(path))]
    return Examples.concat(parts).take(np.argsort(np.argsort(numbers, kind="stable")))


def save(examples: Examples, path: Path, parent: Path | None) -> None:
    """Write a set, sharing the parts of the `parent` set of which it still has at least half."""
    numbers, places = np.full(len(examples), -1), np.zeros(len(examples), np.int64)
    shared = 0
    if parent and parent.exists() and len(examples) >= FEWEST_SHARED:
        code_of: dict[tuple[Any, ...], int] = {}  # equal rows get one code
        codes = np.fromiter(map(code_of.setdefault, _contents(examples), count()), np.intp, len(examples))
        for source in _worth_sharing(part_paths(parent)):
            if not len(part := Examples.load(source)) or _columns(part) != _columns(examples):
                continue
            place_of = np.full(len(examples) + 1, -1)  # by code; the last is for rows that have gone
            place_of[np.fromiter(map(code_of.get, _contents(part), repeat(-1)), np.intp, len(part))] = _places(source)
            found = place_of[codes]
            here = (found >= 0) & (numbers < 0)
            if 2 * np.count_nonzero(here) >= len(part) and _link(source, path.with_suffix(f".{shared}.npz")):
                numbers[here], places[here] = shared, found[here]
                shared += 1
    if not shared:
        examples.save(path)
        return
    new = numbers < 0
    numbers[new], places[new] = shared, np.arange(np.count_nonzero(new))
    examples.take(new).save(path)
    steps = np.diff(places[np.argsort(numbers, kind="stable")], prepend=0)  # mostly 1, so they take little room
    np.savez_compressed(_order_path(path), parts=numbers.astype(np.uint8), steps=steps.astype(np.int32))


def content_with(path: Path, part: Examples, stays: NDArray[np.bool_]) -> bytes:
    """The file of a part, with only some of its rows."""
    part.take(stays).save(content := io.BytesIO())
    with zipfile.ZipFile(content, "a") as archive, archive.open("places.npy", "w") as member:
        np.save(member, _places(path)[stays].astype(np.int32))
    return content.getvalue()


def _order_path(path: Path) -> Path:
    return path.with_suffix(".order.npz")


def _order(path: Path) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The part of each row that has not been erased, and its row there."""
    with np.load(_order_path(path), allow_pickle=False) as arrays:
        numbers, steps = arrays["parts"].astype(np.intp), arrays["steps"]
    places, rows = np.empty(len(numbers), np.intp), np.empty(len(numbers), np.intp)
    places[np.argsort(numbers, kind="stable")] = np.cumsum(steps)
    for number, part in enumerate(part_paths(path)):
        own, left = numbers == number, _places(part)
        at = left.searchsorted(places[own])
        rows[own] = np.where(np.append(left.astype(np.intp), -1)[at] == places[own], at, -1)
    return numbers[rows >= 0], rows[rows >= 0]


def _places(path: Path) -> NDArray[Any]:
    with np.load(path, allow_pickle=False) as arrays:
        places: NDArray[Any] = arrays["places"] if "places" in arrays else np.arange(len(arrays["outlier"]))
    return places


def _worth_sharing(paths: list[Path]) -> list[Path]:
    """Of too many parts, the smaller half is written again as one."""
    by_size = sorted(paths, key=lambda path: -path.stat().st_size)
    return by_size if len(paths) < _MOST_PARTS else by_size[: _MOST_PARTS // 2]


def _link(source: Path, target: Path) -> bool:
    try:
        target.hardlink_to(source)
    except OSError:  # the file system has no hard links
        return False
    return True


def _arrays(examples: Examples) -> list[NDArray[Any] | None]:
    return [examples.rows.numbers, examples.outlier, examples.times, examples.keys, examples.label_times]


def _columns(examples: Examples) -> list[object]:
    return [None if each is None else each.shape[1:] for each in (*_arrays(examples), examples.rows.categories)]


def _contents(examples: Examples) -> Iterator[tuple[Any, ...]]:
    """For each row, something that is equal only if all its bits are."""
    arrays = [np.ascontiguousarray(each) for each in _arrays(examples) if each is not None and each.size]
    packed = np.hstack([each.reshape(len(examples), -1).view(np.uint8) for each in arrays])
    numbers = packed.view(f"V{packed.shape[1]}").ravel().tolist()
    return zip(numbers, examples.ids.tolist(), *examples.rows.categories.T.tolist(), strict=True)

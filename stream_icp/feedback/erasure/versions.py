"""Erase rows and profiles from the versions. A file that versions share is rewritten once, and stays shared."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.features.history import without, without_entities
from stream_icp.features.keys import Keys
from stream_icp.feedback.erasure.wanted import Wanted
from stream_icp.store import row_parts
from stream_icp.store.examples import Examples
from stream_icp.store.manifest import amend_file, checksum
from stream_icp.store.version import CARRIED, P_VALUES, PROFILES, ROW_FILES, VersionFolder


def find_rows(folders: list[VersionFolder], wanted: Wanted) -> list[Examples]:
    """The wanted rows of every version."""
    parts = (Examples.load(paths[0]) for paths in _alike(_row_paths(folders)))
    return [found for part in parts if len(found := part.take(wanted.rows(part)))]


def erase_profiles(
    folders: list[VersionFolder], rows: list[Examples], kept: list[tuple[int, float]], wanted: Wanted
) -> None:
    """Only the `rows` and the `kept` events' entities and times say which entries of a profile an id stands for."""
    events = list(kept)
    for part in rows:
        if part.keys is not None and part.times is not None and part.keys.size:
            events += zip(part.keys[:, 0].tolist(), part.times.tolist(), strict=True)
    keys, times = np.array([key for key, _ in events], np.uint64), np.array([time for _, time in events])
    paths = [folder.path / file for folder in folders for file in (PROFILES, CARRIED)]
    _rewrite(list(filter(Path.exists, paths)), partial(_profiles_without, keys, times, wanted))


def erase_rows(folders: list[VersionFolder], wanted: Wanted) -> None:
    for folder in folders:
        rows, p_values = folder.calibration(), np.load(folder.path / P_VALUES)
        was_cut_short = len(p_values) != len(rows)
        if not was_cut_short and (goes := wanted.rows(rows)).any():
            np.save(content := io.BytesIO(), p_values[~goes])
            amend_file(folder.path / P_VALUES, content.getvalue())
    _rewrite(_row_paths(folders), partial(_rows_without, wanted))


def _row_paths(folders: list[VersionFolder]) -> list[Path]:
    sets = [folder.path / file for folder in folders for file in ROW_FILES]
    return [part for path in sets if path.exists() for part in row_parts.part_paths(path)]


def _alike(paths: list[Path]) -> Iterator[list[Path]]:
    """The files, grouped by content."""
    groups: dict[str, list[Path]] = {}
    for path in paths:
        groups.setdefault(checksum(path), []).append(path)
    return iter(groups.values())


def _rewrite(paths: list[Path], new_content: Callable[[Path], bytes | None]) -> None:
    for first, *others in _alike(paths):
        if (content := new_content(first)) is not None:
            amend_file(first, content)
            for path in others:
                amend_file(path, content, same_as=first)


def _rows_without(wanted: Wanted, path: Path) -> bytes | None:
    goes = wanted.rows(part := Examples.load(path))
    return row_parts.content_with(path, part, ~goes) if goes.any() else None


def _profiles_without(keys: Keys, times: Floats, wanted: Wanted, path: Path) -> bytes | None:
    with np.load(path, allow_pickle=False) as stored:
        before = dict(stored)
    for name in {"keys", "carried_keys"} & before.keys():
        wanted.note((), np.intersect1d(before[name], wanted.keys).tolist())
    if (after := without(without_entities(before, wanted.keys), keys, times)) is before:
        return None
    np.savez(content := io.BytesIO(), allow_pickle=False, **after)
    return content.getvalue()

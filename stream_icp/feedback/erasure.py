"""Remove events from every part of a store, by id."""

import io
import json
import re
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.errors import StoreError
from stream_icp.features.history import Arrays, without
from stream_icp.features.keys import Keys
from stream_icp.feedback.events.files import readable, save_frame
from stream_icp.feedback.events.index import remove_indexes
from stream_icp.feedback.events.linked import LINKS
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import PoolUpdate
from stream_icp.store import version as files
from stream_icp.store.disk import remove_drafts, replace_file
from stream_icp.store.examples import Examples
from stream_icp.store.manifest import amend_file, checksum
from stream_icp.store.version import VersionFolder


class Erased(NamedTuple):
    """How many of the ids were found in each part, and the versions that could not be searched."""

    versions: int
    labels: int
    kept_events: int
    dead_letters: int
    damaged: list[int]


class _Letter(msgspec.Struct):
    value_base64: bytes | None = None


def erase(store: Store, ids: Collection[str]) -> Erased:
    """It waits for a running refit. Workers go on, and a run that was cut short can be repeated."""
    store.require()
    with store.making():
        shutil.rmtree(store.path / "versions" / "draft", ignore_errors=True)
        shutil.rmtree(store.path / LINKS, ignore_errors=True)
        in_versions, damaged = _from_versions(store, set(ids))
        with store.labels.locked():
            labels, kept = _from_pool(store, ids), _from_kept(store, ids)
        for folder in (store.path, store.inbox.folder, store.kept.folder, store.kept.new):
            remove_drafts(folder, older_than=60)
        return Erased(in_versions, labels, kept, _from_dead_letters(store, ids), damaged)


def _from_versions(store: Store, ids: set[str]) -> tuple[int, list[int]]:
    """Profiles go first: only the rows say which of their entries to erase."""
    whole, damaged, found = [], [], []
    for number in store.numbers():
        try:
            store.folder(number).verified()
        except StoreError:
            damaged.append(number)
        else:
            whole.append(store.folder(number))
    holding = []
    for folder in whole:
        for file in files.ROW_FILES:
            if (part := folder.examples(file)) is not None and (named := _named(part, ids)).any():
                found.append(part.take(named))
                holding.append((folder, file))
    if any((folder.path / files.PROFILES).exists() for folder in whole):
        keys, times = _entities_and_times(store, ids, found)
        _from_profiles(whole, lambda arrays: without(arrays, keys, times))
    for folder, file in holding:
        _from_file(folder, file, ids)
    return len({each for part in found for each in part.ids.tolist()}), damaged


def _named(part: Examples, ids: set[str]) -> NDArray[np.bool_]:
    return np.fromiter(map(ids.__contains__, part.ids.tolist()), np.bool_, len(part))


def _from_file(folder: VersionFolder, file: str, ids: set[str]) -> None:
    part = Examples.load(folder.path / file)
    stays = ~_named(part, ids)
    if file == files.CALIBRATION and len(p_values := np.load(folder.path / files.P_VALUES)) == len(part):
        np.save(content := io.BytesIO(), p_values[stays])
        amend_file(folder.path, files.P_VALUES, content.getvalue())
    part.take(stays).save(content := io.BytesIO())
    amend_file(folder.path, file, content.getvalue())


def _from_profiles(folders: list[VersionFolder], erased: Callable[[Arrays], Arrays]) -> None:
    for file in (files.PROFILES, files.CARRIED):
        rewritten: dict[str, bytes | None] = {}  # refits share their profiles
        for folder in (folder for folder in folders if (folder.path / file).exists()):
            if (old := checksum(folder.path / file)) not in rewritten:
                rewritten = {old: None}
                if (after := erased(before := folder.arrays(file))) is not before:
                    np.savez(content := io.BytesIO(), allow_pickle=False, **after)
                    rewritten[old] = content.getvalue()
            if replacement := rewritten[old]:
                amend_file(folder.path, file, replacement)


def _entities_and_times(store: Store, ids: Collection[str], found: list[Examples]) -> tuple[Keys, Floats]:
    """Of the events that versions hold, and of the kept ones, which carried profiles may have counted."""
    keys, times = [np.empty(0, np.uint64)], [np.empty(0)]
    for part in found:
        if part.keys is not None and part.times is not None and part.keys.shape[1]:
            keys.append(part.keys[:, 0])
            times.append(part.times)
    with store.labels.locked():
        for file in store.kept.files():
            with readable(file):
                if "key.0" in (scan := pl.scan_parquet(file.path, glob=False)).collect_schema():
                    here = scan.filter(pl.col("id").is_in(list(ids))).select("key.0", "time").collect()
                    keys.append(here["key.0"].to_numpy())
                    times.append(here["time"].to_numpy())
    return np.concatenate(keys), np.concatenate(times)


def _from_pool(store: Store, ids: Collection[str]) -> int:
    PoolUpdate(store).run()  # empties the inbox
    for damaged in store.inbox.folder.glob("*.damaged"):
        damaged.unlink()
    if not store.labels.path.exists():
        return 0
    keys = [f"id:{each}" for each in ids]
    with store.labels.writing() as database:
        for table in ("flags", "scheduled"):
            database.executemany(f"DELETE FROM {table} WHERE key = ?", zip(keys, strict=True))
        count = database.executemany("DELETE FROM labels WHERE key = ?", zip(keys, strict=True)).rowcount
    store.labels.vacuum()
    if (after := (before := store.snapshot.read()).without(keys)) != before:
        store.snapshot.write(after)
    return count


def _from_kept(store: Store, ids: Collection[str]) -> int:
    named, found = pl.col("id").is_in(pl.Series(list(ids), dtype=pl.String).implode()), set()
    for file in store.kept.files() + store.sample.files():
        with readable(file):
            scan = pl.scan_parquet(file.path, glob=False)
            if here := scan.filter(named).select("id").collect().to_series().to_list():
                found.update(here)
                remove_indexes(file)
                save_frame(scan.filter(~named).collect(), file.path)
    return len(found)


def _from_dead_letters(store: Store, ids: Collection[str]) -> int:
    """A dead letter could not be read, so any that mentions an id goes."""
    if not store.dead_letters.exists():
        return 0
    spellings = {
        form for each in ids for form in (each, msgspec.json.encode(each).decode()[1:-1], json.dumps(each)[1:-1])
    }
    mention = re.compile(rf"(?<![\w.-])(?:{'|'.join(map(re.escape, spellings))})(?![\w-]|\.\d*[1-9])")
    lines = store.dead_letters.read_bytes().splitlines(keepends=True)
    stay = [line for line in lines if not mention.search(_message(line))]
    if len(stay) < len(lines):
        replace_file(store.dead_letters, b"".join(stay))
    return len(lines) - len(stay)


def _message(line: bytes) -> str:
    with suppress(msgspec.DecodeError):
        line = msgspec.json.decode(line, type=_Letter).value_base64 or b""
    return line.decode(errors="replace")

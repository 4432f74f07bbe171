"""Remove events by id, or all that a store holds of an entity."""

import json
import re
import shutil
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import msgspec

from stream_icp.errors import StoreError
from stream_icp.feedback.erasure.kept import erase_kept, find_kept
from stream_icp.feedback.erasure.labels import erase_labels, strip_labels
from stream_icp.feedback.erasure.versions import erase_profiles, erase_rows, find_rows
from stream_icp.feedback.erasure.wanted import Wanted, entity_keys
from stream_icp.feedback.results.expired import forget_expired
from stream_icp.feedback.store import Store
from stream_icp.store.disk import remove_drafts, replace_file
from stream_icp.store.examples import own_id
from stream_icp.store.version import VersionFolder


class Erased(NamedTuple):
    """How many events were found in each part, what was found nowhere, and the versions that could not be searched."""

    versions: int
    labels: int
    kept_events: int
    dead_letters: int
    unmatched: list[str]
    damaged: list[int]


class _Letter(msgspec.Struct):
    value_base64: bytes | None = None


def erase(store: Store, ids: Collection[str], entities: Collection[str] = ()) -> Erased:
    """It waits for a running refit. Workers go on, and a run that was cut short can be repeated.

    That is why rows go last: they alone say which labels, profiles and dead letters are an entity's.
    """
    store.require()
    with store.making():
        shutil.rmtree(store.path / "versions" / "draft", ignore_errors=True)
        folders, damaged = _versions(store)
        keys = [entity_keys(folder.manifest().schema, entities) for folder in folders] if entities else []
        wanted = Wanted(set(ids), {key: value for each in keys for key, value in each.items()})
        rows, kept = find_rows(folders, wanted), find_kept(store, wanted)
        in_versions = {name for part in rows for name in part.names()}
        names = in_versions | kept.names
        erase_profiles(folders, rows, kept.events, wanted)
        found_ids = [own_id(name).removeprefix("id:") for name in names if name.startswith("id:")]
        letters = _erase_dead_letters(store, wanted, {*ids, *entities, *found_ids})
        with store.labels.locked():
            if entities:
                strip_labels(store)
            labels = erase_labels(store, wanted, names)
            erase_kept(store, wanted, kept)
            expired = forget_expired(store, {*names, *(f"id:{each}" for each in ids)})
            wanted.note((name.removeprefix("id:") for name in expired), ())
        if rows:
            erase_rows(folders, wanted)
        folders_with_drafts = store.inbox.folder, store.kept.folder, store.kept.new, store.sample.new, store.expired_ids
        for folder in (store.path, *folders_with_drafts):
            remove_drafts(folder, older_than=60)
        for version in folders:
            remove_drafts(version.path, older_than=0)
        unmatched = sorted({*ids, *entities} - wanted.found)
        return Erased(len(in_versions), labels, len(kept.names), letters, unmatched, damaged)


def _versions(store: Store) -> tuple[list[VersionFolder], list[int]]:
    whole, damaged = [], []
    for number, folder in (store.retired() | {number: store.folder(number) for number in store.numbers()}).items():
        try:
            folder.verified()
        except StoreError:
            damaged.append(number)
        else:
            whole.append(folder)
    return whole, damaged


def _erase_dead_letters(store: Store, wanted: Wanted, values: Collection[str]) -> int:
    """A dead letter could not be read, so any that mentions one of these values goes."""
    if not store.dead_letters.exists():
        return 0
    spellings = {
        form: each
        for each in values
        for form in (each, msgspec.json.encode(each).decode()[1:-1], json.dumps(each)[1:-1])
    }
    mention = re.compile(rf"(?<![\w.-])(?:{'|'.join(map(re.escape, spellings))})(?![\w-]|\.\d*[1-9])")
    lines = store.dead_letters.read_bytes().splitlines(keepends=True)
    mentioned = [mention.findall(_message(line)) for line in lines]
    wanted.found.update(spellings[form] for forms in mentioned for form in forms)
    stay = [line for line, forms in zip(lines, mentioned, strict=True) if not forms]
    if len(stay) < len(lines):
        replace_file(store.dead_letters, b"".join(stay))
    return len(lines) - len(stay)


def _message(line: bytes) -> str:
    with suppress(msgspec.DecodeError):
        line = msgspec.json.decode(line, type=_Letter).value_base64 or b""
    return line.decode(errors="replace")

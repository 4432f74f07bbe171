"""Erase labels, flags and reports."""

import sqlite3
from collections.abc import Collection

import msgspec

from stream_icp.feedback.erasure.wanted import Wanted
from stream_icp.feedback.labels.known_events import decode_event
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.labels.stripping import EventStripper
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import PoolUpdate
from stream_icp.store.examples import OF_ENTITY

_TABLES = ("flags", "case_verdicts", "scheduled", "statements", "labels")


def erase_labels(store: Store, wanted: Wanted, names: Collection[str]) -> int:
    """`names` are the keys that labels on the entities' events would have. Return how many labels went."""
    PoolUpdate(store).run()  # empties the inbox
    for damaged in store.inbox.folder.glob("*.damaged"):
        damaged.unlink()
    if not store.labels.path.exists():
        return 0
    keys, count = {*names, *(f"id:{each}" for each in wanted.ids)}, 0
    with store.labels.writing() as database:
        keys |= _with_their_entities(database, wanted.ids)
        if wanted.entities:
            keys |= _of_entities(database, wanted)
        for key in keys:
            *others, labels = (
                database.execute(f"DELETE FROM {table} WHERE key = ?", [key]).rowcount for table in _TABLES
            )
            database.execute("UPDATE flags SET case_key = '' WHERE case_key = ?", [key])
            if labels or any(others):
                wanted.note([key.removeprefix("id:")], ())
            count += labels
    store.labels.vacuum()
    if (after := (before := store.snapshot.read()).without(keys, wanted.entities)) != before:
        store.snapshot.write(after)
    return count


def strip_labels(store: Store) -> None:
    """Drop the fields that the model does not read from whole-event labels, with which earlier releases stored them."""
    if store.labels.path.exists():
        stripper = EventStripper(store.active().manifest().schema)
        with store.labels.writing() as database:
            for key, event in database.execute("SELECT key, event FROM labels WHERE event != ?", [NO_EVENT]).fetchall():
                if (stripped := stripper.strip(event)) != event:
                    database.execute("UPDATE labels SET event = ? WHERE key = ?", [stripped, key])


def _with_their_entities(database: sqlite3.Connection, ids: Collection[str]) -> set[str]:
    """The keys of these ids where entities share them."""
    queries = [f"SELECT key FROM {table} WHERE key > ?1 AND key < ?1 || 'g'" for table in _TABLES]
    return {key for each in ids for query in queries for (key,) in database.execute(query, [f"id:{each}{OF_ENTITY}"])}


def _of_entities(database: sqlite3.Connection, wanted: Wanted) -> set[str]:
    scheduled = (
        msgspec.msgpack.decode(label, type=Label) for (label,) in database.execute("SELECT label FROM scheduled")
    )
    labels = [*database.execute("SELECT key, known FROM labels"), *((label.key, label.known) for label in scheduled)]
    found = set()
    for key, known in labels:
        if known and (keys := wanted.entities.keys() & decode_event(known).keys):
            wanted.note((), keys)
            found.add(key)
    return found

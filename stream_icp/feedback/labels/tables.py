"""The tables of the label pool. This is a stored format: add a migration, never change one."""

import sqlite3
from enum import IntEnum
from typing import Any


class LabelState(IntEnum):
    """What became of a label."""

    READY = 0
    """It can train, or has not been examined yet."""
    EARLY = 1
    """A run on files has it before its delay is over."""
    WAITING = 2
    """Its event has not been found."""
    LAPSED = 3
    """Its event is no longer looked for. It still counts as a report, and as a known outlier."""


# `sequence` rises with every change. `news` marks the changes that call for a refit: an outlier, or a retracted one.
# `known` is a `KnownEvent`, from `source`. `examined` names the schema under which the label was last looked at.
MIGRATIONS = (
    """
    CREATE TABLE IF NOT EXISTS labels (
        sequence INTEGER PRIMARY KEY AUTOINCREMENT,
        key TEXT NOT NULL UNIQUE,
        outlier INTEGER NOT NULL,
        news INTEGER NOT NULL,
        received REAL NOT NULL,
        event BLOB NOT NULL,
        reading BLOB NOT NULL
    )
    """,
    """
    ALTER TABLE labels ADD state INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE labels ADD examined TEXT NOT NULL DEFAULT '';
    ALTER TABLE labels ADD source TEXT NOT NULL DEFAULT '';
    ALTER TABLE labels ADD known BLOB;
    ALTER TABLE labels ADD time REAL;
    ALTER TABLE labels ADD report BLOB;
    CREATE INDEX by_examined ON labels (examined);
    CREATE INDEX by_state ON labels (state, news);
    CREATE INDEX reports ON labels (report) WHERE report IS NOT NULL;
    CREATE TABLE facts (name TEXT PRIMARY KEY, value);
    CREATE TABLE flags (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        key TEXT NOT NULL UNIQUE,
        alpha REAL,
        time REAL,
        unchecked INTEGER NOT NULL DEFAULT 1,
        outlier INTEGER,
        turn INTEGER UNIQUE,
        price_before REAL
    );
    CREATE INDEX unchecked ON flags (time) WHERE unchecked
    """,
)


def fact(database: sqlite3.Connection, name: str, default: Any) -> Any:
    """A value that the pool keeps about itself."""
    row = database.execute("SELECT value FROM facts WHERE name = ?", [name]).fetchone()
    return default if row is None else row[0]


def set_fact(database: sqlite3.Connection, name: str, value: float | str) -> None:
    """Keep a value, without a write if it is there already."""
    if fact(database, name, None) != value:
        database.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", [name, value])


def add_to_fact(database: sqlite3.Connection, name: str, count: int) -> None:
    """Raise a counter."""
    if count:
        set_fact(database, name, fact(database, name, 0) + count)

"""The tables of the label pool. This is a stored format: add a migration, never change one."""

import sqlite3
from enum import IntEnum
from typing import Any


class LabelState(IntEnum):
    """What became of a label."""

    READY = 0
    """It can train, or has not been examined yet."""
    EARLY = 1
    """It came before its time."""
    WAITING = 2
    """Its event has not been found."""
    LAPSED = 3
    """Its event is no longer looked for. It still counts as a report, and as a known outlier."""
    RETIRED = 4
    """A fraud that no longer trains, for lack of room. It too still counts as a report, and as a known outlier."""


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

IS_DUE = f"""
NOT contradicted AND state != {LabelState.EARLY:d}
AND coalesce(label_time <= (SELECT value FROM facts WHERE name = 'due_labels'), 1)
"""
"""The condition for a label whose time had come at the last update of the pool, and that was not refused."""

# What the second release can ignore, so that its workers go on using the pool during a rolling upgrade.
# `price_from` ties a flag to the price that its verdict may move, `fade` is how far that price had faded by then, and
# `in_flood` is read only by the third release. `scheduled` holds labels until their time.
# A `contradicted` label is about another event than the one with its id. A waiting one has a `loose_key`.
ADDITIONS = (
    """
    ALTER TABLE labels ADD label_time REAL;
    ALTER TABLE flags ADD price_from INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE flags ADD in_flood INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE flags ADD fade REAL NOT NULL DEFAULT 1;
    CREATE TABLE scheduled (key TEXT NOT NULL, label_time REAL NOT NULL, label BLOB NOT NULL);
    CREATE INDEX by_label_time ON scheduled (label_time)
    """,
    # With these, no step of a pass reads every label. The first release takes the first counter for the labels'.
    """
    CREATE INDEX training ON labels (outlier, news, sequence, state) WHERE state IN (0, 1);
    CREATE INDEX pending ON labels (sequence, received, news, state) WHERE news AND state = 0;
    CREATE INDEX waiting ON labels (label_time, state) WHERE state = 2;
    CREATE INDEX by_id_alone ON labels (source) WHERE source = 'history';
    CREATE INDEX retired_reports ON labels (time) WHERE state = 4 AND report IS NOT NULL;
    INSERT INTO sqlite_sequence SELECT 'labels', 0 WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence)
    """,
    """
    ALTER TABLE labels ADD contradicted INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE labels ADD loose_key TEXT;
    CREATE INDEX by_loose_key ON labels (loose_key) WHERE loose_key IS NOT NULL;
    UPDATE labels SET examined = '' WHERE state = 2
    """,
    # A flag that joined a case has the key of that case's first flag, under which a verdict on the case is filed too.
    """
    ALTER TABLE flags ADD case_key TEXT;
    CREATE INDEX by_case ON flags (case_key) WHERE case_key IS NOT NULL;
    CREATE TABLE case_verdicts (key TEXT PRIMARY KEY, outlier INTEGER NOT NULL, reading BLOB NOT NULL, label_time REAL)
    """,
    # `statements` is what has been said of each event and case, so that a span of labels can be taken back.
    """
    CREATE TABLE statements (
        number INTEGER PRIMARY KEY,
        key TEXT NOT NULL,
        outlier INTEGER NOT NULL,
        label_time REAL,
        undated INTEGER NOT NULL,
        received REAL NOT NULL
    );
    CREATE INDEX by_key ON statements (key);
    CREATE TRIGGER with_label AFTER DELETE ON labels BEGIN DELETE FROM statements WHERE key = old.key; END;
    CREATE INDEX frauds_by_arrival ON labels (received, time) WHERE outlier;
    ALTER TABLE case_verdicts ADD received REAL;
    CREATE TRIGGER with_case AFTER DELETE ON case_verdicts
        BEGIN DELETE FROM statements WHERE key = 'case:' || old.key; END;
    CREATE TABLE offsets (partition INTEGER PRIMARY KEY, next INTEGER NOT NULL)
    """,
)


def has(database: sqlite3.Connection, name: str) -> bool:
    """Whether the pool has this table or index."""
    return database.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [name]).fetchone() is not None


def set_format(database: sqlite3.Connection, number: int) -> None:
    """Raise the pool's format. Workers of the first release exit when they meet a number above 1."""
    if database.execute("PRAGMA user_version").fetchone()[0] < number:
        database.execute(f"PRAGMA user_version = {number:d}")


def upgrade(database: sqlite3.Connection) -> None:
    """Add what the pool lacks, within a transaction. Earlier releases can ignore it all, so the format stays."""
    if not has(database, "facts"):
        for statement in ";".join(MIGRATIONS).split(";"):
            database.execute(statement)
        set_format(database, 1)
    for script in ADDITIONS[fact(database, "additions", 0) :]:
        for statement in script.split(";\n"):
            database.execute(statement)
        add_to_fact(database, "additions", 1)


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

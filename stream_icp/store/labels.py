"""The pool of labels that have arrived since the history was read."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from stream_icp.errors import StoreError
from stream_icp.store.disk import FILE_MODE

FORMAT = 1

# `sequence` rises with every change. `news` marks the changes that call for a refit: an outlier, or a retracted one.
_TABLE = """
CREATE TABLE IF NOT EXISTS labels (
    sequence INTEGER PRIMARY KEY AUTOINCREMENT,
    key TEXT NOT NULL UNIQUE,
    outlier INTEGER NOT NULL,
    news INTEGER NOT NULL,
    received REAL NOT NULL,
    event BLOB NOT NULL,
    reading BLOB NOT NULL
)
"""
_PUT = """
INSERT OR REPLACE INTO labels (key, outlier, news, received, event, reading)
SELECT :key, :outlier, :outlier OR EXISTS (SELECT 1 FROM labels WHERE key = :key), :received, :event, :reading
WHERE NOT EXISTS (SELECT 1 FROM labels WHERE key = :key AND outlier = :outlier)
"""
_AMEND = "UPDATE labels SET event = :event, reading = :reading WHERE key = :key AND event != :event"
_EVICT = """
DELETE FROM labels WHERE sequence IN (
    SELECT sequence FROM labels ORDER BY news, sequence LIMIT max(0, (SELECT count(*) FROM labels) - ?)
)
"""


class Label(NamedTuple):
    """What identifies an event, the verdict on it, the event as JSON, and the `ReadOptions` that apply, as JSON."""

    key: str
    outlier: bool
    event: bytes
    reading: bytes = b"{}"


class PendingLabels(NamedTuple):
    """How many changes call for a refit, and when the first of them came."""

    changes: int
    since: float | None


class LabelPool:
    """The last label of each event, in an SQLite file that several workers can write to."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, labels: Iterable[Label], received: float, limit: int) -> None:
        """Store labels durably. Beyond `limit` the oldest go, confirmed inliers before outliers."""
        latest = {label.key: {**label._asdict(), "received": received} for label in labels}
        self.path.touch(FILE_MODE)
        with self._transaction() as database:
            database.execute(_TABLE)
            database.execute(f"PRAGMA user_version = {FORMAT}")
            database.executemany(_PUT, latest.values())
            database.executemany(_AMEND, latest.values())
            database.execute(_EVICT, [limit])

    def sequence(self) -> int:
        """The number of the latest change, or 0."""
        rows = self._query("SELECT seq FROM sqlite_sequence")
        return int(rows[0][0]) if rows else 0

    def pending(self, after: int) -> PendingLabels:
        """The changes after number `after` that call for a refit."""
        rows = self._query("SELECT count(*), min(received) FROM labels WHERE sequence > ? AND news", after)
        return PendingLabels(*rows[0]) if rows else PendingLabels(0, None)

    def labels(self) -> list[Label]:
        """Every label, oldest first."""
        rows = self._query("SELECT key, outlier, event, reading FROM labels ORDER BY sequence")
        return [Label(key, bool(outlier), *rest) for key, outlier, *rest in rows]

    def _query(self, sql: str, *parameters: int) -> list[sqlite3.Row]:
        if not self.path.exists():
            return []
        with self._transaction() as database:
            written = database.execute("PRAGMA user_version").fetchone()[0]
            return database.execute(sql, parameters).fetchall() if written else []

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=30, isolation_level="IMMEDIATE")) as database, database:
                if database.execute("PRAGMA user_version").fetchone()[0] > FORMAT:
                    raise StoreError(f"The label pool {self.path} was written by a newer stream-icp; upgrade it.")
                yield database
        except sqlite3.Error as error:
            raise StoreError(f"The label pool {self.path} cannot be used: {error}.") from error

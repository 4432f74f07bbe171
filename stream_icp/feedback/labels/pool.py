"""The pool of labels that have arrived since the history was read."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from stream_icp.errors import StoreError
from stream_icp.feedback.labels.tables import MIGRATIONS, has, upgrade
from stream_icp.store.disk import FILE_MODE

FORMAT = len(MIGRATIONS)
LOCK_TIMEOUT = 30.0
NO_EVENT = b"{}"
OLDEST_SQLITE = (3, 26)
"""The oldest that the pool has been tried on."""


class Label(NamedTuple):
    """What identifies an event, the verdict on it, the event as JSON, and the `ReadOptions` that apply, as JSON."""

    key: str
    outlier: bool
    event: bytes
    reading: bytes = b"{}"
    known: bytes | None = None
    """A `KnownEvent`, in place of an event that may hold card numbers or that `review` has named exactly."""
    source: str = ""


class PendingLabels(NamedTuple):
    """How many changes call for a refit, and when the first of them came."""

    changes: int
    since: float | None


class PoolBusyError(StoreError):
    """Another process has the pool open."""


class LabelPool:
    """The SQLite file that holds the last label of each event, so that refits need not read the labels' topic again.

    One process at a time opens it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = FileLock(path.with_suffix(".lock"), mode=FILE_MODE)

    def sequence(self) -> int:
        """The number of the latest change, or 0."""
        rows = self.query("SELECT seq FROM sqlite_sequence WHERE name = 'labels'")
        return int(rows[0][0]) if rows else 0

    def pending(self, after: int, timeout: float = LOCK_TIMEOUT) -> PendingLabels:
        """The changes after number `after` that call for a refit."""
        with self._reading(timeout) as database:
            if database is None:
                return PendingLabels(0, None)
            index = "INDEXED BY pending" if has(database, "pending") else "NOT INDEXED"
            ready = " AND state = 0" if has(database, "facts") else ""
            sql = f"SELECT count(*), min(received) FROM labels {index} WHERE sequence > ? AND news{ready}"
            return PendingLabels(*database.execute(sql, [after]).fetchone())

    def is_of_first_release(self, timeout: float = LOCK_TIMEOUT) -> bool:
        """Whether only the first release has written to the pool."""
        with self._reading(timeout) as database:
            return database is not None and not has(database, "facts")

    def has(self, name: str) -> bool:
        """Whether there is a pool with this table or index. One that only earlier releases have written lacks some."""
        with self._reading(LOCK_TIMEOUT) as database:
            return database is not None and has(database, name)

    def query(self, sql: str, *parameters: object) -> list[Any]:
        """The rows of a query, or none if there is no pool yet."""
        with self._reading(LOCK_TIMEOUT) as database:
            return database.execute(sql, parameters).fetchall() if database else []

    def columns(self) -> list[str]:
        """Those of the labels' table. It has fewer if only earlier releases have opened it, and none before that."""
        return [name for (name,) in self.query("SELECT name FROM pragma_table_info('labels')")]

    def vacuum(self) -> None:
        """Rewrite the file, so that nothing of deleted labels lingers in its free pages."""
        with self.locked(), self._opened(LOCK_TIMEOUT) as (database, _):
            database.execute("VACUUM")

    @contextmanager
    def locked(self, timeout: float = LOCK_TIMEOUT) -> Iterator[None]:
        """Be the only one to change the pool, the snapshot and existing kept events. It may be nested."""
        try:
            held = self._lock.acquire(timeout, poll_interval=0.01)
        except Timeout:
            raise PoolBusyError(f"The label pool {self.path} is locked by another process.") from None
        with held:
            yield

    @contextmanager
    def writing(self, timeout: float = LOCK_TIMEOUT) -> Iterator[sqlite3.Connection]:
        """One transaction, on a pool that has all its tables."""
        with self.locked(timeout):
            if not self.path.exists():
                self.path.touch(FILE_MODE)
            with self._opened(timeout) as (database, _):
                database.execute("PRAGMA secure_delete = ON")
                database.execute("BEGIN IMMEDIATE")
                upgrade(database)
                yield database

    @contextmanager
    def _reading(self, timeout: float) -> Iterator[sqlite3.Connection | None]:
        if not self.path.exists():
            yield None
            return
        with ExitStack() as stack:
            with suppress(OSError):  # a read-only store has no room for the lock, and no writer
                stack.enter_context(self.locked(timeout))
            database, written = stack.enter_context(self._opened(timeout))
            yield database if written else None

    @contextmanager
    def _opened(self, timeout: float) -> Iterator[tuple[sqlite3.Connection, int]]:
        if sqlite3.sqlite_version_info < OLDEST_SQLITE:
            raise StoreError(
                f"The label pool needs SQLite {'.'.join(map(str, OLDEST_SQLITE))} or later, but this Python has "
                f"{sqlite3.sqlite_version}. Use a Python with a newer one, such as that of the image."
            )
        try:
            with closing(sqlite3.connect(self.path, timeout=timeout, isolation_level=None)) as database, database:
                if (written := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
                    raise StoreError(f"The label pool {self.path} was written by a newer stream-icp; upgrade it.")
                yield database, written
        except sqlite3.Error as error:
            kind = PoolBusyError if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_BUSY else StoreError
            raise kind(f"The label pool {self.path} cannot be used: {error}.") from error

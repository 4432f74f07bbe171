"""Where a partition's profiles are held: in memory as far as there is room, and otherwise in a temporary file."""

import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
import numpy as np

from stream_icp.errors import StreamICPError
from stream_icp.features.records import latest_times

_AMONG = "key IN (SELECT value FROM json_each(?))"


class HeldRecords:
    """The record of each entity that a partition has met. Lack of memory makes it slower, but never loses a record.

    So features do not depend on how many partitions a worker holds. A record is in `in_memory` or in the file, never
    in both. The file has no name and ends with the process: the changelog is what lasts.
    """

    def __init__(self) -> None:
        self.in_memory: dict[int, bytes] = {}
        self.on_disk = 0
        self._database: sqlite3.Connection | None = None

    def __len__(self) -> int:
        return len(self.in_memory) + self.on_disk

    def fetch(self, keys: list[int]) -> None:
        """Bring these entities' records into memory, if they have any."""
        if self.on_disk and (absent := set(keys).difference(self.in_memory)):
            self.in_memory.update(self._remove("key, record", _AMONG, msgspec.json.encode(absent).decode()))

    def fit(self, limit: int) -> int:
        """Move the longest silent to the file if more than `limit` are in memory, and return how many were."""
        if len(self.in_memory) <= limit:
            return 0
        keys, latest = np.fromiter(self.in_memory, np.int64), latest_times(self.in_memory.values())
        count = len(keys) - (limit - limit // 20)  # spare room, so that this is not needed at each commit
        oldest = np.argpartition(latest, count - 1)[:count]
        oldest = oldest[np.argsort(keys[oldest])]
        moved = keys[oldest].tolist()
        with self._file() as database:
            rows = zip(moved, latest[oldest].tolist(), map(self.in_memory.pop, moved), strict=True)
            database.executemany("INSERT INTO profiles VALUES (?, ?, ?)", rows)
        self.on_disk += count
        return count

    def forget(self, before: float) -> list[int]:
        """Delete the records of entities that have been silent since `before`, and return their keys."""
        keys: list[int] = np.fromiter(self.in_memory, np.int64)[latest_times(self.in_memory.values()) < before].tolist()
        for key in keys:
            del self.in_memory[key]
        return keys + [key for key, _ in self._remove("key, NULL", "latest < ?", before)] if self.on_disk else keys

    def _remove(self, columns: str, condition: str, value: str | float) -> list[tuple[int, bytes]]:
        with self._file() as database:
            rows = database.execute(f"SELECT {columns} FROM profiles WHERE {condition}", [value]).fetchall()
            if rows:
                database.execute(f"DELETE FROM profiles WHERE {condition}", [value])
        self.on_disk -= len(rows)
        return rows

    @contextmanager
    def _file(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._database is None:
                self._database = sqlite3.connect("", check_same_thread=False)
                weakref.finalize(self, self._database.close)
                self._database.execute("PRAGMA journal_mode = OFF")
                self._database.execute("CREATE TABLE profiles (key INTEGER PRIMARY KEY, latest REAL, record BLOB)")
            with self._database:
                yield self._database
        except sqlite3.OperationalError as error:
            raise StreamICPError(
                f"Profiles beyond max_profiles go to a temporary file, which failed: {error}. Set TMPDIR to a folder "
                "with room, raise max_profiles, or add workers."
            ) from error

"""The price and the pool's reports, in one file that every worker reads in place of the pool.

Each report says from which snapshot to which it holds. So the newest file also tells what any earlier snapshot said,
and an open window needs no file of its own.
"""

import hashlib
import math
import struct
from collections.abc import Collection
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StoreError
from stream_icp.feedback.labels.known_events import KnownEvent
from stream_icp.store.disk import replace_file
from stream_icp.store.examples import Examples

Frauds = tuple[NDArray[np.float64], NDArray[np.uint64]]
MOST_ENDED = 100_000
_HEAD = struct.Struct("<8sQ?d")


class Snapshot(msgspec.Struct, frozen=True):
    """What workers need of the pool, numbered so that a window can name the one it used. Stored as MessagePack."""

    number: int = 0
    price: float = 1.0
    reports: list[bytes] = []
    since: list[int] = []
    ended: list[tuple[int, int, bytes]] = []
    """Reports that were retracted or evicted: the first snapshot without each, and the first with it."""
    oldest: int = 0
    """Earlier snapshots can no longer be told."""
    erased: int = 0
    """How many reports were taken out of every snapshot."""

    def followed_by(self, number: int, price: float, reports: list[bytes]) -> "Snapshot":
        """The next snapshot."""
        since, now = dict(zip(self.reports, self.since, strict=True)), set(reports)
        ended = [*self.ended, *((number, first, report) for report, first in since.items() if report not in now)]
        forgotten = [until for until, _, _ in ended[:-MOST_ENDED]]
        oldest = max([self.oldest, *forgotten]) if self.number else number
        firsts = [since.get(report, number) for report in reports]
        return Snapshot(number, price, reports, firsts, ended[-MOST_ENDED:], oldest, self.erased)

    def without(self, keys: Collection[str]) -> "Snapshot":
        """The snapshot with no trace of the labels under these keys."""
        marks = set(map(mark, keys))
        live = [at for at, report in enumerate(self.reports) if _HEAD.unpack_from(report)[1] not in marks]
        ended = [each for each in self.ended if _HEAD.unpack_from(each[2])[1] not in marks]
        erased = self.erased + len(self.reports) - len(live) + len(self.ended) - len(ended)
        reports, since = [self.reports[at] for at in live], [self.since[at] for at in live]
        return Snapshot(self.number, self.price, reports, since, ended, self.oldest, erased)

    def changes(self) -> list[int]:
        """The numbers of the snapshots whose reports differ from those before, in order."""
        return sorted({0, *self.since, *(number for until, first, _ in self.ended for number in (first, until))})

    def frauds(self, number: int, history: Examples, hashing: str) -> Frauds:
        """History's frauds as the labels of snapshot `number` amend them, in an order that depends on nothing else."""
        assert history.times is not None
        assert history.keys is not None
        reports = [report for report, first in zip(self.reports, self.since, strict=True) if first <= number]
        reports += [report for until, first, report in self.ended if first <= number < until]
        layout = [("hashing", "S8"), ("mark", "<u8"), ("outlier", "?"), ("time", "<f8")]
        pool = np.frombuffer(
            b"".join(report for report in reports if report.startswith(hashing.encode())),
            np.dtype([*layout, ("keys", "<u8", history.keys.shape[1:])]),
        )
        labelled = set(zip(pool["mark"].tolist(), pool["time"].tolist(), strict=True))
        rows = zip(map(mark, history.names()), history.times.tolist(), strict=True)
        unlabelled, confirmed = np.array([row not in labelled for row in rows], np.bool_), pool[pool["outlier"]]
        times = np.concatenate([history.times[unlabelled], confirmed["time"]])
        keys = np.concatenate([history.keys[unlabelled], confirmed["keys"]])
        order = np.lexsort([*keys.T, times])
        return times[order], keys[order]


def mark(key: str) -> int:
    """A label's key in eight bytes. With its time, it tells which row of history the label is about."""
    return int.from_bytes(hashlib.blake2b(key.encode(), digest_size=8).digest())


def pack_report(key: str, outlier: bool, event: KnownEvent) -> bytes | None:
    """A label as a snapshot holds it, if its event has a time and a key."""
    if math.isnan(event.time) or not any(event.keys):
        return None
    head = _HEAD.pack(event.hashing.encode(), mark(key), outlier, event.time)
    return head + struct.pack(f"<{len(event.keys)}Q", *event.keys)


class SnapshotFile:
    """The file that holds the newest snapshot. It is replaced as a whole, so that readers need no lock."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def stamp(self) -> tuple[int, int, int] | None:
        """Something that changes when the file does."""
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size

    def read(self) -> Snapshot:
        try:
            return msgspec.msgpack.decode(self.path.read_bytes(), type=Snapshot)
        except FileNotFoundError:
            return Snapshot()
        except msgspec.DecodeError:
            raise StoreError(f"{self.path} is damaged. `stream-icp refit` writes it again.") from None

    def write(self, snapshot: Snapshot) -> None:
        replace_file(self.path, msgspec.msgpack.encode(snapshot))

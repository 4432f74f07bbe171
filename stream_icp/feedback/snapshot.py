"""The price and the pool's reports, in one file that every worker reads in place of the pool.

Each report says from which snapshot to which it holds. So the newest file also tells what any earlier snapshot said,
and an open window needs no file of its own.
"""

import hashlib
import math
import os
import struct
from collections.abc import Collection
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StoreError
from stream_icp.feedback.labels.known_events import KnownEvent, hashing, short_digest
from stream_icp.feedback.verdicts import Price
from stream_icp.inputs.schema import Schema
from stream_icp.store.disk import replace_file
from stream_icp.store.examples import Examples

Frauds = tuple[NDArray[np.float64], NDArray[np.uint64], NDArray[np.float64]]
"""Each fraud's time, keys and label time."""
MOST_ENDED = 100_000
_PIECE = 10_000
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
    price_from: int = 0
    last_false: float | None = None

    @property
    def verdicts(self) -> Price:
        return Price(self.price, self.price_from, self.last_false)

    def followed_by(self, number: int, price: Price, reports: list[bytes]) -> "Snapshot":
        """The next snapshot."""
        since = np.array(self.since, np.int64)
        places = _places(reports, self.reports)
        firsts = np.append(since, number)[places].tolist()
        is_gone = np.ones(len(since) + 1, np.bool_)
        is_gone[places] = False
        gone = np.flatnonzero(is_gone[:-1]).tolist()
        ended = [*self.ended, *((number, self.since[at], self.reports[at]) for at in gone)]
        forgotten = [until for until, _, _ in ended[:-MOST_ENDED]]
        oldest = max([self.oldest, *forgotten]) if self.number else number
        return Snapshot(number, price.value, reports, firsts, ended[-MOST_ENDED:], oldest, self.erased, *price[1:])

    def without(self, keys: Collection[str], entities: Collection[int] = ()) -> "Snapshot":
        """The snapshot with no trace of the labels under these keys, or of these entities."""
        marks, packed = set(map(mark, keys)), {struct.pack("<Q", entity) for entity in entities}

        def stays(report: bytes) -> bool:
            return report_mark(report) not in marks and report[_HEAD.size : _HEAD.size + 8] not in packed

        live = [at for at, report in enumerate(self.reports) if stays(report)]
        ended = [each for each in self.ended if stays(each[2])]
        erased = self.erased + len(self.reports) - len(live) + len(self.ended) - len(ended)
        reports, since = [self.reports[at] for at in live], [self.since[at] for at in live]
        return msgspec.structs.replace(self, reports=reports, since=since, ended=ended, erased=erased)

    def last_change(self, number: int) -> int:
        """The first snapshot that is known to have the same reports as snapshot `number`."""
        changes = {0, self.oldest, *self.since, *(each for until, first, _ in self.ended for each in (first, until))}
        return max(each for each in changes if each <= number)

    def frauds(self, number: int, history: Examples, schema: Schema) -> Frauds:
        """History's frauds as the labels of snapshot `number` amend them, in an order that depends on nothing else."""
        assert history.times is not None
        assert history.keys is not None
        reports = [report for report, first in zip(self.reports, self.since, strict=True) if first <= number]
        reports += [report for until, first, report in self.ended if first <= number < until]
        columns: list[Any] = [("layout", "S8"), ("mark", "<u8"), ("outlier", "?"), ("time", "<f8")]
        columns.append(("keys", "<u8", history.keys.shape[1:]))
        if counts_by_label_time(schema):
            columns.append(("label_time", "<f8"))
        layout = report_layout(schema).encode()
        pool = np.frombuffer(_joined([report for report in reports if report.startswith(layout)]), np.dtype(columns))

        # A label on a fraud of history retracts it, or else says nothing new.
        in_history = np.flatnonzero(np.isin(pool["time"], history.times))
        suspects = np.flatnonzero(np.isin(history.times, pool["time"][in_history]))
        marks = map(mark, history.take(suspects).names())
        places = dict(zip(zip(marks, history.times[suspects].tolist(), strict=True), suspects.tolist(), strict=True))
        stays, is_news = np.ones(len(history), np.bool_), pool["outlier"].copy()
        for at in in_history.tolist():
            if (place := places.get((int(pool["mark"][at]), float(pool["time"][at])))) is not None:
                stays[place], is_news[at] = is_news[at], False
        known, news = history.take(stays), pool[is_news]

        times = np.concatenate([history.times[stays], news["time"]])
        keys = np.concatenate([history.keys[stays], news["keys"]])
        label_times = np.full(len(times), np.nan)
        if counts_by_label_time(schema):
            label_times[len(known) :] = news["label_time"]
            if known.label_times is not None:
                label_times[: len(known)] = known.label_times
        order = np.lexsort([*keys.T, times])
        return times[order], keys[order], label_times[order]


def _joined(reports: list[bytes]) -> bytes:
    """A piece at a time, so that the stream's thread can run in between."""
    return b"".join([b"".join(reports[start : start + _PIECE]) for start in range(0, len(reports), _PIECE)])


def _places(reports: list[bytes], among: list[bytes]) -> NDArray[np.intp]:
    """Where each report is among others, or -1."""
    if not reports or not among:
        return np.full(len(reports), -1)
    wanted, known = np.array(reports, np.bytes_), np.array(among, np.bytes_)
    order = np.argsort(known, kind="stable")
    nearest = order[np.minimum(known[order].searchsorted(wanted), len(known) - 1)]
    return np.where(known[nearest] == wanted, nearest, -1)


def mark(key: str) -> int:
    """A label's key in eight bytes. With its time, it tells which row of history the label is about."""
    return int.from_bytes(hashlib.blake2b(key.encode(), digest_size=8).digest())


def report_mark(report: bytes) -> int:
    """The `mark` of the label that a report is from."""
    return int(_HEAD.unpack_from(report)[1])


def counts_by_label_time(schema: Schema) -> bool:
    """Whether each fraud counts from its own label time, rather than after the one label delay."""
    return schema.entities is not None and bool(schema.entities.delays)


def report_layout(schema: Schema) -> str:
    """The eight characters that begin a report which a model of this schema can read."""
    return short_digest([hashing(schema), "label time"]) if counts_by_label_time(schema) else hashing(schema)


def pack_report(schema: Schema, key: str, outlier: bool, event: KnownEvent, label_time: float | None) -> bytes | None:
    """A label as a snapshot holds it, if its event has a time and a key."""
    if math.isnan(event.time) or not any(event.keys):
        return None
    layout, tail = event.hashing, b""
    if counts_by_label_time(schema) and layout == hashing(schema):
        layout, tail = report_layout(schema), struct.pack("<d", math.nan if label_time is None else label_time)
    head = _HEAD.pack(layout.encode(), mark(key), outlier, event.time)
    return head + struct.pack(f"<{len(event.keys)}Q", *event.keys) + tail


class SnapshotFile:
    """The file that holds the newest snapshot. It is replaced as a whole, so that readers need no lock."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def stamp(self) -> tuple[int, int, int] | None:
        """Something that changes when the file does. NFS may answer `stat` from its cache, but not `open`."""
        try:
            with self.path.open("rb") as file:
                status = os.fstat(file.fileno())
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

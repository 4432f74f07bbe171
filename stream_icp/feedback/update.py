"""Bring the pool up to date with the inbox and the kept events, and publish what workers need of it."""

import math
import sqlite3
import time
from binascii import unhexlify
from typing import NamedTuple

import numpy as np

from stream_icp.errors import StoreError
from stream_icp.features.reports import report_measures
from stream_icp.feedback import verdicts
from stream_icp.feedback.clocks import Due
from stream_icp.feedback.labels.cases import forget_case_verdicts, label_new_flags, labels_of_cases
from stream_icp.feedback.labels.comparison import Comparison
from stream_icp.feedback.labels.entries import KEPT
from stream_icp.feedback.labels.filing import admitted, bound_labels, file_labels, file_scheduled
from stream_icp.feedback.labels.join import LabelJoin
from stream_icp.feedback.labels.pool import FORMAT, LOCK_TIMEOUT
from stream_icp.feedback.labels.stored_rows import StoredRows
from stream_icp.feedback.labels.surge import Surge, find_surge
from stream_icp.feedback.labels.tables import LabelState, add_to_fact, fact, set_fact, set_format
from stream_icp.feedback.snapshot import Snapshot
from stream_icp.feedback.store import Store
from stream_icp.inputs.schema import Entities

WAIT_SECONDS = 7 * 86_400
"""How long a label's event is looked for."""

RETIRED_SECONDS = 120 * 86_400
"""How long a fraud that no longer trains is remembered at least. No report looks further back."""

_LATE_SECONDS = 7 * 86_400
"""An event may be this far behind the stream and still meet every report."""

CONTRADICTED = (
    "Labels that are refused, since their other fields contradict the event that has their id: %d. If that id is the "
    "dispute's own, name the event's with --label-id. That option also has those fields passed over."
)

STALE = "Labels that change nothing, since their events have another verdict with a later label time: %d"

_COUNTERS = ("true_flags", "false_flags", "true_cases", "false_cases", "given_up", "forgotten", "contradicted", "stale")
_NEXT_DUE = f"""
SELECT min(label_time), min(CASE WHEN label_time IS NULL THEN time END) FROM (
    SELECT label_time, time FROM labels WHERE state = {LabelState.EARLY:d}
    UNION ALL SELECT label_time, flags.time FROM flags INDEXED BY unchecked JOIN labels USING (key) WHERE unchecked
    UNION ALL SELECT min(label_time), NULL FROM scheduled
)
"""


class PoolStatus(NamedTuple):
    """The pool's state, and what has happened in it since a worker last asked."""

    waiting: int = 0
    """How many labels whose time has come lack their event."""
    next_due: Due = Due()
    """When the first of the labels that came early takes effect."""
    true_flags: int = 0
    false_flags: int = 0
    true_cases: int = 0
    false_cases: int = 0
    given_up: int = 0
    forgotten: int = 0
    contradicted: int = 0
    stale: int = 0
    newly_contradicted: int = 0
    newly_stale: int = 0
    """Of those two, the ones of this pass."""
    surge: Surge | None = None


class PoolUpdate:
    """The one way in which the pool changes: it takes the inbox, joins labels, counts verdicts and writes the snapshot.

    Every step can be done twice, so a crash anywhere loses nothing and counts nothing again.
    """

    def __init__(self, store: Store, timeout: float = LOCK_TIMEOUT) -> None:
        self._store, self._timeout = store, timeout
        self._stored: StoredRows | None = None
        self._published: tuple[int, object] | None = None

    def run(
        self,
        due: Due | None = None,
        now: float | None = None,
        limit: int | None = None,
        take_counts: bool = False,
        keep_events: float | None = None,
    ) -> PoolStatus:
        """One pass. Labels that are not `due` stay without effect. Without `due` and `now`, the last pass's stand.

        Labels that have waited too long are given up if `now` is given, and only `limit` of them train.
        """
        store = self._store
        with store.labels.locked(self._timeout):
            deliveries, new = store.inbox.files(), store.kept.files(new=True)
            if not deliveries and not store.labels.path.exists():
                store.kept.mark_seen(new)
                return PoolStatus()
            with store.labels.writing(self._timeout) as database:
                due, moment = _times(database, due, now)
                price, rows = verdicts.read_price(database), self._rows()
                is_first_pass = not fact(database, "version", "")
                if is_first_pass and rows.manifest.format_version > 1:  # or the first release may share the pool
                    set_format(database, FORMAT)
                read = [store.inbox.read(path) for path in deliveries]
                last_flag = verdicts.last_flag(database)
                for delivery in read:
                    verdicts.note_flags(database, delivery.flags, delivery.flag_contexts, delivery.joined_cases)
                    database.executemany("INSERT OR REPLACE INTO offsets VALUES (?, ?)", delivery.offsets.items())

                before, stale = database.total_changes, fact(database, "stale", 0)
                file_scheduled(database, due.label_time)
                comparison, refused = Comparison(rows.schema, rows.is_known), 0
                label_new_flags(database, last_flag, moment, due.label_time)
                for delivery in read:
                    given = delivery.timed_labels
                    labels = admitted(database, given, comparison)
                    of_cases = labels_of_cases(
                        database, (given[index] for index in delivery.case_labels), delivery.received
                    )
                    file_labels(database, [*of_cases, *labels], delivery.received, due.label_time)
                    refused += len(given) - len(labels)
                verdicts.note_labels(database)
                refused += LabelJoin(database, rows, due).run(store.kept.files(new=False), new)
                add_to_fact(database, "contradicted", refused)
                labels_changed = database.total_changes > before

                verdicts.apply_verdicts(database, due, rows.manifest.learning.price_from, moment)
                before = database.total_changes
                if now is not None:
                    _expire(database, now, max(RETIRED_SECONDS, 2 * (keep_events or 0)))
                if limit is not None and (deliveries or labels_changed):
                    _bound(database, limit)
                    if rows.schema.entities:
                        _drop_old_reports(database, rows.schema.entities)
                if labels_changed or database.total_changes > before or verdicts.read_price(database) != price:
                    add_to_fact(database, "snapshot", 1)
                stale, surge = fact(database, "stale", 0) - stale, self._surge(database, moment, labels_changed)
                status = _status(database, due, take_counts)
                status = status._replace(newly_contradicted=refused, newly_stale=stale, surge=surge)
            for path in deliveries:
                path.unlink(missing_ok=True)
            store.kept.mark_seen(new)
            self.publish()
        return status

    def publish(self) -> None:
        """Write the snapshot if the pool is ahead of it."""
        store = self._store
        with store.labels.writing(self._timeout) as database:
            number, price = fact(database, "snapshot", 0), verdicts.read_price(database)
            if self._published == (number, store.snapshot.stamp()):
                return
            try:
                last = store.snapshot.read()
            except StoreError:
                last = Snapshot()
            if last.number != number:
                number = max(number, last.number + 1)  # a pool that was deleted or restored counts from lower down
                set_fact(database, "snapshot", number)
                store.snapshot.write(last.followed_by(number, price, _reports(database)))
        self._published = number, store.snapshot.stamp()

    def _surge(self, database: sqlite3.Connection, now: float, labels_changed: bool) -> Surge | None:
        """The version from before a surge is kept, for `discard` to go back to."""
        rows, was_in_surge = self._rows(), fact(database, "in_surge", 0)
        if not (rows.schema.entities and (labels_changed or was_in_surge)):
            return None
        if (surge := find_surge(database, now, lambda: rows.frauds_per_day)) and not was_in_surge:
            self._store.keep_for_a_look(rows.manifest.version)
        set_fact(database, "in_surge", surge is not None)
        return surge

    def _rows(self) -> StoredRows:
        folder = self._store.active()
        if self._stored is None or self._stored.folder != folder:
            self._stored = StoredRows(folder, self._stored)
        return self._stored


def why_unmatched(keeps_events: bool, some_expired: bool) -> str:
    """Why a label that is not a whole event may wait."""
    if keeps_events:
        expiry = "their events have expired, or " * some_expired
        return (
            "No kept event or row of history has their id. They are joined if it comes, once its window closes. "
            f"Otherwise {expiry}the events' id is in another field, which --label-id can name."
        )
    return "A label that lacks fields, or whose model has entity features, needs `run --keep-events` to find its event."


def _times(database: sqlite3.Connection, due: Due | None, now: float | None) -> tuple[Due, float]:
    """What is due and what time it is. They are stored, so that a refit sees the pool as its worker does."""
    if due is None:
        due = Due(fact(database, "due_labels", time.time()), fact(database, "due", math.inf))
    if now is None:
        now = float(fact(database, "now", time.time()))
    for name, value in (("due_labels", due.label_time), ("due", due.event_time), ("now", now)):
        set_fact(database, name, value)
    return due, now


def _expire(database: sqlite3.Connection, now: float, retired_seconds: float) -> None:
    overdue = "UPDATE labels SET state = ?, loose_key = NULL WHERE state = ? AND received < ?"
    lapsed = database.execute(overdue, [LabelState.LAPSED, LabelState.WAITING, now - WAIT_SECONDS]).rowcount
    add_to_fact(database, "given_up", lapsed)
    oldest = "SELECT sequence FROM labels WHERE state = ? ORDER BY news, sequence LIMIT 10000"
    database.execute(
        f"DELETE FROM labels WHERE sequence IN ({oldest}) AND received < ?", [LabelState.RETIRED, now - retired_seconds]
    )


def _bound(database: sqlite3.Connection, limit: int) -> None:
    waiting = _waiting(database)
    bound_labels(database, limit)
    add_to_fact(database, "given_up", waiting - _waiting(database))
    verdicts.forget_flags(database, limit)
    forget_case_verdicts(database, limit)


def _drop_old_reports(database: sqlite3.Connection, entities: Entities) -> None:
    """A retired fraud leaves the snapshot once no feature of today's events can look back to it."""
    retired = f"state = {LabelState.RETIRED:d} AND report IS NOT NULL"
    if not database.execute(f"SELECT 1 FROM labels INDEXED BY retired_reports WHERE {retired} LIMIT 1").fetchone():
        return
    ready = f"state = {LabelState.READY:d} AND source = '{KEPT}' AND time IS NOT NULL"
    newest = f"SELECT time FROM (SELECT time, state, source FROM labels ORDER BY sequence DESC LIMIT 200) WHERE {ready}"
    if times := database.execute(newest).fetchall():
        stream_has_passed = float(np.quantile(times, 0.5, method="lower"))  # whatever a few absurd times say
        reach = max(span for _, span in report_measures(entities)) + entities.label_delay + _LATE_SECONDS
        drop = f"UPDATE labels INDEXED BY retired_reports SET report = NULL WHERE {retired} AND time < ?"
        database.execute(drop, [stream_has_passed - reach])


def _reports(database: sqlite3.Connection) -> list[bytes]:
    """All reports, in order. They come joined, since for each row this thread would wait its turn to run Python.

    SQLite joins only text, which may end at a zero byte, so they come in hexadecimal.
    """
    reported = "FROM labels INDEXED BY reports WHERE report IS NOT NULL"
    joined = f"SELECT CAST(group_concat(hex(report), '') AS BLOB) {reported} AND length(report) = ?"
    reports: list[bytes] = []
    for (length,) in database.execute(f"SELECT DISTINCT length(report) {reported}").fetchall():
        [(digits,)] = database.execute(joined, [length])
        reports += np.frombuffer(unhexlify(digits), f"V{length}").tolist()
    return sorted(reports)


def _waiting(database: sqlite3.Connection, label_time: float = math.inf) -> int:
    waiting = f"labels INDEXED BY waiting WHERE state = {LabelState.WAITING:d}"
    sql = f"SELECT count(*) FROM {waiting} AND NOT contradicted AND coalesce(label_time <= ?, 1)"
    return int(database.execute(sql, [label_time]).fetchone()[0])


def _status(database: sqlite3.Connection, due: Due, take_counts: bool) -> PoolStatus:
    counts = [fact(database, name, 0) for name in _COUNTERS]
    for name, count in zip(_COUNTERS, counts, strict=True):
        add_to_fact(database, name, -count * take_counts)
    next_due = Due(*(math.inf if each is None else each for each in database.execute(_NEXT_DUE).fetchone()))
    return PoolStatus(_waiting(database, due.label_time), next_due, *counts)

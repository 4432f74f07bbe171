"""Bring the pool up to date with the inbox and the kept events, and publish what workers need of it."""

import math
import sqlite3
from typing import NamedTuple

from stream_icp.errors import StoreError
from stream_icp.feedback import verdicts
from stream_icp.feedback.labels.join import LabelJoin
from stream_icp.feedback.labels.pool import LOCK_TIMEOUT, evict, put_labels
from stream_icp.feedback.labels.stored_rows import StoredRows
from stream_icp.feedback.labels.tables import LabelState, add_to_fact, fact, set_fact
from stream_icp.feedback.snapshot import Snapshot
from stream_icp.feedback.store import Store

WAIT_SECONDS = 7 * 86_400
"""How long a label's event is looked for."""

_COUNTERS = ("true_flags", "false_flags", "given_up")
_NEXT_DUE = """
SELECT min(time) FROM (
    SELECT time FROM labels WHERE state = ?
    UNION ALL SELECT min(time) FROM flags WHERE unchecked AND EXISTS (SELECT 1 FROM labels WHERE key = flags.key)
)
"""


class PoolStatus(NamedTuple):
    """The pool's state, and what has happened in it since a worker last asked."""

    waiting: int = 0
    next_due: float = math.inf
    """The earliest event time at which a label that came early takes effect."""
    true_flags: int = 0
    false_flags: int = 0
    given_up: int = 0


class PoolUpdate:
    """The one way in which the pool changes: it takes the inbox, joins labels, counts verdicts and writes the snapshot.

    Every step can be done twice, so a crash anywhere loses nothing and counts nothing again.
    """

    def __init__(self, store: Store, timeout: float = LOCK_TIMEOUT) -> None:
        self._store, self._timeout = store, timeout
        self._stored: StoredRows | None = None
        self._published: tuple[int, object] | None = None

    def run(
        self, due: float | None = None, now: float | None = None, limit: int | None = None, take_counts: bool = False
    ) -> PoolStatus:
        """One pass. Labels of events later than `due` stay without effect; `None` keeps the last pass's value.

        Labels that have waited too long are given up if `now` is given, and those beyond `limit` go.
        """
        store = self._store
        with store.labels.locked(self._timeout):
            deliveries, new = store.inbox.files(), store.kept.files(new=True)
            if not deliveries and not store.labels.path.exists():
                store.kept.mark_seen(new)
                return PoolStatus()
            with store.labels.writing(self._timeout) as database:
                due = fact(database, "due", math.inf) if due is None else due
                set_fact(database, "due", due)
                labels_changed = 0
                for path in deliveries:
                    delivery = store.inbox.read(path)
                    verdicts.note_flags(database, delivery.flags)
                    before = database.total_changes
                    put_labels(database, delivery.labels, delivery.received)
                    labels_changed += database.total_changes - before
                verdicts.note_labels(database)
                before = database.total_changes
                LabelJoin(database, self._rows(), due).run(store.kept.files(new=False), new)
                labels_changed += database.total_changes - before
                price_moved = verdicts.apply_verdicts(database, due)
                before = database.total_changes
                _bound(database, now, limit if deliveries or labels_changed else None)
                if labels_changed or price_moved or database.total_changes > before:
                    add_to_fact(database, "snapshot", 1)
                status = _summary(database, take_counts)
            for path in deliveries:
                path.unlink(missing_ok=True)
            store.kept.mark_seen(new)
            self.publish()
        return status

    def publish(self) -> None:
        """Write the snapshot if the pool is ahead of it."""
        store = self._store
        with store.labels.writing(self._timeout) as database:
            number, price = fact(database, "snapshot", 0), fact(database, "price", 1.0)
            if self._published == (number, store.snapshot.stamp()):
                return
            try:
                last = store.snapshot.read()
            except StoreError:
                last = Snapshot()
            if last.number != number:
                rows = database.execute("SELECT report FROM labels WHERE report IS NOT NULL ORDER BY report")
                number = max(number, last.number + 1)  # a pool that was deleted or restored counts from lower down
                set_fact(database, "snapshot", number)
                store.snapshot.write(last.followed_by(number, price, [report for (report,) in rows]))
        self._published = number, store.snapshot.stamp()

    def _rows(self) -> StoredRows:
        folder = self._store.active()
        if self._stored is None or self._stored.folder != folder:
            self._stored = StoredRows(folder)
        return self._stored


def why_unmatched(keeps_events: bool) -> str:
    """Why a label that is not a whole event may wait."""
    if keeps_events:
        return "They are joined once the event's window closes; if they stay, it has expired or has another id."
    return "A label that lacks fields, or whose model has entity features, needs `run --keep-events` to find its event."


def _bound(database: sqlite3.Connection, now: float | None, limit: int | None) -> None:
    if now is not None:
        overdue = "UPDATE labels SET state = ? WHERE state = ? AND received < ?"
        lapsed = database.execute(overdue, [LabelState.LAPSED, LabelState.WAITING, now - WAIT_SECONDS]).rowcount
        add_to_fact(database, "given_up", lapsed)
    if limit is not None:
        waiting = _waiting(database)
        evict(database, limit)
        add_to_fact(database, "given_up", waiting - _waiting(database))
        verdicts.forget_flags(database, limit)


def _waiting(database: sqlite3.Connection) -> int:
    return int(database.execute("SELECT count(*) FROM labels WHERE state = ?", [LabelState.WAITING]).fetchone()[0])


def _summary(database: sqlite3.Connection, take_counts: bool) -> PoolStatus:
    counts = [fact(database, name, 0) for name in _COUNTERS]
    for name, count in zip(_COUNTERS, counts, strict=True):
        add_to_fact(database, name, -count * take_counts)
    next_due = database.execute(_NEXT_DUE, [LabelState.EARLY]).fetchone()[0]
    return PoolStatus(_waiting(database), math.inf if next_due is None else next_due, *counts)

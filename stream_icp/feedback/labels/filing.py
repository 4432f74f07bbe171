"""How labels enter the pool, and how they leave it when it is full."""

import math
import sqlite3
from collections.abc import Collection, Iterable

import msgspec

from stream_icp.feedback.labels import statements
from stream_icp.feedback.labels.comparison import Agreement, Comparison
from stream_icp.feedback.labels.known_events import decode_event, encode_event
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.labels.statements import TimedLabel
from stream_icp.feedback.labels.tables import LabelState, add_to_fact

_INSERT = """
INSERT INTO labels (key, outlier, news, received, event, reading, label_time)
VALUES (:key, :outlier, :outlier, :received, :event, :reading, :label_time)
"""
_REVERSE = """
INSERT OR REPLACE INTO labels (key, outlier, news, received, event, reading, state, source, known, time, label_time)
SELECT key, :outlier, 1, :received, event, reading, state, source, known, time, :label_time FROM labels WHERE key = :key
"""
_ADVANCE = "UPDATE labels SET label_time = :label_time, examined = '' WHERE key = :key"
_AMEND = "UPDATE labels SET event = :event, reading = :reading, examined = '' WHERE key = :key AND event != :event"
_ATTACH = """
UPDATE labels SET known = :known, source = :source, examined = ''
WHERE key = :key AND :known IS NOT NULL AND (source = '' OR :source != '')
"""
_TRAINING = f"labels INDEXED BY training WHERE state IN ({LabelState.READY:d}, {LabelState.EARLY:d})"
_WITHOUT_EVENT = f"state IN ({LabelState.WAITING:d}, {LabelState.LAPSED:d})"
_INLIERS_SHARE = 0.25
"""Of a full pool, this much stays for confirmed inliers, or each new one would leave at once."""


def file_labels(
    database: sqlite3.Connection, labels: Iterable[TimedLabel], received: float, now: float = math.inf
) -> None:
    """File labels that were `received` together. `now` says which label times have come."""
    for timed in statements.in_order(labels):
        statements.note(database, timed.label.key, timed, received)
        _file(database, timed, received, now)


def admitted(database: sqlite3.Connection, labels: list[TimedLabel], comparison: Comparison) -> list[TimedLabel]:
    """The labels but those that would overturn the verdict on an event which their own fields contradict."""
    joined = "SELECT known FROM labels WHERE key = ? AND outlier != ? AND source != '' AND known IS NOT NULL"

    def is_about_another(label: Label) -> bool:
        if label.known is None or label.source:
            return False
        if (filed := database.execute(joined, [label.key, label.outlier]).fetchone()) is None:
            return False
        said, row = decode_event(label.known), decode_event(filed[0])
        may_be_whole = label.event != NO_EVENT and 3 * len(said.said or ()) >= 2 * len(row.values or ())
        return not may_be_whole and comparison.of(said, row) is Agreement.CONTRADICTS

    return [timed for timed in labels if not is_about_another(timed.label)]


def file_scheduled(database: sqlite3.Connection, now: float) -> None:
    """File the labels whose time has come."""
    due = "FROM scheduled WHERE label_time <= ?"
    for content, label_time in database.execute(f"SELECT label, label_time {due} ORDER BY 2, rowid", [now]).fetchall():
        timed = TimedLabel(msgspec.msgpack.decode(content, type=Label), label_time)
        _file(database, timed, label_time, now, has_waited=True)
    database.execute(f"DELETE {due}", [now])


def rename_labels(database: sqlite3.Connection, names: dict[str, str], now: float) -> None:
    """File some labels again, each under its event's own key. A later label under that key still wins."""
    columns = "sequence, received, label_time, outlier, event, reading, known"
    rows = {key: database.execute(f"SELECT {columns} FROM labels WHERE key = ?", [key]).fetchone() for key in names}
    filed = "SELECT key, sequence FROM labels WHERE key = ?"
    last = dict(row for name in names.values() for row in database.execute(filed, [name]))
    for key, (sequence, received, label_time, *label) in sorted(rows.items(), key=lambda pair: pair[1][0]):
        undated = not statements.is_own_time(database, key, label_time)
        database.execute("UPDATE statements SET key = ? WHERE key = ?", [names[key], key])
        database.execute("DELETE FROM labels WHERE key = ?", [key])
        if (label_time is not None and not undated) or sequence > last.get(names[key], 0):
            _file(database, TimedLabel(Label(names[key], *label), label_time, undated), received, now)


def restore_labels(database: sqlite3.Connection, keys: Collection[str], now: float) -> tuple[list[str], int]:
    """Give events the labels that their statements now make. Return those left without any, and how many changed."""
    is_still_said = "SELECT 1 FROM statements WHERE key = ? AND outlier = ?"
    for number, key, content in database.execute("SELECT rowid, key, label FROM scheduled").fetchall():
        outlier = msgspec.msgpack.decode(content, type=Label).outlier
        if key in keys and not database.execute(is_still_said, [key, outlier]).fetchone():
            database.execute("DELETE FROM scheduled WHERE rowid = ?", [number])
    removed, changed = [], 0
    for key in sorted(keys):
        if (last := statements.standing(database, key, now)) is None:
            database.execute("DELETE FROM labels WHERE key = ?", [key])
            removed.append(key)
        else:
            named = {"key": key, "outlier": last.outlier, "label_time": last.time, "received": last.received}
            differs = "SELECT count(*) FROM labels WHERE key = :key AND outlier != :outlier"
            changed += database.execute(differs, named).fetchone()[0]
            database.execute(_REVERSE, named)
    return removed, changed


def _file(
    database: sqlite3.Connection, timed: TimedLabel, received: float, now: float, has_waited: bool = False
) -> None:
    """A label that names only its event leaves what is known of that event in place."""
    label, label_time, _ = timed
    named = {**label._asdict(), "received": received, "label_time": label_time}
    filed = database.execute("SELECT outlier, label_time FROM labels WHERE key = :key", named).fetchone()
    # A new fraud is filed before its time, so that workers can count it from the very event that follows that time.
    # Anything else would undo what is known, and so must wait.
    is_new_fraud = filed is None and label.outlier
    if timed.own_time is not None and timed.own_time > now and not is_new_fraud:
        database.execute(
            "INSERT INTO scheduled VALUES (?, ?, ?)", [label.key, label_time, msgspec.msgpack.encode(label)]
        )
        return
    if filed is None:
        database.execute(_INSERT, named)
    else:
        outlier, filed_time = filed
        if outlier == label.outlier:
            if label_time is not None and filed_time is not None and label_time < filed_time:
                database.execute(_ADVANCE, named)
        elif (
            statements.is_before(timed.own_time, filed_time)
            and statements.is_own_time(database, label.key, filed_time)
            and (has_waited or filed_time <= now)  # a label that comes now is not older than one dated in the future
        ):
            add_to_fact(database, "stale", 1)
        else:
            database.execute(_REVERSE, named)
        if label.event != NO_EVENT:
            database.execute(_AMEND, named)
    if label.known is not None:
        database.execute(_ATTACH, named)


def bound_labels(database: sqlite3.Connection, limit: int) -> None:
    """Let at most `limit` labels train, and as many wait for their event. A fraud that goes is still known as one."""
    count = f"SELECT count(*) FROM {_TRAINING} AND outlier = ?"
    inliers, frauds = (database.execute(count, [outlier]).fetchone()[0] for outlier in (False, True))
    if (excess := inliers + frauds - limit) > 0:
        inliers_to_go = min(excess, max(0, inliers - int(_INLIERS_SHARE * limit)))
        oldest = f"FROM {_TRAINING} AND outlier = ? ORDER BY news, sequence LIMIT ?"
        database.execute(f"DELETE FROM labels WHERE key IN (SELECT key {oldest})", [False, inliers_to_go])
        for key, known in database.execute(f"SELECT key, known {oldest}", [True, excess - inliers_to_go]).fetchall():
            bare = known and encode_event(msgspec.structs.replace(decode_event(known), values=None))
            retire = "UPDATE labels SET state = ?, known = ?, event = ? WHERE key = ?"
            database.execute(retire, [LabelState.RETIRED, bare, NO_EVENT, key])
        add_to_fact(database, "forgotten", excess)
    (unmatched,) = database.execute(f"SELECT count(*) FROM labels WHERE {_WITHOUT_EVENT}").fetchone()
    if unmatched > limit:
        oldest = f"SELECT sequence FROM labels WHERE {_WITHOUT_EVENT} ORDER BY news, sequence LIMIT ?"
        database.execute(f"DELETE FROM labels WHERE sequence IN ({oldest})", [unmatched - limit])

"""What has been said of each event, and which of it counts: the last label, unless its own time shows it is stale."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from stream_icp.feedback.labels.pool import Label

_DAY = 86_400
_END_OF_A_DATE = 1.5 * _DAY
"""How long after its midnight in UTC a date lasts in the westernmost time zone."""
_FROM_LABELS = """
INSERT INTO statements (key, outlier, label_time, undated, received, repeated)
SELECT key, outlier, label_time, 0, received, received FROM labels
WHERE {} AND NOT EXISTS (SELECT 1 FROM statements WHERE statements.key = labels.key)
"""
_REPEAT = """
UPDATE statements SET repeated = max(repeated, :received), label_time = coalesce(min(label_time, :time), label_time)
WHERE number = (SELECT max(number) FROM statements WHERE key = :key) AND outlier = :outlier
"""
_ADD = """
INSERT INTO statements (key, outlier, label_time, undated, received, repeated)
VALUES (:key, :outlier, :time, :undated, :received, :received)
"""


class TimedLabel(NamedTuple):
    """A label and when it became known, if that counts."""

    label: Label
    time: float | None
    undated: bool = False
    """The label gave no time, and has the stream's."""

    @property
    def own_time(self) -> float | None:
        return None if self.undated else self.time


class Statement(NamedTuple):
    """A verdict on an event, and when it first came."""

    outlier: bool
    time: float | None
    own_time: float | None
    received: float


def is_before(time: float | None, other: float | None) -> bool:
    """Whether two labels' own times show that the first is older. A date alone stands for any moment of its day."""
    if time is None or other is None:
        return False
    return time + _END_OF_A_DATE * (time % _DAY == 0) < other


def in_order(labels: Iterable[TimedLabel]) -> list[TimedLabel]:
    """Each event's labels as they came, but that one goes before those that its own time is before."""
    by_key: dict[str, list[TimedLabel]] = {}
    for each in labels:
        said = by_key.setdefault(each.label.key, [])
        if each.time is None and said and said[-1].time is None:
            said.pop()
        at = len(said)
        while at and is_before(each.own_time, said[at - 1].own_time):
            at -= 1
        said.insert(at, each)
    return [each for said in by_key.values() for each in said]


def note(database: sqlite3.Connection, timed: TimedLabel, received: float) -> None:
    """Remember a label before it is filed. One that repeats the last verdict takes no more room."""
    label, time, undated = timed
    database.execute(_FROM_LABELS.format("key = ?"), [label.key])  # which an earlier release filed
    named = {"key": label.key, "outlier": label.outlier, "time": time, "undated": undated, "received": received}
    if not database.execute(_REPEAT, named).rowcount:
        database.execute(_ADD, named)


def is_own_time(database: sqlite3.Connection, key: str, time: float | None) -> bool:
    """Whether an event's label gave this time itself."""
    undated = "SELECT 1 FROM statements WHERE key = ? AND label_time = ? AND undated"
    return database.execute(undated, [key, time]).fetchone() is None


def made_between(database: sqlite3.Connection, start: float, end: float) -> list[tuple[int, str]]:
    """The number and key of the statements that came in a span. One that was repeated outside it stands."""
    database.execute(_FROM_LABELS.format("1"))
    within = "SELECT number, key FROM statements WHERE received >= ? AND repeated <= ?"
    return database.execute(within, [start, end]).fetchall()


def standing(database: sqlite3.Connection, key: str, now: float) -> Statement | None:
    """The statement that counts for an event, among those whose time has come."""
    said = "SELECT outlier, label_time, iif(undated, NULL, label_time), received FROM statements WHERE key = ?"
    last = None
    for each in map(Statement._make, database.execute(f"{said} ORDER BY number", [key])):
        must_wait = each.own_time is not None and each.own_time > now and (last or not each.outlier)
        is_stale = last and is_before(each.own_time, last.own_time) and not is_before(now, last.own_time)
        if not (must_wait or is_stale):
            last = each
    return last

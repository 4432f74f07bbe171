"""What has been said of each event, and which of it counts: the last label, unless its own time shows it is stale."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from stream_icp.feedback.labels.pool import Label

_DAY = 86_400
_END_OF_A_DATE = 1.5 * _DAY
"""How long after its midnight in UTC a date lasts in the westernmost time zone."""
OF_CASE = "case:"
"""What comes before the key of a case's first flag, in the key of a statement on that case."""
_MOST_REPEATS = 8
"""Of the labels that repeat a verdict, only the latest few are remembered."""
_FROM_LABELS = """
INSERT INTO statements (key, outlier, label_time, undated, received)
SELECT key, outlier, label_time, 0, received FROM labels WHERE {} AND NOT EXISTS (
    SELECT 1 FROM statements AS said WHERE said.key = labels.key AND said.outlier = labels.outlier
    AND (said.received >= labels.received OR said.label_time = labels.label_time)
)
"""
"""For the labels that an earlier release has filed."""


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
    """A verdict on an event, and when it came."""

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


def note(database: sqlite3.Connection, key: str, timed: TimedLabel, received: float) -> None:
    """Remember a label before it is filed."""
    database.execute(_FROM_LABELS.format("key = ?"), [key])
    add = "INSERT INTO statements (key, outlier, label_time, undated, received) VALUES (?, ?, ?, ?, ?)"
    database.execute(add, [key, timed.label.outlier, timed.time, timed.undated, received])
    latest = "SELECT number, outlier FROM statements WHERE key = ? ORDER BY number DESC LIMIT ?"
    numbers, verdicts = zip(*database.execute(latest, [key, _MOST_REPEATS + 2]), strict=True)
    if len(numbers) == _MOST_REPEATS + 2 and len(set(verdicts)) == 1:
        database.execute("DELETE FROM statements WHERE number = ?", [numbers[-2]])


def is_own_time(database: sqlite3.Connection, key: str, time: float | None) -> bool:
    """Whether an event's label gave this time itself."""
    undated = "SELECT 1 FROM statements WHERE key = ? AND label_time = ? AND undated"
    return database.execute(undated, [key, time]).fetchone() is None


def first_between(database: sqlite3.Connection, start: float, end: float) -> float | None:
    """When the first statement of a span came, if there is one."""
    database.execute(_FROM_LABELS.format("1"))
    within = "SELECT min(received) FROM statements WHERE received BETWEEN ? AND ?"
    first: float | None = database.execute(within, [start, end]).fetchone()[0]
    return first


def withdraw(database: sqlite3.Connection, start: float, end: float) -> set[str]:
    """Delete the statements that came in a span, and return their keys."""
    within = "FROM statements WHERE received BETWEEN ? AND ?"
    keys = {key for (key,) in database.execute(f"SELECT key {within}", [start, end])}
    database.execute(f"DELETE {within}", [start, end])
    return keys


def standing(database: sqlite3.Connection, key: str, now: float) -> Statement | None:
    """The statement that counts, as if only those that are left had been filed, and it were `now`."""
    own_time = "CASE WHEN NOT undated THEN label_time END"
    said = f"SELECT outlier, label_time, {own_time}, received FROM statements WHERE key = ?"
    last = None
    for each in map(Statement._make, database.execute(f"{said} ORDER BY number", [key])):
        if each.own_time is not None and each.own_time > now and (last or not each.outlier):
            continue  # it is scheduled
        if last and each.outlier == last.outlier:
            last = each if each.time is not None and last.time is not None and each.time < last.time else last
        elif not (last and is_before(each.own_time, last.own_time) and not is_before(now, last.own_time)):
            last = each
    return last

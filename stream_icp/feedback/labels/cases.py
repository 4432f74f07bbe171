"""A verdict on a case is a label on each of its flags, also on those that the pool learns of later."""

import math
import sqlite3
from collections.abc import Iterable

from stream_icp.feedback.labels import statements
from stream_icp.feedback.labels.filing import file_labels
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.labels.statements import OF_CASE, TimedLabel


def labels_of_cases(database: sqlite3.Connection, verdicts: Iterable[TimedLabel], received: float) -> list[TimedLabel]:
    """Remember some verdicts, each under the key of its case's first flag. Return the labels of the other flags."""
    labels = []
    for timed in verdicts:
        verdict = timed.label
        statements.note(database, OF_CASE + verdict.key, timed._replace(undated=True), received)  # so the last counts
        database.execute(
            "INSERT OR REPLACE INTO case_verdicts (key, outlier, reading, label_time, received) VALUES (?, ?, ?, ?, ?)",
            [verdict.key, verdict.outlier, verdict.reading, timed.time, received],
        )
        joined = database.execute("SELECT key FROM flags WHERE case_key = ? ORDER BY number", [verdict.key])
        labels += [timed._replace(label=Label(key, verdict.outlier, NO_EVENT, verdict.reading)) for (key,) in joined]
    return labels


def label_new_flags(database: sqlite3.Connection, after: int, moment: float, now: float) -> None:
    """Give the flags `after` a number the verdict on the case that they join, unless they have a label of their own.

    Such a label counts as received with that verdict, and is taken back with it.
    """
    found = database.execute(
        """
        SELECT flags.key, verdict.outlier, verdict.reading, verdict.label_time, coalesce(verdict.received, ?)
        FROM flags JOIN case_verdicts AS verdict ON verdict.key = case_key
        WHERE flags.number > ? AND flags.key NOT IN (SELECT key FROM labels) ORDER BY flags.number
        """,
        [moment, after],
    )
    for key, outlier, reading, label_time, received in found.fetchall():
        file_labels(database, [TimedLabel(Label(key, bool(outlier), NO_EVENT, reading), label_time)], received, now)


def restore_case_verdicts(database: sqlite3.Connection, keys: Iterable[str]) -> None:
    """Give the cases under these keys of statements the verdicts that are left."""
    for key in keys:
        first_flag = key.removeprefix(OF_CASE)
        if last := statements.standing(database, key, math.inf):
            restore = "UPDATE case_verdicts SET outlier = ?, label_time = ?, received = ? WHERE key = ?"
            database.execute(restore, [last.outlier, last.time, last.received, first_flag])
        else:
            database.execute("DELETE FROM case_verdicts WHERE key = ?", [first_flag])


def forget_case_verdicts(database: sqlite3.Connection, limit: int) -> None:
    """Keep the newest `limit` of them."""
    oldest = "SELECT rowid FROM case_verdicts ORDER BY rowid DESC LIMIT 1 OFFSET ?"
    database.execute(f"DELETE FROM case_verdicts WHERE rowid <= ({oldest})", [limit])

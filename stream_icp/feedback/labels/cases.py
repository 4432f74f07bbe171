"""A verdict on a case is a label on each of its flags, also on those that the pool learns of later."""

import sqlite3
from collections.abc import Iterable

from stream_icp.feedback.labels.filing import TimedLabel
from stream_icp.feedback.labels.pool import NO_EVENT, Label


def labels_of_cases(database: sqlite3.Connection, verdicts: Iterable[TimedLabel]) -> list[TimedLabel]:
    """Remember some verdicts, each under the key of its case's first flag. Return the labels of the other flags."""
    labels = []
    for verdict, label_time in verdicts:
        database.execute(
            "INSERT OR REPLACE INTO case_verdicts (key, outlier, reading, label_time) VALUES (?, ?, ?, ?)",
            [verdict.key, verdict.outlier, verdict.reading, label_time],
        )
        joined = database.execute("SELECT key FROM flags WHERE case_key = ? ORDER BY number", [verdict.key])
        labels += [(Label(key, verdict.outlier, NO_EVENT, verdict.reading), label_time) for (key,) in joined]
    return labels


def labels_of_new_flags(database: sqlite3.Connection, after: int) -> list[TimedLabel]:
    """For the flags `after` a number that join a case which has a verdict, unless they have a label of their own."""
    found = database.execute(
        """
        SELECT flags.key, verdict.outlier, verdict.reading, verdict.label_time
        FROM flags JOIN case_verdicts AS verdict ON verdict.key = case_key
        WHERE flags.number > ? AND flags.key NOT IN (SELECT key FROM labels) ORDER BY flags.number
        """,
        [after],
    )
    return [(Label(key, bool(outlier), NO_EVENT, reading), label_time) for key, outlier, reading, label_time in found]


def forget_case_verdicts(database: sqlite3.Connection, limit: int) -> None:
    """Keep the newest `limit` of them."""
    oldest = "SELECT rowid FROM case_verdicts ORDER BY rowid DESC LIMIT 1 OFFSET ?"
    database.execute(f"DELETE FROM case_verdicts WHERE rowid <= ({oldest})", [limit])

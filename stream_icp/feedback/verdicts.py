"""Labels on flags, and the price that they set."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from stream_icp.conformal.online import next_price
from stream_icp.feedback.labels.tables import add_to_fact, fact, set_fact

_UNCHECKED = """
SELECT number, flags.outlier, labels.outlier FROM flags INDEXED BY unchecked LEFT JOIN labels USING (key)
WHERE unchecked AND (flags.time IS NULL OR flags.time <= ?) ORDER BY number
"""


class RaisedFlag(NamedTuple):
    """The key that a label on a flag will have, and its event's time."""

    key: str
    alpha: float | None
    """The level under `online`. A verdict on a window's flag is counted, but says nothing about the price."""
    time: float | None


def note_flags(database: sqlite3.Connection, flags: Iterable[RaisedFlag]) -> None:
    """Remember flags. One that is known already stays as it is."""
    database.executemany("INSERT OR IGNORE INTO flags (key, alpha, time) VALUES (?, ?, ?)", flags)


def note_labels(database: sqlite3.Connection) -> None:
    """Have the flags of new and changed labels checked. Call it before those labels are examined."""
    database.execute("UPDATE flags SET unchecked = 1 WHERE key IN (SELECT key FROM labels WHERE examined = '')")


def apply_verdicts(database: sqlite3.Connection, due: float) -> bool:
    """Count each flag's label once, for events up to the time `due`. Return whether the price moved.

    A corrected verdict keeps its turn, so the price is what it would be had the label been right from the start.
    """
    last = database.execute("SELECT coalesce(max(turn), 0) FROM flags").fetchone()[0]
    before = fact(database, "price", 1.0)
    first, price, counts = last + 1, before, [0, 0]
    for number, counted, outlier in database.execute(_UNCHECKED, [due]).fetchall():
        database.execute("UPDATE flags SET unchecked = 0 WHERE number = ?", [number])
        if outlier is None or outlier == counted:
            continue
        if counted is None:
            last, counts[outlier] = last + 1, counts[outlier] + 1
            database.execute("UPDATE flags SET turn = ? WHERE number = ?", [last, number])
        else:
            where = "SELECT turn, price_before FROM flags WHERE number = ?"
            first, price = min((first, price), database.execute(where, [number]).fetchone())
        database.execute("UPDATE flags SET outlier = ? WHERE number = ?", [outlier, number])
    since = "SELECT turn, outlier, alpha FROM flags WHERE turn >= ? ORDER BY turn"
    for turn, outlier, alpha in database.execute(since, [first]).fetchall():
        database.execute("UPDATE flags SET price_before = ? WHERE turn = ?", [price, turn])
        price = price if alpha is None else next_price(price, not outlier, alpha)
    add_to_fact(database, "false_flags", counts[0])
    add_to_fact(database, "true_flags", counts[1])
    if price != before:
        set_fact(database, "price", price)
    return bool(price != before)


def forget_flags(database: sqlite3.Connection, limit: int) -> None:
    """Keep the newest `limit` flags."""
    oldest = "SELECT number FROM flags ORDER BY number DESC LIMIT 1 OFFSET ?"
    database.execute(f"DELETE FROM flags WHERE number <= ({oldest})", [limit])

"""Labels on flags, and what `online` learns from them: the price."""

import math
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from stream_icp.feedback.clocks import Due
from stream_icp.feedback.labels.tables import add_to_fact, fact, set_fact
from stream_icp.policy import fade, next_price

_UNCHECKED = """
SELECT number, flags.outlier, CASE WHEN contradicted THEN NULL ELSE labels.outlier END,
    price_from, case_key IS NULL
FROM flags INDEXED BY unchecked LEFT JOIN labels USING (key)
WHERE unchecked AND (labels.key IS NULL OR coalesce(label_time <= ?, flags.time <= ?, 1)) ORDER BY number
"""


class RaisedFlag(NamedTuple):
    """The key that a label on a flag will have, and its event's time."""

    key: str
    alpha: float | None
    """The level that the flag was raised at, if it promised one. Otherwise a verdict on it leaves the price."""
    time: float | None


class FlagContext(NamedTuple):
    """What a verdict on a flag is evidence about."""

    price_from: int = 0
    """That of the version which raised it."""
    in_flood: bool = False
    """It is not used, but a released leader needs it in what it reads."""


class Price(NamedTuple):
    """What verdicts say of a version's costs. It corrects only the versions whose `price_from` it has."""

    value: float = 1.0
    price_from: int = 0
    last_false: float | None = None
    """When the latest false verdict came. The price fades from then on."""

    def at(self, price_from: int, now: float) -> float:
        """The price for a version, at some time."""
        if price_from != self.price_from:
            return 1.0
        faded = math.pow(self.value, self.exponent(now))
        return faded if faded > 1.001 else 1.0

    def exponent(self, now: float) -> float:
        return 1.0 if self.last_false is None else fade(now - self.last_false)


def read_price(database: sqlite3.Connection) -> Price:
    value, price_from = fact(database, "price", 1.0), fact(database, "price_from", 0)
    return Price(value, price_from, fact(database, "last_false", None))


def note_flags(
    database: sqlite3.Connection,
    flags: Sequence[RaisedFlag],
    contexts: Sequence[FlagContext],
    joined: Mapping[int, str],
) -> None:
    """Remember flags, and by index the case that any of them `joined`. One that is known already stays as it is."""
    in_context = enumerate(zip(flags, contexts or [FlagContext()] * len(flags), strict=True))
    rows = ((*flag, context.price_from, joined.get(index)) for index, (flag, context) in in_context)
    database.executemany(
        "INSERT OR IGNORE INTO flags (key, alpha, time, price_from, case_key) VALUES (?, ?, ?, ?, ?)", rows
    )


def last_flag(database: sqlite3.Connection) -> int:
    """The number of the newest flag."""
    return int(database.execute("SELECT coalesce(max(number), 0) FROM flags").fetchone()[0])


def note_labels(database: sqlite3.Connection) -> None:
    """Have the flags of new and changed labels checked. Call it before those labels are examined."""
    database.execute("UPDATE flags SET unchecked = 1 WHERE key IN (SELECT key FROM labels WHERE examined = '')")


def apply_verdicts(database: sqlite3.Connection, due: Due, price_from: int, now: float) -> None:
    """Count each flag's label once, when it is due. `price_from` is that of the active version.

    A corrected verdict keeps its turn, so the price is what it would be had the label been right from the start.
    """
    if price_from != fact(database, "price_from", 0):
        _start_afresh(database, price_from)
    last_turn = database.execute("SELECT coalesce(max(turn), 0) FROM flags").fetchone()[0]
    first_turn, price = last_turn + 1, read_price(database).value
    if price > 1 and read_price(database).last_false is None:  # an earlier release raised it
        set_fact(database, "last_false", now)
    for number, counted, outlier, its_price_from, opened_case in database.execute(_UNCHECKED, due).fetchall():
        database.execute("UPDATE flags SET unchecked = 0 WHERE number = ?", [number])
        if outlier is None or outlier == counted:
            continue
        database.execute("UPDATE flags SET outlier = ? WHERE number = ?", [outlier, number])
        if counted is not None:
            sql = "SELECT turn, price_before FROM flags WHERE number = ? AND turn IS NOT NULL"
            first_turn, price = min([(first_turn, price), *database.execute(sql, [number])])
            continue
        add_to_fact(database, "true_flags" if outlier else "false_flags", 1)
        add_to_fact(database, "true_cases" if outlier else "false_cases", opened_case)
        if opened_case and its_price_from == price_from:
            last_turn += 1
            exponent = 1.0 if outlier else read_price(database).exponent(now)
            database.execute("UPDATE flags SET turn = ?, fade = ? WHERE number = ?", [last_turn, exponent, number])
            if not outlier:
                set_fact(database, "last_false", now)
    if first_turn <= last_turn:
        _work_out_price(database, first_turn, price)


def withdraw_verdicts(database: sqlite3.Connection, keys: Iterable[str]) -> None:
    """Forget the verdicts on some flags. The price is then what it would be had they never come."""
    turns: list[tuple[int, float]] = []
    for key in keys:
        turns += database.execute("SELECT turn, price_before FROM flags WHERE key = ? AND turn IS NOT NULL", [key])
        database.execute("UPDATE flags SET outlier = NULL, turn = NULL WHERE key = ?", [key])
    if turns:
        _work_out_price(database, *min(turns))


def _start_afresh(database: sqlite3.Connection, price_from: int) -> None:
    database.execute("UPDATE flags SET turn = NULL WHERE turn IS NOT NULL")
    set_fact(database, "price_from", price_from)
    set_fact(database, "price", 1.0)


def _work_out_price(database: sqlite3.Connection, first_turn: int, price: float) -> None:
    """Go through the verdicts from one on, given the price before it."""
    since = "SELECT turn, outlier, alpha, fade FROM flags WHERE turn >= ? ORDER BY turn"
    for turn, outlier, alpha, exponent in database.execute(since, [first_turn]).fetchall():
        database.execute("UPDATE flags SET price_before = ? WHERE turn = ?", [price, turn])
        price **= exponent
        if alpha is not None:
            price = next_price(price, not outlier, alpha)
    set_fact(database, "price", price)


def forget_flags(database: sqlite3.Connection, limit: int) -> None:
    """Keep the newest `limit` flags."""
    oldest = "SELECT number FROM flags ORDER BY number DESC LIMIT 1 OFFSET ?"
    database.execute(f"DELETE FROM flags WHERE number <= ({oldest})", [limit])

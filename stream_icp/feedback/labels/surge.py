"""Notice when far more of one day's events are labelled as fraud than ever are: an attack, or a job gone wrong."""

import math
import sqlite3
import statistics
from collections.abc import Callable
from typing import NamedTuple

from stream_icp import policy
from stream_icp.durations import utc

_DAY = 86_400
_BY_DAY = f"""
SELECT count(*), min(received), max(received) FROM labels INDEXED BY frauds_by_arrival
WHERE outlier AND received {{}} ? AND time IS NOT NULL GROUP BY CAST(time / {_DAY} AS INTEGER)
"""


class Surge(NamedTuple):
    """How many fraud labels name the events of such days, and when the first and the last of them came."""

    frauds: int
    first: float
    last: float

    @property
    def advice(self) -> str:
        return (
            f"A surge of fraud labels: {self.frauds:,} came from {utc(math.floor(self.first))} to "
            f"{utc(math.ceil(self.last))}, over ten times as many as their events' days usually have. They count "
            "against their cards and terminals. If they are a mistake, `stream-icp discard --labels` takes them back."
        )


def find_surge(database: sqlite3.Connection, now: float, frauds_per_day: Callable[[], float]) -> Surge | None:
    """Among the labels of the last 24 hours. `frauds_per_day` gives history's number.

    They count by their events' day, since a month of chargebacks may honestly come in one batch.
    """
    recent = database.execute(_BY_DAY.format(">"), [now - _DAY]).fetchall()
    if not (
        days := [day for day in recent if policy.is_surge(day[0], 0) and policy.is_surge(day[0], frauds_per_day())]
    ):
        return None
    earlier = [count for count, _, _ in database.execute(_BY_DAY.format("<="), [now - _DAY])]
    if len(earlier) >= 7:  # the stream may be much busier than history was
        days = [day for day in days if policy.is_surge(day[0], statistics.median(earlier))]
    if not days:
        return None
    counts, firsts, lasts = zip(*days, strict=True)
    return Surge(sum(counts), min(firsts), max(lasts))

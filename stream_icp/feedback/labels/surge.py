"""Notice when far more of one day's events are labelled as fraud than ever are: an attack, or a job gone wrong."""

import json
import math
import sqlite3
import statistics
from collections.abc import Callable
from typing import NamedTuple

from stream_icp import policy
from stream_icp.durations import utc

_DAY = 86_400
_BUSY_MINUTE = 10
_FRAUDS = "labels INDEXED BY frauds_by_arrival WHERE outlier AND time IS NOT NULL"
_BY_DAY = f"SELECT CAST(time / {_DAY} AS INTEGER), count(*) FROM {_FRAUDS} AND received {{}} ? GROUP BY 1"
_BY_MINUTE = f"""
SELECT count(*), min(received), max(received) FROM statements WHERE outlier AND received > :since AND key IN (
    SELECT key FROM {_FRAUDS} AND received > :since
    AND CAST(time / {_DAY} AS INTEGER) IN (SELECT value FROM json_each(:days))
) GROUP BY CAST(received / 60 AS INTEGER)
"""


class Surge(NamedTuple):
    """How many fraud labels name the events of such days, and from when to when most of them came."""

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
    since = now - _DAY
    recent = database.execute(_BY_DAY.format(">"), [since]).fetchall()
    days = {day: count for day, count in recent if policy.is_surge(count, 0)}  # so that history is seldom read
    days = {day: count for day, count in days.items() if policy.is_surge(count, frauds_per_day())}
    earlier = [count for _, count in database.execute(_BY_DAY.format("<="), [since])] if days else []
    if len(earlier) >= 7:  # the stream may be much busier than history was
        days = {day: count for day, count in days.items() if policy.is_surge(count, statistics.median(earlier))}
    if not days:
        return None
    minutes = database.execute(_BY_MINUTE, {"since": since, "days": json.dumps(list(days))}).fetchall()
    busy = [minute for minute in minutes if minute[0] >= _BUSY_MINUTE]  # the others are the usual trickle
    _, firsts, lasts = zip(*(busy or minutes or [(0, since, now)]), strict=True)
    return Surge(sum(days.values()), min(firsts), max(lasts))

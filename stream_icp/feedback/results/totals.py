"""Add up outcomes by week. A backtest, the kept events and the expired ones all give the same totals.

*Outcomes* are a frame with a row for each screened event, and the columns of `OUTCOMES`. *Totals* have a row for each
week, version and lot. A *lot* is a random share of the entities, so that an interval can resample entities, with all
their weeks, from totals that name none of them.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import polars as pl

DAY, WEEK = 86_400, 7 * 86_400
FIRST_MONDAY = 4 * DAY
WEEK_OF = ((pl.col("time") - FIRST_MONDAY) // WEEK).cast(pl.Int64, strict=False).fill_null(0)
LOTS = 1024
_SHORTEST_FOR_A_PACE = 0.25
"""In days. A shorter stretch does not tell how many cases a day there are."""
_STRAY_SHARE = 0.05

OUTCOMES = pl.Schema(
    {
        "time": pl.Float64,
        "version": pl.Int64,
        "entity": pl.UInt64,  # its hash; an event without one has a hash of its own
        "amount": pl.Float64,  # without its sign, and null if unknown
        "p_value": pl.Float64,
        "flagged": pl.Boolean,
        "opens_case": pl.Boolean,
        "blocked": pl.Boolean,
        "fraud": pl.Boolean,
        "case_verdict": pl.Boolean,  # true if any flag of its case is fraud, else false if any is labelled honest
        "expected_false": pl.Float64,  # its share of its window's forecast of false cases; null if none was kept
    }
)

_FRAUD, _OPENS = pl.col("fraud"), pl.col("opens_case")
_CAUGHT, _CONFIRMED = _FRAUD & pl.col("flagged"), _OPENS & pl.col("case_verdict").fill_null(False)
SUMS = {
    "events": pl.len(),
    "flags": pl.col("flagged").sum(),
    "frauds": _FRAUD.sum(),
    "caught": _CAUGHT.sum(),
    "fraud_money": (pl.col("amount") * _FRAUD).sum(),
    "caught_money": (pl.col("amount") * _CAUGHT).sum(),
    "with_amount": pl.col("amount").count(),
    "frauds_without_amount": (_FRAUD & pl.col("amount").is_null()).sum(),
    "cases": _OPENS.sum(),
    "confirmed": _CONFIRMED.sum(),
    "cleared": (_OPENS & ~pl.col("case_verdict").fill_null(True)).sum(),
    "blocks": (_OPENS & pl.col("blocked")).sum(),
    "confirmed_blocks": (_CONFIRMED & pl.col("blocked")).sum(),
    "expected_false": pl.col("expected_false").sum(),
    "without_forecast": pl.col("expected_false").null_count(),
}
_WEEKDAY = (pl.col("time") - FIRST_MONDAY) % WEEK // DAY
_ON_DAYS = {f"events_on_day_{day}": _WEEKDAY.eq(day).sum() for day in range(7)}
_KEYS = "week", "version", "lot"
_SPAN = pl.col("first").min(), pl.col("last").max()


class Figures(NamedTuple):
    """How some events were screened. A share with nothing to divide by is `None`."""

    events: int
    flags: int
    frauds: int
    caught: int
    fraud_money: float
    caught_money: float
    with_amount: int
    frauds_without_amount: int
    cases: int
    confirmed: int
    """The cases with a flag that is labelled fraud. All others count as false."""
    cleared: int
    """The false cases with a flag that is labelled honest."""
    blocks: int
    """The cases that a block opened."""
    confirmed_blocks: int
    expected_false: float
    without_forecast: int
    expired_early: int
    """The events that were deleted before their labels had had time to come."""

    @classmethod
    def of(cls, totals: pl.DataFrame) -> Self:
        sums = totals.select(cls._fields).sum().row(0)
        return cls(*(kind(value) for kind, value in zip(cls.__annotations__.values(), sums, strict=True)))

    def worth_caught(self, in_money: bool) -> float:
        return self.caught_money if in_money else self.caught

    @property
    def false_cases(self) -> int:
        return self.cases - self.confirmed

    @property
    def missed_money(self) -> float:
        return max(self.fraud_money - self.caught_money, 0.0)

    @property
    def recall(self) -> float | None:
        return self.caught / self.frauds if self.frauds else None

    @property
    def money_share(self) -> float | None:
        return self.caught_money / self.fraud_money if self.fraud_money else None

    @property
    def false_share(self) -> float | None:
        """Of cases."""
        return self.false_cases / self.cases if self.cases else None

    @property
    def forecast_share(self) -> float | None:
        """The false share of cases that the calibration set forecast, unless an earlier release kept some events."""
        return min(self.expected_false / self.cases, 1.0) if self.cases and not self.without_forecast else None


def add_up(outcomes: pl.DataFrame) -> pl.DataFrame:
    """The totals of some outcomes. Only frauds and cases are resampled, so all other events share one lot."""
    lot = pl.when(_FRAUD | _OPENS).then(pl.col("entity") % LOTS).otherwise(0).cast(pl.Int64)
    sums = {name: each.cast(pl.Float64) for name, each in (_ON_DAYS | SUMS).items()}
    span = {"first": pl.col("time").min(), "last": pl.col("time").max()}
    totals = outcomes.group_by(WEEK_OF.alias("week"), "version", lot.alias("lot")).agg(**sums, **span)
    return totals.select(*_KEYS, *sums, pl.lit(0.0).alias("expired_early"), *span).sort(_KEYS)


def added(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Several totals as one."""
    together = pl.concat([add_up(OUTCOMES.to_frame()), *parts]).group_by(_KEYS)
    return together.agg(pl.col(*_ON_DAYS, *Figures._fields).sum(), *_SPAN).sort(_KEYS)


def days_by_week(totals: pl.DataFrame) -> dict[int, float]:
    """How many days of each week were screened. Weeks without events, and the time next to them, do not count.

    A few events may be late, or have absurd times. So a day with far fewer than the average counts as having none.
    """
    weeks = totals.group_by("week").agg(pl.col(*_ON_DAYS).sum(), *_SPAN).drop_nulls().sort("week")
    events = weeks.select(*_ON_DAYS).to_numpy()
    is_busy = events > _STRAY_SHARE * events.sum() / max(np.count_nonzero(events), 1)
    days, busy_weeks = dict.fromkeys(weeks["week"], 0.0), set(weeks["week"].filter(is_busy.any(axis=1)))
    for (week, first, last), of_week in zip(weeks.select("week", "first", "last").rows(), is_busy, strict=True):
        if week in busy_weeks:
            monday, busy_days = FIRST_MONDAY + week * WEEK, np.flatnonzero(of_week).tolist()
            start = monday if week - 1 in busy_weeks else max(first, monday + busy_days[0] * DAY)
            end = monday + WEEK if week + 1 in busy_weeks else min(last, monday + (busy_days[-1] + 1) * DAY)
            days[week] = (end - start) / DAY
    return days


def a_day(count: float, days: float) -> float | None:
    """A count for each day, if there are enough days to tell."""
    return count / days if days >= _SHORTEST_FOR_A_PACE else None


def first_waiting_week(totals: pl.DataFrame, label_delay: float) -> int:
    """Labels on this week and the later ones may still come, judging by how far the stream has got.

    A week with under a hundredth of the usual events is no sign of that: a few events may have absurd times.
    """
    weeks = totals.group_by("week").agg(pl.col("events").sum(), pl.col("last").max())
    now = weeks.filter(pl.col("events") >= pl.col("events").max() / 100).select(pl.col("last").max()).item() or 0.0
    return int((now - label_delay - FIRST_MONDAY) // WEEK)

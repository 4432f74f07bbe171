"""Results week by week."""

from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

import polars as pl

from stream_icp.feedback.results.totals import FIRST_MONDAY, WEEK, Figures, a_day, days_by_week

_DATES = (6e8, 2.5e11)
"""Smaller times count seconds from some start of their own."""


class Week(NamedTuple):
    name: str
    figures: Figures
    cases_a_day: float | None
    versions: str
    waiting: bool
    """Whether its labels may still come."""
    never_refitted: Figures | None
    """In a replay, what the first version alone would have done."""


def by_week(totals: pl.DataFrame, waiting_from: int | None, never_refitted: pl.DataFrame | None) -> list[Week]:
    """One row for each week that has events, from Monday in UTC, and a last one for all of them."""
    days: Mapping[int, float] = days_by_week(totals)

    def row(name: str, weeks: list[int]) -> Week:
        own, first_version = (
            None if each is None else each.filter(pl.col("week").is_in(weeks)) for each in (totals, never_refitted)
        )
        assert own is not None
        return Week(
            name,
            figures := Figures.of(own),
            a_day(figures.cases, sum(days[week] for week in weeks)),
            runs(own["version"].unique().sort().to_list()),
            waiting_from is not None and weeks[-1] >= waiting_from,
            None if first_version is None else Figures.of(first_version),
        )

    names = {week: date_of(FIRST_MONDAY + week * WEEK) or f"week {week - min(days) + 1}" for week in days}
    return [*(row(name, [week]) for week, name in names.items()), row("all", list(days))] if days else []


def date_of(moment: float, form: str = "%Y-%m-%d") -> str | None:
    return datetime.fromtimestamp(moment, UTC).strftime(form) if _DATES[0] < moment < _DATES[1] else None


def runs(numbers: list[int]) -> str:
    """Rising numbers, with those that follow each other joined.

    >>> runs([1, 2, 3, 5, 7, 8])
    '1-3, 5, 7-8'
    """
    groups = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in groups)

"""What a fraud lead wants to know, worked out alike for a backtest and for a live store."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from stream_icp.evaluation.curve import Curve, TryBudget, draw_curve
from stream_icp.evaluation.hindsight import AMOUNT, Hindsight
from stream_icp.evaluation.intervals import Interval, interval_of
from stream_icp.evaluation.segments import Segments, by_segment
from stream_icp.evaluation.weeks import Week, by_week
from stream_icp.evaluation.wording import Words
from stream_icp.feedback.results.totals import FIRST_MONDAY, WEEK, Figures, a_day, add_up, days_by_week
from stream_icp.inputs.schema import Schema


@dataclass(frozen=True, kw_only=True)
class Results:
    """The headline and the weeks come from the `totals`. The rest needs single `outcomes`, which a store has only
    of the events that it still keeps.
    """

    schema: Schema
    totals: pl.DataFrame
    outcomes: pl.DataFrame
    segment_values: Mapping[str, pl.Series]
    """By column, a value for each of the outcomes."""
    case_seconds: float
    level: float | None
    budget: float | None
    block: float | None = None
    """The level of blocks, which a store does not keep."""
    currency_column: str | None = None
    waiting_from: int | None = None
    """In a store, the first week whose labels may still come."""
    never_refitted: pl.DataFrame | None = None
    """In a replay, the totals of the first version alone."""
    try_budget: TryBudget | None = None
    """Only a backtest can screen its events again."""

    @cached_property
    def words(self) -> Words:
        return Words.of(self.schema)

    @cached_property
    def figures(self) -> Figures:
        return Figures.of(self.totals)

    @property
    def in_money(self) -> bool:
        """Whether results are told in money, rather than in numbers of frauds."""
        return self.figures.with_amount > 0 and (self.figures.fraud_money > 0 or not self.figures.frauds)

    @property
    def unit(self) -> str:
        """What a share caught is a share of."""
        return "money" if self.in_money else f"{self.words.fraud}s"

    @cached_property
    def days(self) -> float:
        return sum(days_by_week(self.totals).values())

    @property
    def cases_a_day(self) -> float | None:
        return a_day(self.figures.cases, self.days)

    def share_caught(self, figures: Figures) -> float | None:
        return figures.money_share if self.in_money else figures.recall

    @cached_property
    def caught_interval(self) -> Interval | None:
        """Of `share_caught`."""
        part, whole = ("caught_money", "fraud_money") if self.in_money else ("caught", "frauds")
        return interval_of(self.totals, pl.col(part), pl.col(whole))

    @cached_property
    def false_interval(self) -> Interval | None:
        return interval_of(self.totals, pl.col("cases") - pl.col("confirmed"), pl.col("cases"))

    @cached_property
    def weeks(self) -> list[Week]:
        return by_week(self.totals, self.waiting_from, self.never_refitted)

    @cached_property
    def settled(self) -> Figures:
        """The weeks whose labels have had time to come."""
        is_settled = True if self.waiting_from is None else pl.col("week") < self.waiting_from
        return Figures.of(self.totals.filter(is_settled))

    def settled_outcomes(self, *columns: str) -> pl.DataFrame:
        is_settled = True if self.waiting_from is None else pl.col("time") < FIRST_MONDAY + self.waiting_from * WEEK
        return self.outcomes.lazy().filter(is_settled).select(columns).collect()

    @property
    def has_all_outcomes(self) -> bool:
        return len(self.outcomes) == self.figures.events

    @cached_property
    def totals_of_outcomes(self) -> pl.DataFrame:
        return self.totals if self.has_all_outcomes else add_up(self.outcomes)

    @cached_property
    def hindsight(self) -> Hindsight:
        return Hindsight(self.outcomes, self.case_seconds)

    @cached_property
    def caught_by_amount(self) -> float:
        """The money in the largest amounts, taken until they make as many cases as the outcomes have."""
        taken = self.hindsight.sweep(AMOUNT).within(Figures.of(self.totals_of_outcomes).cases)
        return float(self.hindsight.worth(in_money=True)[taken.rows].sum())

    @property
    def share_by_amount(self) -> float | None:
        screened = Figures.of(self.totals_of_outcomes)
        has_both = self.in_money and screened.cases and screened.fraud_money
        return self.caught_by_amount / screened.fraud_money if has_both else None

    @property
    def share_never_refitted(self) -> float | None:
        return None if self.never_refitted is None else self.share_caught(Figures.of(self.never_refitted))

    @property
    def reviews_a_day(self) -> float | None:
        """The cases that a budget pays for, which blocks are not."""
        return a_day(self.figures.cases - self.figures.blocks, self.days)

    @cached_property
    def curve(self) -> Curve | None:
        totals = self.totals_of_outcomes
        days = sum(days_by_week(totals).values())
        return draw_curve(self.hindsight, Figures.of(totals), days, self.in_money, self.try_budget)

    @cached_property
    def recall_in_hindsight(self) -> float:
        """The most that any one threshold would have caught at the level, in the settled weeks."""
        assert self.level is not None
        return Hindsight(
            self.settled_outcomes("entity", "time", "amount", "p_value", "fraud"), self.case_seconds
        ).best_recall(self.level)

    @cached_property
    def segments(self) -> list[Segments]:
        columns = self.segment_values.items() if len(self.outcomes) else ()
        return [by_segment(self.outcomes, column, values) for column, values in columns]

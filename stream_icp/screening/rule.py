"""The slow rule of `online`: thresholds from the group's recent counts, and the accounts that keep it honest."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stream_icp import policy
from stream_icp.conformal.arrays import Floats, Ints, Mask
from stream_icp.conformal.online import GRID, attainable
from stream_icp.screening.forecast import Forecast
from stream_icp.screening.tally import PRIORITY_GRID, GroupTally, PartitionTally, StreamTime
from stream_icp.screening.terms import OnlineProgress, OnlineTerms, Thresholds, Tier

_MANY_CASES = 30
"""A new group's first few cases can reach the ceiling by chance, which is no cause for alarm."""


class WindowCounts(NamedTuple):
    """What a window's events add to their partition's tally."""

    by_p_value: Ints = np.zeros(len(GRID), np.int64)
    by_priority: Ints = np.zeros(len(PRIORITY_GRID), np.int64)
    events: int = 0
    unrationed: int = 0
    """How many of the events came before the budget was spent."""


class SlowRule:
    """The rule for one version and one set of terms. It has no state.

    Attributes:
        p_values: The thresholds that this version's p-values can tell apart, loosest first.
        largest_counted: No larger p-value is counted, since no threshold near it could be used.
    """

    def __init__(self, terms: OnlineTerms, forecast: Forecast) -> None:
        self.terms, self._forecast = terms, forecast
        self.p_values, chances = attainable(forecast.size, terms.confidence)
        self._blocks = self._tariff(terms.block or 0.0, terms.price * chances)
        # The price never shuts the smallest threshold: with no flags there would be no verdicts to lower it again.
        self._reviews = self._tariff(
            terms.alpha, np.where(self.p_values == self.p_values[-1], 1, terms.price) * chances
        )
        highest = policy.ceiling(terms.fraud_rate, max(terms.alpha, terms.block or 0.0))
        self.largest_counted = max(min(2 * highest, self.p_values[0]), self.p_values[-1])

    def thresholds(self, group: GroupTally, partition: int) -> Thresholds:
        """Those for a window that opens now."""
        terms, accounts = self.terms, group.accounts(partition)
        cases, events = group.by_p_value(accounts)
        block = Tier()
        if terms.block:
            block, _ = self._blocks.loosest(cases, events, accounts.block_balance)
        if terms.budget is None:
            review, at_ceiling = self._reviews.loosest(cases, events, accounts.balance)
            if not review.threshold and self._reviews.costs[-1] * 1e6 <= terms.allowance:
                review = self._reviews.tiers[-1]
            return Thresholds(review, block, at_ceiling=at_ceiling)
        history = self._forecast.cases_per_event, self._forecast.events_per_day
        rates = policy.cases_a_day(*group.by_priority(accounts, terms.priority), *history)
        least = policy.least_priority(PRIORITY_GRID, rates, terms.budget, accounts.bucket)
        room = policy.room(terms.budget, accounts.bucket, len(accounts.partitions))
        return Thresholds(Tier(least, *self._forecast.at_priority(least)), block, room)

    def settle(
        self, group: GroupTally, partition: int, progress: OnlineProgress, counts: WindowCounts, times: Floats
    ) -> PartitionTally:
        """A partition's tally after one more window, whose events had these `times`."""
        terms, thresholds = self.terms, progress.thresholds or Thresholds()
        tally, accounts = group.tallies[partition], group.accounts(partition)
        time, days = (tally.time or StreamTime(float(times[0]))).after(times) if len(times) else (tally.time, 0.0)
        group_cases = accounts.cases + progress.cases
        halvings = policy.level_halvings(days, group_cases - tally.group_cases)
        tally = replace(
            tally,
            time=time,
            by_p_value=tally.by_p_value.plus(counts.by_p_value, counts.events, days, halvings),
            cases=tally.cases + progress.cases,
            group_cases=group_cases,
            terms=terms,
        )
        if terms.block and (blocks := thresholds.block).threshold:
            opened = int(counts.by_p_value[np.abs(self.p_values - blocks.threshold).argmin()])
            change = terms.block * opened - blocks.false_flags * counts.events
            tally = replace(tally, block_balance=tally.block_balance + change)
        elif terms.block:
            refund = policy.refund(accounts.block_balance, terms.allowance, counts.events)
            tally = replace(tally, block_balance=tally.block_balance + refund)
        if terms.budget is None:
            change = terms.alpha * progress.cases - thresholds.review.false_flags * counts.events
            if thresholds.review.threshold <= self.p_values[-1]:
                change += policy.refund(accounts.balance + change, terms.allowance, counts.events)
            return replace(tally, balance=tally.balance + change)
        filled, spilled = policy.fill(terms.budget, accounts.bucket, days, len(accounts.partitions))
        halvings = policy.budget_halvings(terms.budget, days, spilled)
        return replace(
            tally,
            by_priority=tally.counts_by(terms.priority).plus(counts.by_priority, counts.events, days, halvings),
            priority=terms.priority,
            bucket=tally.bucket + filled - progress.days_of_budget,
        )

    def _tariff(self, level: float, costs: Floats) -> "_Tariff":
        under_ceiling = costs <= max(policy.ceiling(self.terms.fraud_rate, level), costs[-1])
        false_cases = costs * self._forecast.opening_shares(self.p_values)
        return _Tariff(
            level, costs, under_ceiling, [*map(Tier, *np.array([self.p_values, costs, false_cases]).tolist())]
        )


class _Tariff(NamedTuple):
    """A level, and what each threshold costs for one event."""

    level: float
    costs: Floats
    under_ceiling: Mask
    tiers: list[Tier]

    def loosest(self, cases: Floats, events: float, balance: float) -> tuple[Tier, bool]:
        """The loosest threshold that holds the level, if any does, and whether the ceiling stops a looser one."""
        holds = policy.holds_level(self.level, cases, events * self.costs, balance)
        allowed = holds & self.under_ceiling
        first = int(allowed.argmax())
        tier = self.tiers[first] if allowed[first] else Tier()
        return tier, bool(cases[0] >= _MANY_CASES and (holds & ~self.under_ceiling).any())

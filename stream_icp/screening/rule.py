"""The slow rule of `online`: thresholds from the group's recent counts, and the accounts that keep it honest."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stream_icp import policy
from stream_icp.conformal.arrays import Floats, Ints
from stream_icp.conformal.online import GRID, attainable
from stream_icp.screening.forecast import Forecast
from stream_icp.screening.tally import PRIORITY_GRID, GroupTally, PartitionTally, StreamTime
from stream_icp.screening.terms import OnlineProgress, OnlineTerms, Thresholds, Tier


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
        self._block_costs = terms.price * chances
        # The price never shuts the smallest threshold: with no flags there would be no verdicts to lower it again.
        self._costs = np.where(self.p_values == self.p_values[-1], chances, self._block_costs)
        highest = policy.ceiling(terms.fraud_rate, max(terms.alpha, terms.block or 0.0))
        self.largest_counted = max(min(2 * highest, self.p_values[0]), self.p_values[-1])

    def thresholds(self, group: GroupTally, partition: int) -> Thresholds:
        """Those for a window that opens now."""
        terms, accounts = self.terms, group.accounts(partition)
        cases, events = group.by_p_value(accounts)
        block = Tier()
        if terms.block:
            block, _ = self._within_level(terms.block, self._block_costs, cases, events, accounts.block_balance)
        if terms.budget is None:
            review, at_ceiling = self._within_level(terms.alpha, self._costs, cases, events, accounts.balance)
            if not review.threshold and self._costs[-1] * 1e6 <= terms.allowance:
                review = self._tier(-1, self._costs)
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

    def _within_level(
        self, level: float, costs: Floats, cases: Floats, events: float, balance: float
    ) -> tuple[Tier, bool]:
        """The loosest threshold that holds a level, if any does, and whether the ceiling makes much difference."""
        holds = policy.holds_level(level, cases, events * costs, balance)
        under_ceiling = costs <= max(policy.ceiling(self.terms.fraud_rate, level), costs[-1])
        allowed = holds & under_ceiling
        tier = self._tier(int(allowed.argmax()), costs) if allowed.any() else Tier()
        return tier, policy.is_held_by_ceiling(cases, events * costs, holds, under_ceiling)

    def _tier(self, index: int, costs: Floats) -> Tier:
        threshold, cost = float(self.p_values[index]), float(costs[index])
        return Tier(threshold, cost, cost * self._forecast.opening_share(threshold))

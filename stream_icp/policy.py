"""How strict the queue is, and when to refit, recalibrate or hold a version. Numbers go in, and a decision comes out.

Nothing here reads a store, a model or a clock. Callers gather the facts, and carry out what is decided.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from stream_icp.durations import Duration

Cause = Literal["", "labels", "drift", "schedule"]
"""What made a worker start a version. The schedule starts a recalibration, and an operator's version has no cause."""
ALL_CAUSES: tuple[Cause, ...] = ("labels", "drift", "schedule")

DRIFTED_EVENTS = 2_000
FIRST_BACK_OFF, LONGEST_BACK_OFF = 5.0, 900.0
MAX_PRICE = 50.0
ENOUGH_CALIBRATION = 30_000
"""With so many calibration inliers, little is gained by more."""
_ENOUGH_FOR_A_LONE_FLAG = 10_000
_LARGEST_LOSS = 1 / 3
"""The share of its parent's recall, or of its parent's frauds, that a version may lose without a person's consent."""
FEWEST_FRAUDS = 10
"""Fewer say nothing about a version."""
_FEWEST_CASES, _REVIEWED_SHARE = 20, 0.8
_SURGE_FACTOR, _SMALLEST_SURGE = 10, 50

FIRST_BALANCE = 2.0
"""The false cases that a new group may risk before it has found anything."""
BUCKET_DAYS, FIRST_BUCKET_DAYS = 3.0, 1.0
"""How many days of a budget can be saved up, and how many a new group starts with."""
_DEEPEST_DEBT_DAYS = 7.0
"""Overspending cannot come near this, but the loss of one partition's checkpoint can."""
_RAREST_FRAUD = 0.005
_HISTORY_DAYS = 2.0


class Schedule(BaseModel):
    """The settings that say when a worker makes a new version."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    refit_after: int = Field(default=20, ge=1)
    refit_seconds: float = Field(default=600, gt=0)
    refit_interval: Duration = 86_400
    recalibrate_every: Duration | None = Field(default=None, gt=0)


class Situation(NamedTuple):
    """What a leader knows when it looks for work. Each `since` is in seconds, and infinite for what never happened."""

    since_refit: float = math.inf
    since_drift_refit: float = math.inf
    """Since the last refit, for any cause, that began after the drift alarm had lasted."""
    since_recalibration: float = 0.0
    since_rollback: float = math.inf
    new_frauds: int = 0
    """The frauds that were reported or retracted, and that no version has learned."""
    since_first_new_fraud: float = 0.0
    drifted: int = 0
    """The most events in a row for which any worker of the group has had its drift alarm up."""
    feed_is_broken: bool = False
    refit_backs_off: bool = False
    recalibration_backs_off: bool = False


def next_task(situation: Situation, schedule: Schedule) -> Cause | None:
    """Why to make a version now, or `None` if there is no reason to."""
    if situation.feed_is_broken or situation.since_rollback < schedule.refit_interval:
        return None
    period = schedule.recalibrate_every
    period_is_over = period is not None and situation.since_recalibration >= period
    if period_is_over and not situation.recalibration_backs_off:
        return "schedule"
    if situation.refit_backs_off:
        return None
    if situation.new_frauds and labels_may_start_a_refit(situation.since_refit, schedule):
        has_waited = situation.since_first_new_fraud >= schedule.refit_seconds
        if has_waited or situation.new_frauds >= schedule.refit_after:
            return "labels"
    # A refit that came just before the drift has not seen it, and does not put off the answer.
    may_answer_drift = situation.since_drift_refit >= schedule.refit_interval
    return "drift" if situation.drifted >= DRIFTED_EVENTS and may_answer_drift else None


def labels_may_start_a_refit(since_refit: float, schedule: Schedule) -> bool:
    return since_refit >= schedule.refit_interval


def refit_back_off(last: float) -> float:
    """The seconds to wait after a failed refit, given the `last` wait, which is 0 after a success."""
    return min(max(2 * last, FIRST_BACK_OFF), LONGEST_BACK_OFF)


def recalibration_back_off(schedule: Schedule, failed: bool) -> float:
    """The seconds to wait after a recalibration that failed, or else found too few events."""
    period = schedule.recalibrate_every or 0.0
    return min(period, LONGEST_BACK_OFF) if failed else period / 4


def needs_contest(frauds_then: int, found_then: float, frauds: int, new_frauds: int, new_found: int) -> bool:
    """Whether a refit must compare all models again, rather than retrain those that the last contest chose.

    That contest had `frauds_then` labelled frauds, and its choice found a share `found_then` of them out of fold.
    There are now `frauds`. The active version has not trained on `new_frauds` of them, and finds `new_found` of those.
    """
    if frauds > frauds_then and frauds >= 1.5 * frauds_then:
        return True
    # Folds share cards and days, so even a sound model finds somewhat fewer of later frauds.
    share = 0.8 * found_then
    error = math.sqrt(new_frauds * share * (1 - share))
    return new_found < new_frauds * share - 2 * error


def is_much_worse(recall_before: float, recall_after: float) -> bool:
    """Whether a version finds so many fewer of the known frauds than its parent that it must wait for a person."""
    return recall_after < (1 - _LARGEST_LOSS) * recall_before


def has_lost_many(frauds: int, retracted: int) -> bool:
    """Whether labels have retracted so many of the parent's `frauds` that a version must wait for a person."""
    return retracted >= FEWEST_FRAUDS and retracted > _LARGEST_LOSS * frauds


def is_surge(frauds: int, usual: float) -> bool:
    """Whether so many new fraud labels on one day's events need a look, given a `usual` day's number."""
    return frauds >= max(_SMALLEST_SURGE, _SURGE_FACTOR * usual)


def is_reviewed(cases: int, verdicts: int) -> bool:
    """Whether enough of some cases have a verdict for the traffic of their time to be clean before it is mature."""
    return cases >= _FEWEST_CASES and verdicts >= _REVIEWED_SHARE * cases


class SampleCheck(NamedTuple):
    """How a fresh calibration sample differs from the old set."""

    drifted: bool
    """More rows look suspicious than unlabelled fraud could explain."""
    tail_doubled: bool
    """Small p-values are over twice as common as before, so the old rows would raise many false flags."""
    can_stand_alone: bool
    """It is large enough to flag most of what the old set could."""


def calibration_floor(old_size: int, check: SampleCheck | None) -> int:
    """Up to what size old calibration rows fill up a worker's sample, which alone might be too small to flag much."""
    if check is None or not check.drifted:
        return min(old_size, ENOUGH_CALIBRATION)
    # After drift the old rows are out of date, and each one adds false flags.
    return 0 if check.tail_doubled and check.can_stand_alone else min(old_size, _ENOUGH_FOR_A_LONE_FLAG)


def price_starts_afresh(saw_traffic: bool, by_operator: bool, growths: Sequence[float]) -> bool:
    """Whether a new version drops the price that verdicts have set for its parent.

    A price that began afresh with every version would let an incident flood the queue again after each refit, and
    would never correct for calibration rows being older than the traffic. So a worker's version must mend the latest
    false flags. `growths` say how many times larger their p-values are under it. About half of those events have
    trained it, which flatters it, so three in four must have grown fivefold.
    """
    mended = sum(growth >= 5 for growth in growths)
    return saw_traffic and (by_operator or (mended > 0 and mended >= 0.75 * len(growths)))


def next_price(price: float, false: bool, alpha: float) -> float:
    """The price after one more verdict on a flag. It stands still while a share `alpha` of the flags is false."""
    return min(max(price * math.exp(0.1 * (false - alpha)), 1.0), MAX_PRICE)


def fade(seconds: float) -> float:
    """The power to which the price is raised so long after the last false verdict. It halves in two whole days.

    >>> fade(80_000), fade(2 * 86_400)
    (1.0, 0.5)
    """
    return math.pow(0.5, max(seconds // 86_400, 0) / 2)


def holds_level(
    level: float, cases: NDArray[np.float64], false_cases: NDArray[np.float64], balance: float
) -> NDArray[np.bool_]:
    """Which thresholds pass Benjamini-Hochberg on recent `cases`, given the `false_cases` to expect among them.

    Two cases are taken off, so that chance alone opens no threshold. As the balance falls from its start to 0, the
    level falls by a fifth, and below 0 nothing passes.
    """
    level *= 0.8 + 0.2 * min(balance / FIRST_BALANCE, 1.0)
    return false_cases < (level * (cases - 2) if balance >= 0 else 0.0)


def ceiling(fraud_rate: float | None, level: float) -> float:
    """The threshold that twice history's fraud would pay for. A looser one could feed on its own false flags."""
    return math.inf if fraud_rate is None else 2 * max(fraud_rate, _RAREST_FRAUD) * level / (1 - level)


def refund(balance: float, allowance: float, events: int) -> float:
    """What the allowance adds to a balance during some events in which nothing is being found."""
    return min(max(FIRST_BALANCE - balance, 0.0), allowance * events / 1e6)


def level_halvings(days: float, cases: int) -> float:
    """How often the counts behind a level halve: once in a week, and once with every 200 cases of the group."""
    return days / 7 + max(cases, 0) / 200


def budget_halvings(budget: float, days: float, spilled_days: float) -> float:
    """How often the counts behind a budget halve: once in a week, and quickly while the bucket spills over.

    Budget that goes unused shows that the counts are too high, as they are after an attack.
    """
    return days / 7 + spilled_days * budget / max(budget / 4, 5)


def cases_a_day(
    cases: NDArray[np.float64],
    events: float,
    days: float,
    history_cases_per_event: NDArray[np.float64],
    history_events_per_day: float | None,
) -> NDArray[np.float64]:
    """How many cases a day each threshold would open. History stands in until two days have been counted."""
    if history_events_per_day is not None:
        events_per_day = (events + history_events_per_day / 2) / (days + 1 / 2)
    elif days:
        events_per_day = events / days
    else:
        return np.full(len(cases), np.inf)
    missing_days = max(_HISTORY_DAYS - days, 0.0)
    return (cases + missing_days * events_per_day * history_cases_per_event) / (days + missing_days)


def least_priority(grid: NDArray[np.float64], rates: NDArray[np.float64], budget: float, bucket: float) -> float:
    """The loosest threshold whose `rates` of cases a day are within a budget. The `grid` of priorities rises.

    It aims at 0.7 of the budget when the bucket is empty, and at 1.3 when it is full. Many events may have one
    priority between two points of the grid. So a bucket that is nearly full takes the looser point, or it would never
    let them in.
    """
    fullness = min(max(bucket / _bucket_days(budget), 0.0), 1.0)
    aim = budget * (0.7 + 0.6 * fullness)
    over = np.flatnonzero(rates > aim)
    if not len(over) or over[-1] == len(grid) - 1:
        return float(grid[-1] if len(over) else grid[0])
    last = over[-1]
    between = (rates[last] - aim) / (rates[last] - rates[last + 1]) * min(3 * (1 - fullness), 1.0)
    return float(grid[last] * (grid[last + 1] / grid[last]) ** between)


def cases_left(budget: float, bucket: float) -> int:
    """How many whole cases a `bucket` of so many days holds."""
    return max(math.floor(min(bucket, _bucket_days(budget)) * budget + 1e-9), 0)


def room(budget: float, bucket: float, partitions: int) -> int:
    """How many cases one window may open. Other partitions have windows open too, so it gets twice its share."""
    left = cases_left(budget, bucket)
    return min(left, math.ceil(2 * left / partitions))


def fill(budget: float, bucket: float, days: float, partitions: int) -> tuple[float, float]:
    """What some days of one partition add to the bucket, and for how many of those days it was full."""
    space = _bucket_days(budget) - bucket
    if space < 0:
        return space / partitions, days
    added = min(days / partitions, space)
    forgiven = max(-_DEEPEST_DEBT_DAYS - bucket, 0.0) / partitions
    return added + forgiven, days - added * partitions


def _bucket_days(budget: float) -> float:
    """A bucket holds two cases at least, or the smallest budgets could open none."""
    return max(BUCKET_DAYS, 2 / budget)

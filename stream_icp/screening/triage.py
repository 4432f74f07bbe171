"""Decide events by their window's thresholds: flag them, block them, and gather the flags into cases."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.screening.cases import CaseName, Cases, Sighting
from stream_icp.screening.ranking import Ranked
from stream_icp.screening.rule import SlowRule, WindowCounts
from stream_icp.screening.tally import PRIORITY_GRID, cases_by_p_value, cases_by_priority
from stream_icp.screening.terms import OnlineProgress, Thresholds

Action = Literal["review", "block"]

_NEAR = 8
"""A budget's threshold seldom falls by this factor, so an event of a still lower priority need not be remembered."""
_ABOVE_ALL = 1e300


class Alert(NamedTuple):
    """What `online` says of a flag."""

    case: CaseName
    opens_case: bool
    action: Action
    priority: float


class Triaged(NamedTuple):
    """For each event its flag, and the largest p-value that would have been flagged; and an alert for each flag."""

    flagged: Mask
    thresholds: Floats
    alerts: list[Alert]


def triage(
    rule: SlowRule,
    progress: OnlineProgress,
    counts: WindowCounts,
    cases: Cases,
    events: Ranked,
    names: tuple[Sequence[Any], Sequence[int]],
) -> tuple[Triaged, OnlineProgress, WindowCounts]:
    """Decide a window's next events, whose `names` are their ids and offsets. How they are cut makes no difference."""
    terms, thresholds, size = rule.terms, progress.thresholds or Thresholds(), len(events.p_values)
    review, block = thresholds.review, thresholds.block
    if terms.budget is None and events.p_values.min() > rule.largest_counted:  # as in most small windows
        counts = WindowCounts(counts.by_p_value, counts.by_priority, counts.events + size, counts.unrationed + size)
        nothing = Triaged(np.zeros(size, np.bool_), np.full(size, max(review.threshold, block.threshold)), [])
        return nothing, _after(progress, [], 0, counts), counts
    blocked, counted = events.p_values <= block.threshold, events.p_values <= rule.largest_counted
    if terms.budget is None:
        passes, near, room = blocked | (events.p_values <= review.threshold), counted, size
    else:
        passes = blocked | (events.priorities >= review.threshold)
        near, room = counted | (events.priorities * _NEAR >= review.threshold), thresholds.room - progress.reviews

    flagged, alerts, held_back = np.zeros(size, np.bool_), [], 0
    unrationed = size if room > 0 else 0
    earlier_p_values, earlier_priorities = np.full(size, np.inf), np.zeros(size)
    remembered = (passes | near) & (events.entities != 0) & (terms.cases > 0)
    for row in np.flatnonzero(passes | remembered).tolist():
        entity, time, priority = events.entities.item(row), events.times.item(row), events.priorities.item(row)
        case = None
        if remembered[row]:
            # After a block the entity has a case, whatever the threshold for reviews.
            sighting = Sighting(time, events.p_values.item(row), _ABOVE_ALL if blocked[row] else priority)
            earlier_p_values[row], earlier_priorities[row] = cases.sight(entity, sighting, terms.cases)
            case = cases.open_case(entity, time, terms.cases)
        if not passes[row]:
            continue
        if (opens_case := case is None) and not blocked[row]:
            if room <= 0:
                held_back += 1
                continue
            room -= 1
            if not room:
                unrationed = row + 1
        case = case or CaseName(names[0][row], names[1][row])
        if remembered[row]:
            cases.flag(entity, time, case)
        flagged[row] = True
        alerts.append(Alert(case, opens_case, "block" if blocked[row] else "review", priority))

    by_p_value = counts.by_p_value + cases_by_p_value(
        rule.p_values, events.p_values[counted], earlier_p_values[counted]
    )
    by_priority = counts.by_priority
    if terms.budget is not None:
        reviewed = events.priorities[~blocked], earlier_priorities[~blocked]
        by_priority = by_priority + cases_by_priority(PRIORITY_GRID, *reviewed)
    counts = WindowCounts(by_p_value, by_priority, counts.events + size, counts.unrationed + unrationed)
    progress = _after(progress, alerts, held_back, counts)
    return Triaged(flagged, _as_p_values(progress, events, flagged), alerts), progress, counts


def _after(progress: OnlineProgress, alerts: list[Alert], held_back: int, counts: WindowCounts) -> OnlineProgress:
    """While reviews are open, their forecast covers the blocks too, which are among the most suspicious events."""
    thresholds = progress.thresholds or Thresholds()
    review, block, rationed = thresholds.review, thresholds.block, counts.events - counts.unrationed
    opened = [alert.action for alert in alerts if alert.opens_case]
    return replace(
        progress,
        flagged=progress.flagged + len(alerts),
        cases=progress.cases + len(opened),
        blocked_cases=progress.blocked_cases + opened.count("block"),
        held_back=progress.held_back + held_back,
        expected_false=counts.unrationed * max(review.false_flags, block.false_flags) + rationed * block.false_flags,
        expected_false_cases=counts.unrationed * max(review.false_cases, block.false_cases)
        + rationed * block.false_cases,
    )


def _as_p_values(progress: OnlineProgress, events: Ranked, flagged: Mask) -> Floats:
    """For each event a threshold such that it is flagged exactly if its p-value is at most that."""
    thresholds = progress.thresholds or Thresholds()
    review, block = thresholds.review.threshold, thresholds.block.threshold
    if progress.terms.budget is None:
        return np.full(len(flagged), max(review, block))
    largest = np.clip(events.weights / review, block, 1.0)
    return np.where(flagged, np.maximum(largest, events.p_values), np.where(events.p_values <= largest, block, largest))

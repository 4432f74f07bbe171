"""`OnlineSelector`, which decides each p-value at once, and what every `online` rule needs to know of p-values.

Screening an event at a threshold costs the chance that an inlier passes it. A balance pays the costs and earns alpha
for each flag. A shadow account for each threshold tells whether it would lately have paid for itself. All accounts
are whole numbers, so that many events can be booked in one step with exactly the result of booking each in turn.
"""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from stream_icp.conformal.arrays import Floats, Ints, Mask, as_scores
from stream_icp.conformal.procedures import check_alpha, passing_ranks
from stream_icp.errors import InputError

UNIT = 10**11
"""One false flag in the balance, and one event in a shadow account."""
GRID = 0.03 / 1.25 ** np.arange(60)
"""The thresholds, largest first. They are p-values rather than ranks, so that the accounts outlive a refit."""
START, QUALIFIED, FULL = 2 * UNIT, 3 * UNIT, 6 * UNIT
STEPS, LOWEST_STEP = 20, 6
"""As the balance falls below its start, the shadow accounts' alpha falls with it in twentieths, down to 0.3 of it."""
ALLOWANCE = 100.0

_STEP = START // STEPS
_LONGEST_RUN = 1 << 20  # so that a run's charge to a shadow account fits 64 bits


class OnlineState(msgspec.Struct, frozen=True, omit_defaults=True):
    """All that the rule remembers of earlier events. The default is a cold start."""

    balance: int = START
    accounts: tuple[int, ...] = (0,) * len(GRID)
    excess: int = 0
    flooded: bool = False
    """The rule uses neither, but released pickles and checkpoints hold them."""


class Decisions(NamedTuple):
    """For each event its flag, its threshold (0 if nothing could pass) and its cost; and the state after the last."""

    flagged: Mask
    thresholds: Floats
    costs: Floats
    state: OnlineState


class OnlineRule:
    """The selector's rule for one calibration size, without state. `allowance` is in false flags a million events."""

    def __init__(
        self, calibration_size: int, alpha: float, confidence: float | None = None, allowance: float = ALLOWANCE
    ) -> None:
        self._alpha = alpha
        self._thresholds, self._chances = attainable(calibration_size, confidence)
        self._reward = math.floor(alpha * UNIT)
        self._allowance = _per_event(allowance)
        smallest = math.ceil(self._chances[-1] * UNIT)
        # The price never applies here: with no flags there would be no verdicts, and nothing to lower it again.
        self._idle = (float(self._thresholds[-1]), smallest) if smallest <= self._allowance else (0.0, 0)
        self._credits = list(np.tri(len(GRID) + 1, len(GRID), -1, dtype=np.int64) * UNIT)
        self._tariff = self._priced(1.0)

    def decide(self, state: OnlineState, p_values: Floats, price: float = 1.0) -> Decisions:
        """Decide consecutive events. How a stream is cut into calls makes no difference."""
        tariff = self._tariff
        if tariff[0] != price:
            tariff = self._tariff = self._priced(price)
        _, costs, charges = tariff
        levels = self._thresholds.tolist()
        # An event that passes no threshold only runs the accounts down, so those between two others go in one step.
        stops = np.flatnonzero(p_values <= levels[0])
        passed = len(GRID) - self._thresholds[::-1].searchsorted(p_values[stops])
        ends = zip((stops + 1).tolist(), p_values[stops].tolist(), passed.tolist(), strict=True)
        balance, accounts = state.balance, np.array(state.accounts, dtype=np.int64)
        empty, qualifying, full = (np.full(len(GRID), mark) for mark in (0, QUALIFIED, FULL))  # faster than scalars
        runs = [(0, 0.0, 0)]
        done = 0
        for end, p_value, credited in [*ends, (len(p_values), math.inf, 0)]:
            while done < end:
                step = STEPS if balance >= START else max(-(-balance // _STEP), LOWEST_STEP)
                charge, qualified = charges[step], (accounts >= qualifying).tobytes()
                level, count = qualified.find(1), min(end - done, _LONGEST_RUN)
                while level >= 0 and costs[level] > balance:
                    level, count = qualified.find(1, level + 1), 1  # the allowance may cover it by the next event
                if level >= 0:
                    threshold, cost = levels[level], costs[level]
                    spare = balance - (cost if step == LOWEST_STEP else max((step - 1) * _STEP + 1, cost))
                    lasts = (accounts.item(level) - QUALIFIED) // charge.item(level)
                    count = min(count, lasts + 1, spare // cost + 1)
                    balance -= count * cost
                else:
                    threshold, cost = self._idle
                    count, balance = self._wait(count, balance, step)
                accounts = np.maximum(accounts - charge * count, empty)
                runs.append((count, threshold, cost))
                done += count
            if credited:
                accounts = np.minimum(accounts + self._credits[credited], full)
                if p_value <= threshold and threshold:
                    balance += self._reward
        counts, used, paid = zip(*runs, strict=True)
        thresholds, spent = np.repeat(used, counts), np.repeat(np.divide(paid, UNIT), counts)
        flagged = (p_values <= thresholds) & (thresholds > 0)
        return Decisions(flagged, thresholds, spent, OnlineState(balance, tuple(accounts.tolist())))

    def _wait(self, count: int, balance: int, step: int) -> tuple[int, int]:
        """Book up to `count` events for which no threshold qualifies: how many were booked, and the balance then."""
        cost = self._idle[1]
        if balance >= START:
            count = min(count, (balance - START) // cost + 1) if cost else count
            return count, balance - count * cost
        gain = self._allowance - cost
        if cost >= _STEP:
            count = 1
        elif gain and step < STEPS:
            count = min(count, (step * _STEP - balance) // gain + 1)
        return count, min(balance + count * gain, START - cost)

    def _priced(self, price: float) -> tuple[float, list[int], list[Ints]]:
        """The price, each threshold's cost, and for each step of the balance the charges to the shadow accounts."""
        costs = np.ceil(self._chances * price * UNIT)
        alphas = self._alpha * np.maximum(np.arange(STEPS + 1), LOWEST_STEP) / STEPS
        charges = np.minimum(np.ceil(costs / alphas[:, None]), FULL).astype(np.int64)
        return price, costs.astype(np.int64).tolist(), list(charges)


class OnlineSelector:
    """Flags each event at once, and keeps the false share of all flags so far near or below `alpha`.

    Args:
        calibration_size: The number of calibration inliers behind the p-values.
        alpha: The share of false flags to hold.
        confidence: From 0.5 to below 1, such as 0.95, to allow for the luck of one calibration set.

    >>> selector = OnlineSelector(calibration_size=99_999, alpha=0.1)
    >>> selector.select([0.4, 0.00001, 0.002]).tolist()
    [False, True, False]
    """

    def __init__(self, calibration_size: int, alpha: float = 0.1, confidence: float | None = None) -> None:
        if not isinstance(calibration_size, int | np.integer) or calibration_size < 1:
            raise InputError(f"calibration_size must be a whole number of at least 1, not {calibration_size!r}.")
        if confidence is not None and not (
            isinstance(confidence, float | np.floating) and 0.5 <= float(confidence) < 1
        ):
            raise InputError(f"confidence must be None, or from 0.5 to below 1, such as 0.95, not {confidence!r}.")
        self._rule = OnlineRule(int(calibration_size), check_alpha(alpha), confidence and float(confidence))
        self._state = OnlineState()

    def select(self, p_values: ArrayLike) -> Mask:
        """Which of the next events to flag, given their p-values in order. Call it again with those that follow."""
        values = as_scores(p_values, "p_values")
        outside = (values < 0) | (values > 1)
        if outside.any():
            raise InputError(f"p_values must lie from 0 to 1, but the one at position {outside.argmax()} does not.")
        decisions = self._rule.decide(self._state, values)
        self._state = decisions.state
        return decisions.flagged


def shortfall(
    calibration_size: int, alpha: float, confidence: float | None = None, allowance: float = ALLOWANCE
) -> str | None:
    """What to tell the user if the allowance cannot pay for the smallest threshold, so that rare fraud is missed."""
    cost = float(_chances(np.ones(1), calibration_size, confidence)[0])
    chance = _per_event(allowance) / UNIT
    if math.ceil(cost * UNIT) <= _per_event(allowance):
        return None
    cure = "Set an allowance above 0"
    if chance:
        needed = max(1 / chance - 1, math.log1p(-(confidence or 0)) / math.log1p(-chance))
        cure = f"Calibrate on at least {math.ceil(round(needed, 6)):,} inliers"
        cure += ", or do without confidence," if confidence and (calibration_size + 1) * chance >= 1 else ""
    unless = f"only while more than about {cost / alpha:.2%} of events are blatant outliers"
    return (
        f"With {calibration_size:,} calibration inliers{f' and confidence {confidence:g}' if confidence else ''}, "
        f"online flags {unless if cost < alpha else 'nothing'}. {cure} to catch a lone one."
    )


def attainable(calibration_size: int, confidence: float | None) -> tuple[Floats, Floats]:
    """Each threshold of the grid as a p-value that can occur, and the chance that an inlier passes it."""
    ranks = np.maximum(passing_ranks(GRID, calibration_size), 1)
    return ranks / (calibration_size + 1), _chances(ranks, calibration_size, confidence)


def _chances(ranks: Floats, calibration_size: int, confidence: float | None) -> Floats:
    """The chance that an inlier has one of the lowest `ranks` p-values: its mean, or a quantile, over calibrations."""
    mean = ranks / (calibration_size + 1)
    if confidence is None:
        return mean
    quantile: Floats = betaincinv(ranks, calibration_size + 1 - ranks, confidence)
    return np.fmax(mean, quantile)


def _per_event(allowance: float) -> int:
    return math.floor(min(allowance, 1e6) * (UNIT // 10**6))

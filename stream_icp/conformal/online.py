"""The `online` procedure: each event is decided at once, and accounts keep the whole queue at the level.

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
SURGE, RAREST_FRAUD = 2.0, 0.005
"""The ceiling is the threshold that this many times history's fraud pays for. No rate counts as below the rarest."""
FLOOD, DEEPEST_FLOOD = 12 * UNIT, 50 * UNIT
"""A flood begins with so many flags above the ceiling, beyond those that ordinary traffic brings."""

_STEP = START // STEPS
_LONGEST_RUN = 1 << 20  # so that a run's charge to a shadow account fits 64 bits


class OnlineState(msgspec.Struct, frozen=True, omit_defaults=True):
    """All that the rule remembers of earlier events. The default is a cold start."""

    balance: int = START
    accounts: tuple[int, ...] = (0,) * len(GRID)
    excess: int = 0
    """What history's fraud rate does not explain of late: flags above the ceiling, or in a flood small p-values."""
    flooded: bool = False


class Decisions(NamedTuple):
    """For each event its flag, its threshold (0 if nothing could pass) and its cost; and the state after the last."""

    flagged: Mask
    thresholds: Floats
    costs: Floats
    state: OnlineState


class OnlineRule:
    """The procedure for one calibration size, without state. `allowance` is in false flags for a million events.

    Flags pay for a looser threshold, so a flood of false ones would feed itself. Given history's `fraud_rate`, the
    rule notices a flood, and while that lasts uses no threshold above a ceiling, unless verdicts have `confirmed` it.
    """

    # Without a fraud rate, as in a released pickle, there is no ceiling.
    _ceiling, _loosest_in_flood = math.inf, 0
    _explained = 0, 0
    """What each event takes off the excess: before a flood, and in one."""

    def __init__(
        self,
        calibration_size: int,
        alpha: float,
        confidence: float | None = None,
        allowance: float = ALLOWANCE,
        fraud_rate: float | None = None,
        confirmed: bool = False,
    ) -> None:
        ranks = np.maximum(passing_ranks(GRID, calibration_size), 1)
        self._alpha = alpha
        self._thresholds = ranks / (calibration_size + 1)
        self._chances = _chances(ranks, calibration_size, confidence)
        self._reward = math.floor(alpha * UNIT)
        self._allowance = _per_event(allowance)
        smallest = math.ceil(self._chances[-1] * UNIT)
        # The price never applies here: with no flags there would be no verdicts, and nothing to lower it again.
        self._idle = (float(self._thresholds[-1]), smallest) if smallest <= self._allowance else (0.0, 0)
        if fraud_rate is not None:
            fraud_rate = max(fraud_rate, RAREST_FRAUD)
            self._ceiling = max(alpha * SURGE * fraud_rate, float(self._thresholds[-1]))
            self._explained = math.floor(fraud_rate / 2 * UNIT), math.floor((GRID[0] + SURGE * fraud_rate) * UNIT)
            self._loosest_in_flood = 0 if confirmed else int(np.count_nonzero(self._thresholds > self._ceiling))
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
        done, excess, flooded = 0, state.excess, state.flooded
        for end, p_value, credited in [*ends, (len(p_values), math.inf, 0)]:
            excess = max(excess - (end - done) * self._explained[flooded], 0)
            while done < end:
                step = STEPS if balance >= START else max(-(-balance // _STEP), LOWEST_STEP)
                charge, qualified = charges[step], (accounts >= qualifying).tobytes()
                level, count = qualified.find(1, self._loosest_in_flood * flooded), min(end - done, _LONGEST_RUN)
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
                if flooded:  # the ceiling keeps flags few, so a flood lasts while small p-values stay too common
                    excess, flooded = min(excess + UNIT, DEEPEST_FLOOD) if excess else 0, excess > 0
                elif self._ceiling < p_value <= threshold:
                    excess += UNIT
                    flooded = excess >= FLOOD
        counts, used, paid = zip(*runs, strict=True)
        thresholds, spent = np.repeat(used, counts), np.repeat(np.divide(paid, UNIT), counts)
        flagged = (p_values <= thresholds) & (thresholds > 0)
        return Decisions(flagged, thresholds, spent, OnlineState(balance, tuple(accounts.tolist()), excess, flooded))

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
        prices = np.full(len(GRID), price)
        # Where the allowance cannot keep the smallest threshold open, the price must not shut it. Released versions,
        # which have no fraud rate, decide as they did, and rely on the price's fading.
        if self._ceiling < math.inf and not self._idle[0]:
            prices[self._thresholds == self._thresholds[-1]] = 1.0
        costs = np.ceil(self._chances * prices * UNIT)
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


def clustering(inlier_p_values: Floats, alpha: float) -> str | None:
    """What to tell the user if these inliers, in their order, earn far more flags than the rule expects of them."""
    decisions = OnlineRule(len(inlier_p_values), alpha).decide(OnlineState(), inlier_p_values)
    flags, expected = int(decisions.flagged.sum()), float(decisions.costs.sum())
    if flags <= 3 * expected + 10:
        return None
    return (
        f"Suspicious-looking inliers come in runs, perhaps at certain times of day: online would flag {flags:,} of the "
        f"calibration inliers in their order, where it expects {expected:.0f}. So it may not hold the level. Backtest "
        "with `evaluate --time`, and label flags; features that tell fraud apart better, such as --entity, help."
    )


def _chances(ranks: Floats, calibration_size: int, confidence: float | None) -> Floats:
    """The chance that an inlier has one of the lowest `ranks` p-values: its mean, or a quantile, over calibrations."""
    mean = ranks / (calibration_size + 1)
    if confidence is None:
        return mean
    quantile: Floats = betaincinv(ranks, calibration_size + 1 - ranks, confidence)
    return np.fmax(mean, quantile)


def _per_event(allowance: float) -> int:
    return math.floor(min(allowance, 1e6) * (UNIT // 10**6))

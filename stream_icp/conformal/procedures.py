"""The procedures that turn a window of p-values into flags."""

import math
from collections.abc import Callable, Sequence
from enum import StrEnum
from numbers import Real
from typing import TypeAlias

import numpy as np

from stream_icp.conformal.arrays import Floats, Ints, Mask
from stream_icp.errors import InputError

Seed: TypeAlias = int | np.integer | Sequence[int] | np.random.Generator | np.random.RandomState | None

# Conformal p-values are fractions that often equal a threshold such as 0.1 * 3 / 30. This factor is larger than
# the rounding error of either side and far smaller than a real difference, so equality counts as "at most".
_SLACK = 1 + 1e-14


class Procedure(StrEnum):
    """A rule for flagging events while holding the share of false flags: in each window, or `online`."""

    CONDITIONAL = "conditional"
    CONDITIONAL_PAPER = "conditional-paper"
    BH = "bh"
    STOREY = "storey"
    BY = "by"
    ONLINE = "online"


WINDOWED = tuple(procedure for procedure in Procedure if procedure is not Procedure.ONLINE)


def parse_procedure(name: str) -> Procedure:
    """The windowed procedure called `name`."""
    try:
        procedure = Procedure(name)
    except ValueError:
        raise InputError(f"Unknown procedure {name!r}. Choose one of: {', '.join(WINDOWED)}.") from None
    if procedure is Procedure.ONLINE:
        raise InputError(
            "select judges one window and remembers nothing, while the procedure 'online' keeps accounts from one "
            "call to the next. Pass the p-values to stream_icp.OnlineSelector instead."
        )
    return procedure


def check_alpha(alpha: object) -> float:
    """`alpha` as a float strictly between 0 and 1."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must be a number strictly between 0 and 1, such as 0.1, not {alpha!r}.")
    return float(alpha)


def generator(random_state: Seed) -> np.random.Generator:
    """A random generator from anything that numpy or scikit-learn takes as a seed."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise InputError(
            f"random_state must be None, a non-negative integer or a numpy generator, not {random_state!r}."
        ) from None


def min_flags(window_size: int, calibration_size: int, alpha: float) -> int:
    """How many events must be extreme together before a window can flag, given that no p-value is below 1/(n+1).

    A result above `window_size` means that the window cannot flag at all.

    >>> min_flags(1000, 999, 0.1), min_flags(1000, 9999, 0.1)
    (10, 1)
    """
    if window_size < 0 or calibration_size < 0:
        raise InputError("The window size and the calibration size cannot be negative.")
    return math.ceil(window_size / (check_alpha(alpha) * (calibration_size + 1) * _SLACK))


def thresholds(size: int, level: float) -> Floats:
    """The Benjamini-Hochberg thresholds `level * r / size` for r = 1, ..., size."""
    return np.arange(1, size + 1, dtype=np.float64) * (level * _SLACK / size)


def passing_ranks(threshold: Floats | float, calibration_size: int) -> Floats:
    """How many of the p-values 1/(n+1), 2/(n+1), ... are at most `threshold`."""
    return np.floor(np.multiply(threshold, (calibration_size + 1) * _SLACK))


def step_up(p_values: Floats, limits: Floats, zeros: int = 0) -> int:
    """The largest r such that r p-values are at most `limits[r - 1]`, counting `zeros` more p-values of 0."""
    ordered = np.sort(p_values)[: len(limits) - zeros]
    passing = np.flatnonzero(ordered <= limits[zeros : zeros + len(ordered)])
    return zeros + (int(passing[-1]) + 1 if len(passing) else 0)


def benjamini_hochberg(p_values: Floats, level: float) -> Mask:
    """The flags of the Benjamini-Hochberg procedure on a non-empty window."""
    limits = thresholds(len(p_values), level)
    count = step_up(p_values, limits)
    return p_values <= limits[count - 1] if count else np.zeros(len(p_values), dtype=bool)


def prune(rejections: Ints, draws: Floats | float) -> Mask:
    """Keep event i when `draws[i] * rejections[i] <= R`, for the largest R that keeps R events."""
    cost = np.asarray(draws * rejections, dtype=np.float64)
    return cost <= step_up(cost, np.arange(1.0, len(cost) + 1))


def decide(
    p_values: Floats,
    alpha: float,
    procedure: Procedure,
    rejections: Callable[[], Ints] | None,
    random_state: Seed,
) -> Mask:
    """The flags of one window.

    Only the conditional procedures call `rejections`. It gives R~_i, the number of Benjamini-Hochberg rejections
    once event i has joined the calibration set, and may give 0 where p_i is sure to exceed alpha * R~_i / m.
    """
    rng = None if random_state is None else generator(random_state)
    size = len(p_values)
    if size == 0:
        return np.zeros(0, dtype=bool)
    if procedure is Procedure.BH:
        return benjamini_hochberg(p_values, alpha)
    if procedure is Procedure.BY:
        return benjamini_hochberg(p_values, alpha / _harmonic(size))
    if procedure is Procedure.STOREY:
        large = p_values > 0.5
        inlier_share = (1 + int(large.sum())) / (0.5 * size)
        return benjamini_hochberg(np.where(large, np.inf, p_values), alpha / inlier_share)

    assert rejections is not None
    counts = rejections()
    flags = p_values <= counts * (alpha * _SLACK / size)
    counts = counts[flags]
    if len(counts) and counts.max() > len(counts):
        rng = rng or generator(None)
        draws = rng.random() if procedure is Procedure.CONDITIONAL else rng.random(len(counts))
        flags[np.flatnonzero(flags)] = prune(counts, draws)
    return flags


def expected_false(p_values: Floats, alpha: float, procedure: Procedure, calibration_size: int) -> float:
    """The false flags to expect of one window under a windowed procedure. It is meant to be summed over windows.

    An inlier is flagged when it passes the threshold that the window would have if it were flagged too. So a window
    without flags counts as well: any of its inliers could have been a lone flag. Events too ordinary for any
    threshold tell how many inliers there are. The conditional procedures count as Benjamini-Hochberg before any
    thinning, so with very few calibration inliers the figure errs high for them.

    >>> round(expected_false(np.arange(1, 1001) / 1000, 0.1, Procedure.BH, 99_999), 3)
    0.1
    """
    size, ranks = len(p_values), calibration_size + 1
    largest = float(passing_ranks(0.5 if procedure is Procedure.STOREY else alpha, calibration_size)) / ranks
    ordinary = p_values > largest * _SLACK
    count = int(ordinary.sum())
    if count == 0:
        return 0.0
    if procedure is Procedure.BY:
        alpha /= _harmonic(size)
    elif procedure is Procedure.STOREY:
        alpha /= count / (0.5 * size)
    # Swapping that inlier with a calibration inlier that outranks the other flags takes one off each of their ranks.
    # The paper's variant adds the one back.
    others = p_values[~ordinary] - (procedure is not Procedure.CONDITIONAL_PAPER) / ranks
    flags = step_up(others, thresholds(size, alpha)[: size - count + 1], zeros=1)
    threshold = min(float(passing_ranks(alpha * flags / size, calibration_size)) / ranks, largest)
    return threshold * count / (1 - largest)


def _harmonic(size: int) -> float:
    return float(np.sum(1 / np.arange(1, size + 1)))

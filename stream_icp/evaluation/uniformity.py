"""Whether the p-values of inliers look as calibration predicts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

_THRESHOLDS = (0.002, 0.01, 0.05, 0.2)
_FALSE_ALARM_CHANCE = 0.01
_NEGLIGIBLE_SHIFT = 0.02


class TailCheck(NamedTuple):
    """The share of inliers with a p-value at or below `threshold`, which should be at most `threshold`."""

    threshold: float
    share: float
    too_many: bool


def check_inliers(p_values: NDArray[np.float64], calibration_size: int) -> list[TailCheck]:
    """Compare the counts of small p-values with their law under exchangeability.

    The p-values share one calibration set, so a count is beta-binomial, which is wider than binomial. Ties only lower
    it. Thresholds finer than the calibration set can resolve are left out.
    """
    checks = []
    for threshold in _THRESHOLDS if len(p_values) else ():
        rank = int(threshold * (calibration_size + 1))
        if rank:
            count = int((p_values <= threshold).sum())
            chance = stats.betabinom.sf(count - 1, len(p_values), rank, calibration_size + 1 - rank)
            checks.append(
                TailCheck(threshold, count / len(p_values), bool(chance < _FALSE_ALARM_CHANCE / len(_THRESHOLDS)))
            )
    return checks


def shift(p_values: NDArray[np.float64], calibration_size: int) -> float | None:
    """The largest gap between a p-value and the share of inliers at or below it, unless chance explains that.

    Taken only at values that occur, this is the two-sample Kolmogorov-Smirnov distance, which ties do not inflate.
    """
    if not len(p_values):
        return None
    values, counts = np.unique(p_values, return_counts=True)
    gap = float(np.abs(counts.cumsum() / len(p_values) - values).max())
    limit = stats.kstwobign.isf(_FALSE_ALARM_CHANCE) * np.sqrt(1 / len(p_values) + 1 / calibration_size)
    return gap if gap > max(limit, _NEGLIGIBLE_SHIFT) else None


def quantile_band(
    ranks: NDArray[np.int64], count: int, calibration_size: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Pointwise 95% limits of the `ranks`-th smallest of `count` exchangeable, untied p-values.

    The number of calibration inliers below that event is beta-binomial.
    """
    below = np.arange(calibration_size + 1)
    limits = np.array(
        [
            np.searchsorted(
                stats.betabinom.pmf(below, calibration_size, rank, count + 1 - rank).cumsum(), (0.025, 0.975)
            )
            for rank in ranks
        ]
    )
    return (limits[:, 0] + 1) / (calibration_size + 1), (limits[:, 1] + 1) / (calibration_size + 1)

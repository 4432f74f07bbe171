"""Whether the p-values of inliers look as calibration predicts."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from stream_icp.evaluation.wording import Note, percent

_THRESHOLDS = (0.0005, 0.002, 0.01, 0.05, 0.2)
_FALSE_ALARM_CHANCE = 0.01
_NEGLIGIBLE_SHIFT = 0.02
_NEAR_FLAGS, _FAR_TOO_MANY = 0.01, 1.25


class TailCheck(NamedTuple):
    """The share of inliers with a p-value at or below `threshold`, which should be at most `threshold`."""

    threshold: float
    share: float
    too_many: bool


class InlierCheck(NamedTuple):
    """The one verdict on drift. Every sentence that blames drift, or clears it, comes from here."""

    p_values: NDArray[np.float64]
    calibration_size: int
    tails: list[TailCheck]
    shift: float | None

    @classmethod
    def of(cls, p_values: NDArray[np.float64], calibration_size: int, versions: NDArray[np.int64]) -> Self:
        """Each version has its own ties, so pooling their p-values would feign a shift."""
        shifts = (shift(p_values[versions == each], calibration_size) for each in np.unique(versions))
        tails = check_inliers(p_values, calibration_size)
        return cls(p_values, calibration_size, tails, max(filter(None, shifts), default=None))

    @property
    def adds_false_flags(self) -> bool:
        """Whether the smallest p-values are too common, or larger ones by far."""
        return any(
            tail.too_many and (tail.threshold <= _NEAR_FLAGS or tail.share > _FAR_TOO_MANY * tail.threshold)
            for tail in self.tails
        )

    @property
    def cause(self) -> str:
        """Of too many false flags."""
        if self.adds_false_flags:
            return "That agrees with the inliers' p-values, too many of which are small."
        return (
            "The inliers' smallest p-values are no more common than chance allows, so drift is not to blame. That "
            "leaves the luck of one calibration set, and the few false flags that it takes to catch rare outliers."
        )

    @property
    def note(self) -> Note | None:
        if failed := [tail for tail in self.tails if tail.too_many]:
            threshold, share, _ = max(failed, key=lambda tail: tail.share / tail.threshold)
            found = f"{percent(share)} of them have p ≤ {threshold:g}, where at most {percent(threshold)} is expected."
        elif self.shift:
            found = f"Their p-values have moved by up to {100 * self.shift:.0f} percentage points."
        else:
            return None
        if self.adds_false_flags:
            return Note(
                "The screened inliers differ from the calibration inliers",
                f"{found} That is more than chance explains. The data drifts, a feature grows with time, inliers look "
                "odd in runs, or outliers are labelled as inliers. Under drift, neither a level nor the forecast "
                "holds: recalibrate on recent data, and --ignore a feature that grows with time.",
            )
        return Note(
            "The inliers have drifted",
            f"{found} That is more than chance explains, but the smallest p-values, which raise flags, are no more "
            "common. More drift could change that: run `stream-icp recalibrate` regularly.",
            minor=True,
        )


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
    limits = np.empty((len(ranks), 2))
    for at, rank in enumerate(ranks.tolist()):
        law = stats.betabinom(calibration_size, rank, count + 1 - rank)
        reach = 12 * law.std() + 1  # beyond which there is next to nothing to add up
        below = np.arange(max(0, int(law.mean() - reach)), min(calibration_size, int(law.mean() + reach)) + 1)
        limits[at] = below[0] + np.searchsorted(law.pmf(below).cumsum(), (0.025, 0.975))
    return (limits[:, 0] + 1) / (calibration_size + 1), (limits[:, 1] + 1) / (calibration_size + 1)

"""Events of known truth that were screened, and the figures that follow from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from stream_icp.evaluation.uniformity import shift

_BY_CHANCE = 0.025


class Tally(NamedTuple):
    """How a screening went. A ratio with nothing to divide by is `None`."""

    alpha: float
    window_size: int
    windows: int
    windows_without_outliers: int
    outliers: int
    flags: int
    caught: int
    mean_fdp: float
    """The mean over windows of false flags / flags, where a window with no flag counts as 0."""
    mean_fdp_error: float | None
    online: bool = False
    """Each event was decided at once, and the windows are only periods to report on."""

    @property
    def rule(self) -> str:
        return "online" if self.online else f"windows of {self.window_size:,}"

    @property
    def false_flags(self) -> int:
        return self.flags - self.caught

    @property
    def recall(self) -> float | None:
        return self.caught / self.outliers if self.outliers else None

    @property
    def false_share(self) -> float | None:
        """False flags / flags, pooled over all windows."""
        return self.false_flags / self.flags if self.flags else None

    @property
    def mean_fdp_is_high(self) -> bool:
        """Whether the mean is above the level by more than the spread between windows explains."""
        if self.online or self.mean_fdp_error is None:
            return False
        return bool(self.mean_fdp > self.alpha + stats.t.isf(_BY_CHANCE, self.windows - 1) * self.mean_fdp_error)

    @property
    def false_share_is_high(self) -> bool:
        """Whether the pooled share is above the level by more than the number of flags explains."""
        return bool(stats.binom.sf(self.false_flags - 1, self.flags, self.alpha) < _BY_CHANCE)

    def calibration_luck(self, calibration_size: int) -> tuple[int, float, float]:
        """How many calibration inliers pass a typical window's threshold, and how far that lets one set stray.

        The range is the 5th to 95th percentile, over calibration sets, of the inliers let through over their mean.
        """
        threshold = self.alpha * max(0 if self.online else 1, self.flags / self.windows) / self.window_size
        rank = min(calibration_size, max(1, int(threshold * (calibration_size + 1))))
        low, high = stats.beta.ppf((0.05, 0.95), rank, calibration_size + 1 - rank) * (calibration_size + 1) / rank
        return rank, float(low), float(high)


@dataclass(frozen=True)
class Screening:
    """Events in the order of screening, which went by windows of `window_size`."""

    p_values: NDArray[np.float64]
    outlier: NDArray[np.bool_]
    flagged: NDArray[np.bool_]
    alpha: float
    window_size: int
    calibration_size: int
    refits: tuple[int, ...] = ()
    """The positions from which another model gave the p-values."""
    positions: NDArray[np.intp] | None = None
    """Where the events stood among all that were screened, if some of those are not judged."""
    online: bool = False
    shortfall: str | None = None
    """Why the online procedure could not flag a lone outlier."""

    def __len__(self) -> int:
        return len(self.p_values)

    @cached_property
    def window(self) -> NDArray[np.int64]:
        """The number of each event's window, from 0."""
        positions = np.arange(len(self)) if self.positions is None else self.positions
        return np.unique(positions // self.window_size, return_inverse=True)[1].astype(np.int64)

    def per_window(self, mask: NDArray[np.bool_]) -> NDArray[np.int64]:
        """How many events of `mask` each window holds."""
        return np.bincount(self.window[mask], minlength=int(self.window.max(initial=-1)) + 1)

    @cached_property
    def tally(self) -> Tally:
        flags, outliers = self.per_window(self.flagged), self.per_window(self.outlier)
        caught = self.per_window(self.flagged & self.outlier)
        fdp = (flags - caught) / np.maximum(flags, 1)
        return Tally(
            alpha=self.alpha,
            window_size=self.window_size,
            windows=len(flags),
            windows_without_outliers=int((outliers == 0).sum()),
            outliers=int(outliers.sum()),
            flags=int(flags.sum()),
            caught=int(caught.sum()),
            mean_fdp=float(fdp.mean()),
            mean_fdp_error=float(fdp.std(ddof=1) / math.sqrt(len(fdp))) if len(fdp) > 1 else None,
            online=self.online,
        )

    @cached_property
    def inlier_shift(self) -> float | None:
        """The inliers' largest `shift`. Each model has its own ties, so pooling their p-values would feign one."""
        stretches = zip(np.split(self.p_values, self.refits), np.split(self.outlier, self.refits), strict=True)
        gaps = (shift(p_values[~outlier], self.calibration_size) for p_values, outlier in stretches)
        return max(filter(None, gaps), default=None)

    def most_suspicious(self) -> NDArray[np.intp]:
        """The positions of the events: flagged ones first, then by p-value, then in order."""
        return np.lexsort((self.p_values, ~self.flagged))

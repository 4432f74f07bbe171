"""Events of known truth that were screened, and the figures that follow from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import stats

from stream_icp.evaluation.caseload import Caseload
from stream_icp.evaluation.uniformity import InlierCheck
from stream_icp.feedback.results.totals import OUTCOMES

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
    joined: int = 0
    """How many fewer cases there are than flags."""
    joined_false: int = 0
    """How many fewer false cases there are than false flags."""
    budget: float | None = None

    @property
    def rule(self) -> str:
        return "online" if self.online else f"windows of {self.window_size:,}"

    @property
    def false_flags(self) -> int:
        return self.flags - self.caught

    @property
    def cases(self) -> int:
        return self.flags - self.joined

    @property
    def false_cases(self) -> int:
        return self.false_flags - self.joined_false

    @property
    def false_case_share(self) -> float | None:
        """What `online` holds to the level. Under a window procedure each flag is a case."""
        return self.false_cases / self.cases if self.cases else None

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
        """Whether the false share of cases is above the level by more than their number explains."""
        return self.budget is None and bool(stats.binom.sf(self.false_cases - 1, self.cases, self.alpha) < _BY_CHANCE)

    def calibration_luck(self, calibration_size: int) -> tuple[int, float, float]:
        """How many calibration inliers pass a typical window's threshold, and how far that lets one set stray.

        The range is the 5th to 95th percentile, over calibration sets, of the inliers let through over their mean.
        """
        threshold = self.alpha * max(0 if self.online else 1, self.cases / self.windows) / self.window_size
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
    versions: NDArray[np.int64] | None = None
    """The one that scored each event, if there were refits."""
    positions: NDArray[np.intp] | None = None
    """Where the events stood among all that were screened, if some of those are not judged."""
    online: bool = False
    shortfall: str | None = None
    """Why the online procedure could not flag a lone outlier."""
    caseload: Caseload | None = None
    """Without one, each flag is a case."""
    budget: float | None = None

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
        false_flags = int((flags - caught).sum())
        cases, false_cases = (
            self.caseload.cases_and_false(self.outlier) if self.caseload else (int(flags.sum()), false_flags)
        )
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
            joined=int(flags.sum()) - cases,
            joined_false=false_flags - false_cases,
            budget=self.budget,
        )

    @cached_property
    def check(self) -> InlierCheck:
        return InlierCheck.of(self.p_values[~self.outlier], self.calibration_size, self._versions[~self.outlier])

    def outcomes(
        self,
        times: NDArray[np.float64] | None = None,
        amounts: NDArray[np.float64] | None = None,
        entities: NDArray[np.uint64] | None = None,
    ) -> pl.DataFrame:
        """The events as totals take them. An entity of 0 is a missing one."""
        caseload, count = self.caseload, len(self)
        assert caseload is not None
        unknown, own = np.full(count, np.nan), pl.int_range(count, eager=True).hash().to_numpy()
        opens = self.flagged & pl.Series(caseload.case).is_first_distinct().to_numpy()
        columns = {
            "time": unknown if times is None else times,
            "version": self._versions,
            "entity": own if entities is None else np.where(entities == 0, own, entities),
            "amount": unknown if amounts is None else np.abs(amounts),
            "p_value": self.p_values,
            "flagged": self.flagged,
            "opens_case": opens,
            "blocked": caseload.blocked,
            "fraud": self.outlier,
            "case_verdict": self.flagged & np.isin(caseload.case, caseload.case[self.outlier]),
            "expected_false": caseload.expected_false,
        }
        return pl.DataFrame(columns, OUTCOMES, nan_to_null=True)

    @property
    def _versions(self) -> NDArray[np.int64]:
        return np.ones(len(self), np.int64) if self.versions is None else self.versions

    def most_suspicious(self) -> NDArray[np.intp]:
        """The positions of the events: flagged ones first, then by p-value, then in order."""
        return np.lexsort((self.p_values, ~self.flagged))

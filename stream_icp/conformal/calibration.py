"""Standard and integrative conformal p-values from conformity scores (Algorithm 1 of Liang, Sesia and Sun)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from stream_icp.conformal.arrays import Floats, Ints, Mask, as_scores
from stream_icp.conformal.conditional import rejection_counts
from stream_icp.conformal.procedures import Procedure, Seed, check_alpha, decide, parse_procedure
from stream_icp.conformal.ranks import Placed, Ranks
from stream_icp.errors import InputError

# Binary searches in order stay in the processor's cache, which repays the sort from about this many events.
SORT_FROM = 200


class Reference:
    """The arithmetic behind `Calibration`, on scores that are already checked. No outliers means no weighting."""

    def __init__(self, inlier_s0: Floats, inlier_s1: Floats | None, outlier_s1: Floats) -> None:
        self._outlier_s1 = np.sort(outlier_s1)
        self.weighted = len(outlier_s1) > 0
        self.size = len(inlier_s0)
        weights = self._weights(inlier_s1, self.size)
        self._ranks = Ranks(inlier_s0, weights)
        scale = len(outlier_s1) + 1
        self.informativeness = float(weights.mean()) / scale * math.log(scale) if self.weighted else None

    def p_inlier(self, s0: Floats) -> Floats:
        return (self._ranks.at_most(s0) + 1) / (self.size + 1)

    def p_outlier(self, s1: Floats) -> Floats:
        if not self.weighted:
            return np.full(len(s1), np.nan)
        return self._weights(s1, len(s1)) / (len(self._outlier_s1) + 1)

    def p_values(self, s0: Floats, s1: Floats | None) -> Floats:
        if len(s0) < SORT_FROM:
            return self._p_values(s0, s1)
        order = np.argsort(s0)
        p_values = np.empty(len(s0))
        p_values[order] = self._p_values(s0[order], None if s1 is None else s1[order])
        return p_values

    def _p_values(self, s0: Floats, s1: Floats | None) -> Floats:
        if not self.weighted:
            return self.p_inlier(s0)
        return (self._ranks.count(self._place(s0, s1)) + 1) / (self.size + 1)

    def rejections(
        self, s0: Floats, s1: Floats | None, rows: Ints, p_values: Floats, alpha: float, procedure: Procedure
    ) -> Ints:
        return rejection_counts(self._ranks, self._place(s0, s1), rows, p_values, alpha, procedure)

    def select(self, s0: Floats, s1: Floats | None, alpha: float, procedure: Procedure, random_state: Seed) -> Mask:
        # Without weights the two are the same rule; docs/method.md has the argument.
        if procedure is Procedure.CONDITIONAL and not self.weighted:
            procedure = Procedure.BH
        p_values = self.p_values(s0, s1)
        return decide(
            p_values,
            alpha,
            procedure,
            lambda: self.rejections(s0, s1, np.arange(len(s0)), p_values, alpha, procedure),
            random_state,
        )

    def _weights(self, s1: Floats | None, size: int) -> Ints:
        if s1 is None:
            return np.ones(size, dtype=np.int64)
        return self._outlier_s1.searchsorted(s1, side="right") + 1

    def _place(self, s0: Floats, s1: Floats | None) -> Placed:
        return self._ranks.place(s0, self._weights(s1, len(s0)))


class Calibration:
    """Exact conformal p-values and flags from your own conformity scores.

    A low s0 means "unlike the inliers" and a high s1 means "like the outliers". The p-values are valid when the
    calibration inliers are exchangeable with future inliers and played no part in building either score.
    Infinite scores and ties are allowed; NaN is an error.

    Args:
        inlier_s0: s0 of each calibration inlier.
        inlier_s1: s1 of the same inliers, in the same order.
        outlier_s1: s1 of each calibration outlier. If there is none, p-values are the standard, unweighted ones
            and every s1 is ignored.

    >>> calibration = Calibration([1, 2, 3, 4], inlier_s1=[0, 0, 0, 7], outlier_s1=[5, 6, 8])
    >>> calibration.p_values([2.5, 2.5], [9, 0]).tolist()
    [0.2, 0.8]
    >>> calibration.select([2.5, 2.5], [9, 0], alpha=0.4, procedure="bh").tolist()
    [True, False]
    """

    def __init__(
        self, inlier_s0: ArrayLike, inlier_s1: ArrayLike | None = None, outlier_s1: ArrayLike | None = None
    ) -> None:
        s0 = as_scores(inlier_s0, "inlier_s0")
        if len(s0) == 0:
            raise InputError("inlier_s0 is empty. At least one calibration inlier is needed.")
        outliers = as_scores([] if outlier_s1 is None else outlier_s1, "outlier_s1")
        s1 = None
        if len(outliers):
            if inlier_s1 is None:
                raise InputError("outlier_s1 was given without inlier_s1. Weighting needs s1 of the inliers too.")
            s1 = as_scores(inlier_s1, "inlier_s1", len(s0))
        self._reference = Reference(s0, s1, outliers)

    @property
    def size(self) -> int:
        """The number of calibration inliers, n. No p-value is below 1 / (n + 1)."""
        return self._reference.size

    @property
    def weighted(self) -> bool:
        """Whether p-values use s1."""
        return self._reference.weighted

    @property
    def informativeness(self) -> float | None:
        """Mean u1 of the inliers times log(1 + outliers). Weighting tends to help below 1. None if unweighted."""
        return self._reference.informativeness

    def p_values(self, s0: ArrayLike, s1: ArrayLike | None = None) -> Floats:
        """Each event's p-value for "this is an inlier". It does not depend on the other events."""
        return self._reference.p_values(*self._checked(s0, s1))

    def p_inlier(self, s0: ArrayLike) -> Floats:
        """u0, the standard conformal p-value from s0 alone."""
        return self._reference.p_inlier(as_scores(s0, "s0"))

    def p_outlier(self, s1: ArrayLike) -> Floats:
        """u1, the rank of s1 among the calibration outliers: small means unlike them. NaN if unweighted."""
        return self._reference.p_outlier(as_scores(s1, "s1"))

    def select(
        self,
        s0: ArrayLike,
        s1: ArrayLike | None = None,
        alpha: float = 0.1,
        procedure: str = "conditional",
        random_state: Seed = None,
    ) -> Mask:
        """Which events of one window to flag at false discovery rate `alpha`.

        `procedure` is conditional, conditional-paper, bh, storey or by. The first two may thin the flags at
        random; `random_state` makes that repeatable.
        """
        return self._reference.select(
            *self._checked(s0, s1), check_alpha(alpha), parse_procedure(procedure), random_state
        )

    def _checked(self, s0: ArrayLike, s1: ArrayLike | None) -> tuple[Floats, Floats | None]:
        scores = as_scores(s0, "s0")
        if not self.weighted:
            return scores, None
        if s1 is None and len(scores):
            raise InputError("s1 is missing. This calibration is weighted, so each event needs s0 and s1.")
        return scores, as_scores([] if s1 is None else s1, "s1", len(scores))

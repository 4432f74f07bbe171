"""The default preset's plan: how the members' scores become one score. This is a stored format.

Scores are put on one scale, *surprise*: minus the logarithm of the share of training inliers that look at least as
suspicious. No step sees a calibration inlier, so an error in these estimates costs power and never validity.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np
from msgspec import Struct

from stream_icp.models.arithmetic import Floats

_LARGEST = 1e100
_KNOTS = 48
_TAIL_SHARE = 0.02
_STEP = 1e-3


class Tail(Struct, frozen=True, dict=True):
    """From a conformity score to its surprise: linear between knots, and with `slope` below the lowest."""

    scores: list[float]
    surprises: list[float]
    slope: float

    @classmethod
    def fit(cls, scores: Floats) -> Self:
        """`scores` are of inliers that the model did not train on. The tail is extended as if it were exponential."""
        ordered = np.sort(np.clip(scores, -_LARGEST, _LARGEST))
        size = len(ordered)
        knots = np.unique(ordered[np.geomspace(1, size, _KNOTS).round().astype(np.intp) - 1])
        ranks = ordered.searchsorted(knots, side="right")
        start = ordered[min(size - 1, max(10, int(_TAIL_SHARE * size)))]
        excess = start - ordered[ordered < start]
        scale = float(excess.mean() if len(excess) else ordered[-1] - ordered[0])
        scale = scale if scale > 1 / _LARGEST else 1.0
        if ranks[0] > 1:  # However many inliers tie for the lowest score, a lower one is beyond them all.
            knots, ranks = np.r_[np.nextafter(knots[0] - _STEP * scale, -np.inf), knots], np.r_[1, ranks]
        return cls(knots.tolist(), np.log((size + 1) / ranks).tolist(), 1 / scale)

    def levelled(self, pause: float, reach: float) -> "Tail":
        """The same tail, but its extension starts only after `pause`, and is all but flat once it has risen `reach`."""
        foot = math.nextafter(self.scores[0] - pause / self.slope, -math.inf)
        knee = math.nextafter(foot - reach / self.slope, -math.inf)
        top = self.surprises[0]
        return Tail([knee, foot, *self.scores], [top + reach, top + _STEP, *self.surprises], _STEP * self.slope)

    @cached_property
    def _knots(self) -> tuple[Floats, Floats]:
        return np.array(self.scores), np.array(self.surprises)

    def __call__(self, scores: Floats) -> Floats:
        beyond = np.minimum(np.maximum(self.scores[0] - scores, 0.0), _LARGEST)
        surprise: Floats = np.minimum(np.interp(scores, *self._knots) + self.slope * beyond, _LARGEST)
        return surprise


class Term(Struct, frozen=True):
    member: int
    """A column of the members' scores."""
    weight: float
    sign: int
    """-1 for a one-class model that finds the outliers more ordinary than the inliers."""
    tail: Tail


def pooled(terms: list[Term], scores: Floats) -> Floats:
    """Minus the weighted sum of the terms' surprises, which is a conformity score again."""
    total = np.zeros(len(scores))
    for term in terms:
        total -= term.weight * term.tail(term.sign * scores[:, term.member])
    return total


class Side(Struct, frozen=True):
    """Some members pooled, with the tail of that pool."""

    terms: list[Term]
    tail: Tail

    @classmethod
    def fit(cls, terms: list[Term], inlier_scores: Floats) -> Self:
        return cls(terms, Tail.fit(pooled(terms, inlier_scores)))

    def __call__(self, scores: Floats) -> Floats:
        return self.tail(pooled(self.terms, scores))


class Blend(Struct, frozen=True, dict=True, tag="blend"):
    """s0 = min(u_known / (1 - share), u_unknown / share), on the scale of surprise."""

    known: Side
    unknown: Side | None = None
    unknown_share: float = 0.0
    s1_member: int | None = None
    """The member trained on the outliers. Without one, s1 is the known side's surprise."""
    outlier_s1: list[float] = []
    """Held-out outliers' s1, sorted."""
    weighted: Tail | None = None
    """If the known side is divided by u1, the tail of that ratio."""
    outranked_by: list[float] = []
    """For each held-out outlier, the share of training inliers that look at least as suspicious."""

    @cached_property
    def _outlier_s1(self) -> Floats:
        return np.array(self.outlier_s1)

    def u1(self, scores: Floats, known: Floats) -> Floats:
        if not self.outlier_s1:
            return np.full(len(scores), np.nan)
        s1 = known if self.s1_member is None else scores[:, self.s1_member]
        return (self._outlier_s1.searchsorted(s1, side="right") + 1) / (len(self.outlier_s1) + 1)

    def __call__(self, scores: Floats) -> tuple[Floats, Floats, Floats]:
        """The final conformity score, that score without weighting, and u1."""
        known = self.known(scores)
        u1 = self.u1(scores, known)
        unknown = np.full(len(scores), -np.inf)
        if self.unknown is not None:
            unknown = self.unknown(scores) + math.log(self.unknown_share / (1 - self.unknown_share))
        unweighted = -np.maximum(known, unknown)
        if self.weighted is None:
            return unweighted, unweighted, u1
        return -np.maximum(self.weighted(ratio(known, u1)), unknown), unweighted, u1


def ratio(surprise: Floats, u1: Floats) -> Floats:
    """log(u0 / u1)."""
    return -surprise - np.log(u1)

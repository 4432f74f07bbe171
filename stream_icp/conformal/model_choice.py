"""Integrative p-values with the models chosen anew for each event (Algorithm 2 of Liang, Sesia and Sun)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stream_icp.conformal.arrays import Floats, Ints, Mask
from stream_icp.conformal.calibration import Reference
from stream_icp.conformal.contest import Contest, Criterion, ModelScores, Standing, check_criterion
from stream_icp.conformal.procedures import Seed, check_alpha, decide, parse_procedure
from stream_icp.errors import InputError

__all__ = ["Criterion", "ModelChoice", "ModelScores", "Standing"]

# An index takes about 200 bytes an inlier, and there is one for each pair of models that events have picked.
MAX_INDEXED_INLIERS = 1_000_000


class _Group(NamedTuple):
    """The events that picked one pair of models, and the whole window's scores under that pair."""

    rows: Ints
    reference: Reference
    s0: Floats
    s1: Floats | None

    def own_scores(self) -> tuple[Floats, Floats | None]:
        return self.s0[self.rows], None if self.s1 is None else self.s1[self.rows]


class ModelChoice:
    """P-values from the best of several models for s0 and, unless `s1` is empty, the best of several for s1.

    One event moves a criterion by a bounded amount, so most candidates can never win. Events are scored only by
    the others: the methods take raw score matrices with one column for each of `s0_contenders` and `s1_contenders`.
    """

    def __init__(
        self, s0: Sequence[ModelScores], s1: Sequence[ModelScores] = (), criterion: Criterion = "rank-sum"
    ) -> None:
        check_criterion(criterion)
        if not s0:
            raise InputError("At least one model for s0 is needed.")
        self._s0 = Contest("s0", s0, criterion)
        self._s1 = Contest("s1", s1, criterion) if s1 else None
        if self._s1 and self._s1.size != self._s0.size:
            raise InputError(
                f"The models for s0 scored {self._s0.size} calibration inliers and those for s1 {self._s1.size}. "
                "They must score the same ones."
            )
        self._references: dict[tuple[int, int], Reference] = {}

        self.size = self._s0.size
        self.s0_contenders, self.s0_standings = self._s0.contenders, self._s0.standings
        self.s1_contenders = self._s1.contenders if self._s1 else ()
        self.s1_standings = self._s1.standings if self._s1 else ()
        favourite = self._reference(self._s0.favourite(), self._s1.favourite() if self._s1 else 0)
        self.weighted, self.informativeness = favourite.weighted, favourite.informativeness

    def p_values(self, s0: ArrayLike, s1: ArrayLike | None = None) -> Floats:
        """Each event's p-value."""
        return self._p_values(*self._matrices(s0, s1))

    def score(self, s0: ArrayLike, s1: ArrayLike | None = None) -> Floats:
        """Three columns: the p-value, u0, and u1 (NaN if unweighted), each under the event's own models."""
        matrices = self._matrices(s0, s1)
        result = np.full((len(matrices[0]), 3), np.nan)
        for group in self._groups(*matrices):
            own_s0, own_s1 = group.own_scores()
            result[group.rows, 0] = group.reference.p_values(own_s0, own_s1)
            result[group.rows, 1] = group.reference.p_inlier(own_s0)
            if own_s1 is not None:
                result[group.rows, 2] = group.reference.p_outlier(own_s1)
        return result

    def select(
        self,
        s0: ArrayLike,
        s1: ArrayLike | None = None,
        alpha: float = 0.1,
        procedure: str = "conditional",
        random_state: Seed = None,
    ) -> Mask:
        """Which events of one window to flag. R~_i ranks the whole window with the models picked for event i."""
        level, rule = check_alpha(alpha), parse_procedure(procedure)
        matrices = self._matrices(s0, s1)
        if len(matrices[0]) and self._s0.settled is not None and (self._s1 is None or self._s1.settled is not None):
            only = next(self._groups(*matrices))
            return only.reference.select(only.s0, only.s1, level, rule, random_state)
        p_values = self._p_values(*matrices)

        def rejections() -> Ints:
            counts = np.zeros(len(p_values), dtype=np.int64)
            for rows, reference, window_s0, window_s1 in self._groups(*matrices):
                counts[rows] = reference.rejections(window_s0, window_s1, rows, p_values[rows], level, rule)
            return counts

        return decide(p_values, level, rule, rejections, random_state)

    def _matrices(self, s0: ArrayLike, s1: ArrayLike | None) -> tuple[Floats, Floats | None]:
        first = self._s0.matrix(s0)
        if self._s1 is None:
            return first, None
        if s1 is None and len(first):
            raise InputError("s1 is missing. This calibration is weighted, so each event needs s0 and s1.")
        return first, self._s1.matrix([] if s1 is None else s1, len(first))

    def _p_values(self, s0: Floats, s1: Floats | None) -> Floats:
        result = np.empty(len(s0))
        for group in self._groups(s0, s1):
            result[group.rows] = group.reference.p_values(*group.own_scores())
        return result

    def _groups(self, s0: Floats, s1: Floats | None) -> Iterator[_Group]:
        base = max(2 * len(self.s1_contenders), 1)
        pairs = self._s0.picks(s0) * base
        if self._s1 and s1 is not None:
            pairs += self._s1.picks(s1)
        for pair in np.flatnonzero(np.bincount(pairs)):
            first, second = divmod(int(pair), base)
            yield _Group(
                np.flatnonzero(pairs == pair),
                self._reference(first, second),
                self._s0.event_scores(s0, first),
                self._s1.event_scores(s1, second) if self._s1 and s1 is not None else None,
            )

    def _reference(self, first: int, second: int) -> Reference:
        reference = self._references.get((first, second))
        if reference is None:
            inlier_s1, outlier_s1 = self._s1.calibration_scores(second) if self._s1 else (None, np.empty(0))
            reference = Reference(self._s0.calibration_scores(first)[0], inlier_s1, outlier_s1)
            if len(self._references) < 4 or len(self._references) * self.size < MAX_INDEXED_INLIERS:
                self._references[first, second] = reference
        return reference

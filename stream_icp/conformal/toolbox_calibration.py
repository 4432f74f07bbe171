"""Algorithm 2 of Liang, Sesia and Sun on a user's own scores, held by model name."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stream_icp.conformal.arrays import Floats, Mask, as_scores
from stream_icp.conformal.model_choice import Criterion, ModelChoice, ModelScores
from stream_icp.conformal.procedures import Seed
from stream_icp.errors import InputError

NamedScores: TypeAlias = Mapping[str, ArrayLike]


class ToolboxCalibration:
    """Like `Calibration`, but with the scores of several models, among which it chooses for each event.

    Every argument maps a model's name to its scores. Scores may run either way: the sign is chosen too. No model
    may have seen the calibration inliers.

    Args:
        inlier_s0: The calibration inliers, in one order throughout, under each candidate for s0.
        outlier_s0: The calibration outliers under the same models.
        inlier_s1: The calibration inliers under each candidate for s1. None leaves the p-values unweighted.
        outlier_s1: The calibration outliers under the candidates for s1.
        criterion: How well a model separates the two groups: "rank-sum" or "median".

    >>> inliers = {"noise": [1, 2, 3, 4], "distance": [1, 2, 3, 4]}
    >>> calibration = ToolboxCalibration(inliers, {"noise": [0, 5], "distance": [8, 9]})
    >>> calibration.s0_contenders
    ('distance',)
    >>> calibration.p_values({"distance": [7, 0]}).tolist()
    [0.2, 1.0]
    """

    def __init__(
        self,
        inlier_s0: NamedScores,
        outlier_s0: NamedScores,
        inlier_s1: NamedScores | None = None,
        outlier_s1: NamedScores | None = None,
        *,
        criterion: Criterion = "rank-sum",
    ) -> None:
        s0 = _candidates(inlier_s0, outlier_s0, "s0")
        s1 = [] if inlier_s1 is None and outlier_s1 is None else _candidates(inlier_s1, outlier_s1, "s1")
        self._choice = ModelChoice(s0, s1, criterion)
        self._s0 = tuple(s0[index].name for index in self._choice.s0_contenders)
        self._s1 = tuple(s1[index].name for index in self._choice.s1_contenders)

    @property
    def s0_contenders(self) -> tuple[str, ...]:
        """The models that some event could choose for s0. The others need not score events."""
        return self._s0

    @property
    def s1_contenders(self) -> tuple[str, ...]:
        """The models that some event could choose for s1."""
        return self._s1

    def p_values(self, s0: NamedScores, s1: NamedScores | None = None) -> Floats:
        """Each event's p-value for "this is an inlier". It does not depend on the other events."""
        return self._choice.p_values(*self._matrices(s0, s1))

    def select(
        self,
        s0: NamedScores,
        s1: NamedScores | None = None,
        alpha: float = 0.1,
        procedure: str = "conditional",
        random_state: Seed = None,
    ) -> Mask:
        """Which events of one window to flag at false discovery rate `alpha`, as in `Calibration.select`."""
        return self._choice.select(*self._matrices(s0, s1), alpha, procedure, random_state)

    def _matrices(self, s0: NamedScores, s1: NamedScores | None) -> tuple[Floats, Floats | None]:
        first = _matrix(_named(s0, "s0"), self._s0, "s0", None)
        if s1 is None or not self._s1:
            return first, None
        return first, _matrix(_named(s1, "s1"), self._s1, "s1", len(first))


def _named(scores: NamedScores | None, argument: str) -> NamedScores:
    if not isinstance(scores, Mapping):
        raise InputError(f"{argument} must be a dictionary from each model's name to its scores.")
    return scores


def _candidates(inliers: NamedScores | None, outliers: NamedScores | None, side: str) -> list[ModelScores]:
    inliers, outliers = _named(inliers, f"inlier_{side}"), _named(outliers, f"outlier_{side}")
    if unmatched := [name for name in (*inliers, *outliers) if name not in inliers or name not in outliers]:
        raise InputError(f"Model {unmatched[0]!r} must be in both inlier_{side} and outlier_{side}.")
    return [ModelScores(name, scores, outliers[name]) for name, scores in inliers.items()]


def _matrix(scores: NamedScores, contenders: Sequence[str], side: str, size: int | None) -> Floats:
    columns = []
    for name in contenders:
        if name not in scores:
            raise InputError(f"{side} lacks the scores of model {name!r}, which an event could choose.")
        columns.append(as_scores(scores[name], f"The {side} of model {name!r}", size))
        size = len(columns[0])
    return np.column_stack(columns)

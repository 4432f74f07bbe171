"""The trained models, before they have seen any calibration inlier."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np
from msgspec import Struct
from threadpoolctl import ThreadpoolController

from stream_icp.errors import InputError
from stream_icp.models.arithmetic import Floats
from stream_icp.models.blend import Blend
from stream_icp.models.members import Member
from stream_icp.models.outside.model import OutsideModel
from stream_icp.models.summary import Summary
from stream_icp.models.with_raw import Matrix

_ROWS_AT_ONCE = 2_048
_FEW_ROWS = 32
"""BLAS starts no threads for so few."""


class PaperPlan(Struct, frozen=True, tag="contest"):
    """The paper preset's plan: the first `s0_count` members compete for s0 and the rest for s1."""

    s0_count: int
    criterion: Literal["rank-sum", "median"]
    outlier_scores: list[list[float]]
    """Each member's scores of the calibration outliers."""


class Cascade(Struct, frozen=True, dict=True):
    """Plain events skip the `costly` members, whose scores are then read off the first gate's. This is a stored format.

    An event is plain if each member in `gates` scores it above that member's threshold. The rule is fixed before
    calibration and treats calibration inliers as it treats events, so it can cost power but never validity.
    """

    gates: list[int]
    thresholds: list[float]
    costly: list[int]
    knots: list[float]
    """Scores of the first gate."""
    stand_ins: list[list[float]]
    """At each knot, each costly member's score of the same rarity. A constant would make plain events tie."""

    @cached_property
    def curves(self) -> tuple[Floats, Floats]:
        return np.array(self.knots), np.array(self.stand_ins)


@dataclass(frozen=True)
class Ensemble:
    members: tuple[Member, ...]
    plan: Blend | PaperPlan
    summary: Summary
    features: int
    outside: OutsideModel | None = None
    """Kept for refits even while no member is this model."""
    cascade: Cascade | None = None

    def scores(self, rows: Matrix, columns: Sequence[int] | None = None) -> Floats:
        """Raw conformity scores, one column for each member, or for each of `columns`."""
        if rows.shape[1:] != (self.features,):
            raise InputError(f"The model was fitted on {self.features} features, but the rows have shape {rows.shape}.")
        columns, cascade = range(len(self.members)) if columns is None else columns, self.cascade
        with _blas().limit(limits=1) if len(rows) > _FEW_ROWS else nullcontext():
            if cascade is None:
                return self._scores(rows, columns)
            cheap = [column for column in range(len(self.members)) if column not in cascade.costly]
            scores = np.empty((len(rows), len(self.members)), order="F")
            scores[:, cheap] = self._scores(rows, cheap)
            knots, stand_ins = cascade.curves
            for column, curve in zip(cascade.costly, stand_ins, strict=True):
                scores[:, column] = np.interp(scores[:, cascade.gates[0]], knots, curve)
            passed = np.flatnonzero((scores[:, cascade.gates] <= cascade.thresholds).any(axis=1))
            if len(passed):
                scores[passed[:, None], cascade.costly] = self._scores(rows[passed], cascade.costly)
        return scores[:, columns]

    def _scores(self, rows: Matrix, columns: Sequence[int]) -> Floats:
        scores = np.empty((len(rows), len(columns)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            some = rows[part]
            tables: dict[object, Any] = {}
            for at, column in enumerate(columns):
                scores[part, at] = self.members[column].score(some, tables)
        return scores


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")

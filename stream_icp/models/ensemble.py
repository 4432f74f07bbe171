"""The trained models, before they have seen any calibration inlier."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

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

_ROWS_AT_ONCE = 8_192


class PaperPlan(Struct, frozen=True, tag="contest"):
    """The paper preset's plan: the first `s0_count` members compete for s0 and the rest for s1."""

    s0_count: int
    criterion: Literal["rank-sum", "median"]
    outlier_scores: list[list[float]]
    """Each member's scores of the calibration outliers."""


@dataclass(frozen=True)
class Ensemble:
    members: tuple[Member, ...]
    plan: Blend | PaperPlan
    summary: Summary
    features: int
    outside: OutsideModel | None = None
    """Kept for refits even while no member is this model."""

    def scores(self, rows: Matrix, columns: Sequence[int] | None = None) -> Floats:
        """Raw conformity scores, one column for each member, or for each of `columns`."""
        if rows.shape[1:] != (self.features,):
            raise InputError(f"The model was fitted on {self.features} features, but the rows have shape {rows.shape}.")
        members = self.members if columns is None else [self.members[column] for column in columns]
        scores = np.empty((len(rows), len(members)))
        with _blas().limit(limits=1):
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                part = slice(start, start + _ROWS_AT_ONCE)
                some = rows[part]
                for column, member in enumerate(members):
                    scores[part, column] = member.score(some)
        return scores


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")

"""The rows that members learn from."""

from dataclasses import dataclass

import numpy as np

from stream_icp.models.members import Candidate, Member, subsample
from stream_icp.models.settings import Preset
from stream_icp.models.with_raw import Matrix, stack

MOST_INLIERS = 20_000
_FEWEST_OLDER = 5_000


@dataclass(frozen=True)
class TrainingRows:
    """The rows that final models learn from. The same input and seed give the same rows, so a member can be redone."""

    inliers: Matrix
    outliers: Matrix
    held_out: Matrix
    """The paper preset's calibration outliers."""
    newest: Matrix | None = None
    """The latest traffic, from which only one-class models learn."""

    @classmethod
    def draw(
        cls, inliers: Matrix, outliers: Matrix, preset: str, seed: int, newest: Matrix | None = None
    ) -> "TrainingRows":
        generator = np.random.default_rng([seed, 1])
        outliers = outliers[generator.permutation(len(outliers))] if len(outliers) else inliers[:0]
        if preset == Preset.PAPER:
            half = len(outliers) // 2
            return cls(inliers, outliers[:half], outliers[half:], newest)
        inliers = subsample(inliers, MOST_INLIERS, generator)
        return cls(inliers[generator.permutation(len(inliers))], outliers, outliers[:0], newest)

    def fit(self, candidate: Candidate, seed: int) -> Member:
        if candidate.on_outliers:
            return candidate.fit(self.outliers, None, seed)
        if candidate.binary or candidate.frozen or self.newest is None or not len(self.newest):
            return candidate.fit(self.inliers, self.outliers, seed)
        # As many older rows stay, since the calibration inliers are older too and must not look odd.
        older = subsample(self.inliers, max(len(self.newest), _FEWEST_OLDER), np.random.default_rng([seed, 2]))
        return candidate.fit(stack(older, self.newest), self.outliers, seed)

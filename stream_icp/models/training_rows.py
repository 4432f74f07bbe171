"""The rows that members learn from."""

from dataclasses import dataclass

import numpy as np

from stream_icp.models.arithmetic import Floats
from stream_icp.models.members import Candidate, Member, subsample
from stream_icp.models.settings import Preset

_MOST_INLIERS = 20_000


@dataclass(frozen=True)
class TrainingRows:
    """The rows that final models learn from. The same input and seed give the same rows, so a member can be redone."""

    inliers: Floats
    outliers: Floats
    held_out: Floats
    """The paper preset's calibration outliers."""

    @classmethod
    def draw(cls, inliers: Floats, outliers: Floats, preset: str, seed: int) -> "TrainingRows":
        generator = np.random.default_rng([seed, 1])
        outliers = np.asarray(outliers, dtype=np.float64).reshape(len(outliers), inliers.shape[1])
        outliers = outliers[generator.permutation(len(outliers))]
        if preset == Preset.PAPER:
            half = len(outliers) // 2
            return cls(inliers, outliers[:half], outliers[half:])
        inliers = subsample(inliers, _MOST_INLIERS, generator)
        return cls(inliers[generator.permutation(len(inliers))], outliers, outliers[:0])

    def fit(self, candidate: Candidate, seed: int) -> Member:
        if candidate.on_outliers:
            return candidate.fit(self.outliers, None, seed)
        return candidate.fit(self.inliers, self.outliers, seed)

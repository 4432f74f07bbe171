"""Score every training row with a copy of each model that has not seen it."""

from dataclasses import dataclass

import numpy as np

from stream_icp.models.arithmetic import Floats
from stream_icp.models.members import Candidate, FitError
from stream_icp.models.training_rows import TrainingRows
from stream_icp.training.selection.run import TrainingRun

FOLDS = 3


@dataclass(frozen=True, eq=False)
class Trial:
    candidate: Candidate
    inliers: Floats
    outliers: Floats
    cost: float


def try_out(candidates: list[Candidate], rows: TrainingRows, run: TrainingRun) -> list[Trial]:
    """The trials of the candidates that can be fitted."""
    trials = []
    for candidate in candidates:
        run.step(candidate.name)
        try:
            trials.append(run_trial(candidate, rows, run))
        except FitError as error:
            run.leave_out(candidate, error)
    return trials


def run_trial(candidate: Candidate, rows: TrainingRows, run: TrainingRun) -> Trial:
    inliers, outliers, cost = np.empty(len(rows.inliers)), np.empty(len(rows.outliers)), 0.0
    if candidate.frozen:
        member = rows.fit(candidate, run.seed_for(candidate))
        return Trial(candidate, member.score(rows.inliers), member.score(rows.outliers), member.cost)
    for fold in range(FOLDS):
        held = slice(fold, None, FOLDS)  # The rows are already shuffled.
        # A lone outlier cannot be held out, so its score is no evidence, and the choice does not use it.
        others = rows.outliers[np.arange(len(outliers)) % FOLDS != fold] if len(outliers) > 1 else rows.outliers
        rest = TrainingRows(rows.inliers[np.arange(len(inliers)) % FOLDS != fold], others, rows.held_out, rows.newest)
        member = rest.fit(candidate, run.seed_for(candidate, fold))
        inliers[held], outliers[held] = member.score(rows.inliers[held]), member.score(rows.outliers[held])
        cost += member.cost / FOLDS
    return Trial(candidate, inliers, outliers, cost)

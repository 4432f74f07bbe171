"""Which of a user's estimators get the table as it was given, and which get it encoded."""

from dataclasses import replace

import numpy as np
from sklearn.pipeline import Pipeline

from stream_icp.errors import InputError
from stream_icp.models.adapters import has_frozen_step
from stream_icp.models.members import Candidate, first_line
from stream_icp.models.with_raw import Matrix, WithRaw


def choose_forms(toolbox: list[Candidate], inliers: Matrix, outliers: Matrix) -> list[Candidate]:
    """Each estimator gets the given table if it can be trained on it. One that came trained gets nothing else."""
    if not isinstance(inliers, WithRaw):
        return toolbox
    unchanged, chosen = _is_unchanged(inliers) and _is_unchanged(outliers), []
    for candidate in toolbox:
        raw = replace(candidate, raw=True, columns=None)
        if has_frozen_step(candidate.estimator):
            if cause := _failure(raw, inliers, outliers):
                raise InputError(f"Model {candidate.name!r} came trained, and cannot score X as it is given: {cause}.")
            chosen.append(raw)
        elif candidate.model is not None or (
            # Where encoding changes nothing, the array is faster. Only a pipeline may need the frame itself.
            unchanged and not (isinstance(candidate.estimator, Pipeline) and _failure(candidate, inliers, outliers))
        ):
            chosen.append(candidate)
        else:
            chosen.append(candidate if _failure(raw, inliers, outliers) else raw)
    return chosen


def _is_unchanged(rows: Matrix) -> bool:
    try:
        return not isinstance(rows, WithRaw) or np.array_equal(np.asarray(rows.raw, dtype=np.float64), rows.encoded)
    except (TypeError, ValueError):
        return False


def _failure(candidate: Candidate, inliers: Matrix, outliers: Matrix) -> str | None:
    try:
        member = candidate.fit(inliers, outliers)
        member.score(outliers)
    except Exception as error:  # Any estimator may raise anything.
        return first_line(error.__cause__ if isinstance(error.__cause__, Exception) else error)
    return None

"""What must be checked and said of a model that came trained."""

import math

import numpy as np

from stream_icp.errors import InputError
from stream_icp.models.adapters import has_frozen_step
from stream_icp.models.members import Candidate
from stream_icp.models.training_rows import TrainingRows

_ERRORS = 3
"""How many standard errors from chance an AUC must be to count."""


def check_frozen(toolbox: list[Candidate], rows: TrainingRows) -> list[str]:
    """Refuse a classifier that ranks backwards, and return the warnings for the others."""
    warnings = []
    for candidate in toolbox:
        if candidate.frozen or has_frozen_step(candidate.estimator):
            warnings.append(
                f"The p-values are valid only if {candidate.name} was trained and tuned on none of this history. "
                "Otherwise inliers are flagged too often. Fit on history that the model has not seen, such as the "
                "weeks after its training data."
            )
        if candidate.frozen and candidate.binary and len(rows.outliers):
            member = rows.fit(candidate, 0)
            inliers, outliers = np.sort(member.score(rows.inliers)), member.score(rows.outliers)
            below = inliers.searchsorted(outliers, "left") + inliers.searchsorted(outliers, "right")
            auc = 1 - float(below.mean()) / (2 * len(inliers))
            margin = _ERRORS * math.sqrt((1 / len(inliers) + 1 / len(outliers)) / 12)
            if auc < 0.5 - margin:
                raise InputError(
                    f"On this history, {candidate.name} ranks the outliers below the inliers (AUC {auc:.2f}). "
                    "Its score, or its second class, must stand for an outlier."
                )
            if auc < 0.5 + min(margin, 0.2):
                warnings.append(
                    f"On this history, {candidate.name} does little better than chance (AUC {auc:.2f}). "
                    "Check that the columns hold what it was trained on."
                )
    return warnings

"""Signs that the labels of history are wrong. They change no model."""

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.models.blend import Blend
from stream_icp.store.fitted import Fitted

_FEWEST_OUTLIERS = 20


def check_direction(outlier: NDArray[np.bool_]) -> list[str]:
    """A note if most rows are outliers, and an error if nearly all of many are."""
    share = float(outlier.mean()) if len(outlier) else 0.0
    if share <= 0.5 or outlier.all():
        return []
    question = (
        f"{share:.0%} of the rows are labelled as outliers. Are the labels reversed? "
        "--outlier-value names the label of an outlier."
    )
    if share > 0.9 and len(outlier) >= 100:
        raise InputError(f"{question} If they are right, add inliers or leave out outliers until at most 90% are.")
    return [question]


def unlabelled_fraud(fitted: Fitted, store: str = "DIR") -> str | None:
    """Advice, if some inliers look just like the plainest labelled outliers.

    Honest inliers thin out towards the top of the ranking faster than outliers do. Unlabelled fraud keeps its
    proportion to labelled fraud all the way up.
    """
    history, pipeline = fitted.history, fitted.pipeline
    outliers = int(history.outlier.sum())
    if outliers < _FEWEST_OUTLIERS:
        return None
    inliers = len(history) - outliers
    if history.times is not None:  # later outliers may train too, and would overstate how common fraud is
        outliers = max(1, int((history.times[history.outlier] <= history.times[~history.outlier].max()).sum()))
    if isinstance(plan := pipeline.model.ensemble.plan, Blend):
        outranked_by = np.array(plan.outranked_by)
    else:
        outranked_by = pipeline.score(history.rows.take(history.outlier))[:, 0] - 1 / (len(fitted.calibration) + 1)
    # The inliers for each outlier, among events as suspicious as the top quarter and the top half of outliers.
    levels = np.array([0.25, 0.5])
    top, half = np.quantile(outranked_by, levels) * inliers / (levels * outliers)
    if not (0.06 <= half <= 1.5 and top >= half / 3 and half * outliers / 2 >= 4):
        return None
    return (
        f"The most suspicious inliers look like labelled fraud: they are about {half / (1 + half):.0%} of the rows "
        "that rank with the plainest half of it. If they are fraud that nobody labelled, little will be flagged while "
        f"they calibrate. Run `stream-icp review --store {store} --output review.csv`, fill in its labels, and give "
        "it to `stream-icp refit --labels`."
    )

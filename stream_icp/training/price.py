"""What a new version makes of its parent's false flags, which decides whether it keeps the price."""

import numpy as np

from stream_icp.models.pipeline import Pipeline
from stream_icp.training.pool import PoolLabels

_LATEST = 50


def false_flag_growths(parent: Pipeline, new: Pipeline, pool: PoolLabels) -> list[float]:
    """For the events that were last judged legitimate, how many times larger the new version's p-values are."""
    legitimate = np.flatnonzero(~pool.examples.outlier & ~pool.from_history)
    rows = pool.examples.rows.take(legitimate[np.argsort(pool.moments[legitimate], kind="stable")[-_LATEST:]])
    try:
        growths: list[float] = (new.score(rows)[:, 0] / parent.score(rows)[:, 0]).tolist()
    except (ValueError, ArithmeticError):  # a label's own event may be one that a user's model refuses
        return []
    return growths

"""Whether a worker's new version keeps the price that verdicts have set for its parent.

A price that began afresh with every version would let an incident flood the queue again after each refit, and would
never correct for calibration rows being older than the traffic. So the new version must show that it mends the cause.
"""

import numpy as np

from stream_icp.models.pipeline import Pipeline
from stream_icp.training.pool import PoolLabels

_LATEST = 50
_LEAST_GROWTH = 5.0
_MOST_UNMENDED = 0.25
"""About half of those events have trained the new version, which flatters it. So most of the others must agree."""


def mends_false_flags(parent: Pipeline, new: Pipeline, pool: PoolLabels) -> bool:
    """Whether the events that were last judged legitimate have far larger p-values under the new version."""
    legitimate = np.flatnonzero(~pool.examples.outlier & ~pool.from_history)
    if not len(legitimate):
        return False
    rows = pool.examples.rows.take(legitimate[np.argsort(pool.moments[legitimate], kind="stable")[-_LATEST:]])
    try:
        growth = new.score(rows)[:, 0] / parent.score(rows)[:, 0]
    except (ValueError, ArithmeticError):  # a label's own event may be one that a user's model refuses
        return False
    return bool(np.mean(growth < _LEAST_GROWTH) <= _MOST_UNMENDED)

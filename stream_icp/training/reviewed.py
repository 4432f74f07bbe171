"""Whether analysts review the flags, so that recent traffic is clean enough to train on before it is mature.

It still hides the fraud that nobody flagged. That hardly moves a classifier, but in calibration it would outrank new
fraud, and fewer flags would then hide still more. So calibration waits for the label delay all the same.
"""

import numpy as np

from stream_icp import policy
from stream_icp.feedback.store import Store

_HOUR, _DAY, _WEEK = 3_600.0, 86_400.0, 7 * 86_400.0
_DELAYS = (6 * _HOUR, _DAY, 3 * _DAY)
_LATEST = 20


def review_delay(store: Store) -> float | None:
    """The age at which most cases of the latest week have had a verdict, if that is a few days at most."""
    if not store.labels.has("by_case"):
        return None
    cases = "SELECT time, outlier IS NOT NULL FROM flags WHERE case_key IS NULL AND time IS NOT NULL ORDER BY number"
    times, judged = np.array(store.labels.query(cases), np.float64).reshape(-1, 2).T
    if not len(times):
        return None
    ages = np.quantile(times[-_LATEST:], 0.75, method="lower") - times  # whatever a few absurd times say
    for delay in _DELAYS:
        of_the_week = (ages >= delay) & (ages < delay + _WEEK)
        if policy.is_reviewed(int(of_the_week.sum()), int(judged[of_the_week].sum())):
            return delay
    return None

"""Measure on history how far `online` underrates its false flags when inliers look odd at the times of fraud.

`online` loosens its threshold while flags are frequent, and books each event at the average inlier's chance to pass.
Where fraud comes at night, or in bursts on one card, the inliers beside it have smaller p-values than that average.
P-values are then uniform over all, and yet the false share is above the level. More calibration rows do not help.
"""

import math

import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.online import OnlineRule, OnlineState

_ALPHA = 0.3
"""A high level gives enough false flags to count."""
_STANDARD_ERRORS = 3.0


def surcharge(inlier_p_values: Floats, inlier_times: Floats, fraud_times: Floats) -> float:
    """The false flags that `online` raises for each one that it expects, or 1 if chance explains the excess.

    The inliers and frauds are equal shares of one stretch of traffic. Each fraud is taken to be blatant.
    """
    size = len(inlier_p_values)
    order = np.argsort(np.concatenate([inlier_times, fraud_times]), kind="stable")
    p_values = np.concatenate([inlier_p_values, np.full(len(fraud_times), 1 / (size + 1))])[order]
    decisions, inlier = OnlineRule(size, _ALPHA).decide(OnlineState(), p_values), order < size
    false, expected = int(decisions.flagged[inlier].sum()), float(decisions.costs[inlier].sum())
    evident = expected >= 1 and false > expected + _STANDARD_ERRORS * math.sqrt(expected)
    return false / expected if evident else 1.0

"""How a fresh calibration sample differs from the old set.

Drift and unlabelled fraud both fill its top. But the rows that fraud adds are about as suspicious as known fraud, with
no more of them further down.
"""

import math

import numpy as np

from stream_icp import policy
from stream_icp.conformal.arrays import Floats
from stream_icp.training.gate import Yardstick

_THRESHOLDS = (0.01, 0.03, 0.1, 0.2, 0.5)
_TAIL = 0.02
_MOST_FRAUD = 0.05
_ERRORS = 3.0


def check_sample(yardstick: Yardstick, old: Floats, new: Floats) -> policy.SampleCheck:
    """The arrays hold p-values under the active version."""
    alone = yardstick.recall(np.maximum(yardstick.p_values, 1 / (len(new) + 1)))
    return policy.SampleCheck(
        drifted=_has_drifted(yardstick.p_values, old, new),
        tail_doubled=bool(np.mean(new <= _TAIL) > 2 * _TAIL),
        can_stand_alone=not policy.is_much_worse(yardstick.recall(yardstick.p_values), alone),
    )


def _has_drifted(frauds: Floats, old: Floats, new: Floats) -> bool:
    def excess(threshold: float) -> tuple[float, float]:
        """The new rows' share under a threshold beyond the old rows', and its margin of error."""
        before, now = float(np.mean(old <= threshold)), float(np.mean(new <= threshold))
        return now - before, _ERRORS * math.sqrt(before * (1 - before) / len(old) + now * (1 - now) / len(new))

    # Half of any hidden fraud would lie under the median of known fraud, which bounds how much there can be.
    at_the_top, margin = excess(max(float(np.median(frauds)), 2 / (len(old) + 1)))
    most_fraud = min(2 * max(at_the_top + margin, 0.0), _MOST_FRAUD)
    return any(share - margin > most_fraud for share, margin in map(excess, _THRESHOLDS))

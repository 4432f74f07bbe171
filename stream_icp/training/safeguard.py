"""Whether a new calibration set hides unlabelled fraud, which would sit at its top and outrank new fraud.

Drift also fills the top, and then the new set is just what is needed. Fraud is told from it in two ways: labels are
missing, and the rows that are too suspicious are about as suspicious as known fraud, with no more of them further down.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stream_icp.models.blend import Blend
from stream_icp.models.pipeline import Pipeline
from stream_icp.policy import SampleCheck
from stream_icp.store.examples import Examples

Floats = NDArray[np.float64]

FEWEST_OUTLIERS = 10
_HIGHER_RATES = (0.02, 0.1)
_COMPLETE = 0.9
"""Labels are taken to be complete if the sample has this share of the fraud that history's rate predicts."""
_THRESHOLDS = (0.01, 0.03, 0.1, 0.2, 0.5)
_TAIL = 0.02
_MOST_FRAUD = 0.05
_ERRORS = 3.0


def held_advice(check: SampleCheck) -> str:
    """What to tell the operator of a held version."""
    return (
        f"It would cut the estimated recall from {check.before:.0%} to {check.after:.0%}, and its sample has less "
        "labelled fraud than history and shows no drift. It may hold unlabelled fraud, or be too small. "
        "`stream-icp review` lists the most suspicious of its rows."
    )


def held_out_p_values(pipeline: Pipeline, training: Examples) -> Floats:
    """The p-values to expect of new fraud. The served models would flatter the frauds that they trained on."""
    if isinstance(plan := pipeline.model.ensemble.plan, Blend):
        size = pipeline.model.calibration_size
        p_values: Floats = (1 + size * np.array(plan.outranked_by)) / (size + 1)
        return p_values
    return pipeline.score(training.rows.take(training.outlier))[:, 0]


def check_sample(
    frauds: Floats, old: Floats, new: Floats, known_frauds: int, fraud_rate: float, alpha: float, filled_to: int = 0
) -> SampleCheck | None:
    """The arrays hold p-values under the active version. With too few frauds, nothing can be told.

    If old rows will fill the sample up, `filled_to` says how far, so that its small size does not pass for fraud.
    """
    if len(frauds) < FEWEST_OUTLIERS:
        return None
    outranked_by = np.sort(new).searchsorted(frauds, "right") / (len(new) + 1)
    after = outranked_by + 1 / (max(len(new), filled_to) + 1)
    rate = next((each for each in (fraud_rate, *_HIGHER_RATES) if _recall(frauds, each, alpha)), fraud_rate)
    return SampleCheck(
        before=_recall(frauds, rate, alpha),
        after=_recall(after, rate, alpha),
        alone=_recall(np.maximum(frauds, 1 / (len(new) + 1)), rate, alpha),
        drifted=_has_drifted(frauds, old, new),
        labels_complete=known_frauds >= _COMPLETE * fraud_rate * (len(new) + known_frauds),
        tail_doubled=bool(np.mean(new <= _TAIL) > 2 * _TAIL),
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


def _recall(p_values: Floats, rate: float, alpha: float) -> float:
    """The share of outliers under the highest threshold at which at most `alpha` of a long stream's flags are false."""
    found = np.arange(1, len(p_values) + 1) / len(p_values)
    false = (1 - rate) * np.sort(p_values)
    return float(found[false <= alpha * (false + rate * found)].max(initial=0.0))

"""The one gate that every refit and recalibration passes: is the new version much worse on the known frauds?

A version that fails is stored with the reason, and waits for `models --activate`.
"""

from typing import NamedTuple, Self

import numpy as np

from stream_icp import policy
from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.calibration import Reference
from stream_icp.inputs.rows import Rows
from stream_icp.models.blend import Blend
from stream_icp.models.pipeline import Pipeline
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted, training_examples
from stream_icp.training.pool import PoolLabels
from stream_icp.training.selection.criterion import TAIL

_HIGHER_RATES = (0.02, 0.1)
_MOST_INLIERS, _MOST_FRAUDS = 20_000, 5_000
_BAD_LABELS = "If labels were sent by mistake, `stream-icp discard --labels` takes them back."
_BAD_SAMPLE = (
    "Its sample may hold unlabelled fraud, or be too small. `stream-icp review` lists the most suspicious of its rows."
)


class Yardstick(NamedTuple):
    """The parent's p-values of the known frauds, and the rate of fraud and the level at which recall is estimated."""

    p_values: Floats
    rate: float
    alpha: float

    @classmethod
    def of(cls, p_values: Floats, fraud_rate: float | None, alpha: float) -> Self | None:
        """A parent that could flag nothing at history's rate is judged at a higher one. Too few frauds tell nothing."""
        if len(p_values) < policy.FEWEST_FRAUDS:
            return None
        choices = [cls(p_values, rate, alpha) for rate in (fraud_rate or 0.0, *_HIGHER_RATES)]
        return next((each for each in choices if each.recall(p_values)), choices[0])

    def recall(self, p_values: Floats) -> float:
        """The share of frauds under the highest threshold at which at most `alpha` of a stream's flags are false."""
        found = np.arange(1, len(p_values) + 1) / len(p_values)
        false = (1 - self.rate) * np.sort(p_values)
        return float(found[false <= self.alpha * (false + self.rate * found)].max(initial=0.0))


def refit_objection(parent: Pipeline | None, trained: Examples, new: Fitted, pool: PoolLabels) -> str:
    """Why to hold a refit, or no text. The `parent`, if it loads, was `trained` on some examples.

    A fraud is found if it is among the most suspicious 2% of unlabelled training inliers, so calibration has no say.
    Recall at a level would rest on their top few rows, where unlabelled fraud and chance decide.
    """
    frauds = trained.take(trained.outlier)
    cleared = set(pool.examples.take(~pool.examples.outlier).identities())
    retracted = int(np.count_nonzero(frauds.among(cleared)))
    if policy.has_lost_many(len(frauds), retracted):
        return f"Labels have retracted {retracted:,} of the {len(frauds):,} known frauds. {_BAD_LABELS}"
    if parent is None or len(frauds) < policy.FEWEST_FRAUDS:
        return ""
    inliers = training_examples(new.history, new.labelled, new.traffic)
    inliers = inliers.take(~inliers.outlier & ~inliers.among(cleared))
    rows = _some(frauds, _MOST_FRAUDS).rows, _some(inliers, _MOST_INLIERS).rows
    try:
        before, after = _share_found(parent, *rows), _share_found(new.pipeline, *rows)
    except (ValueError, ArithmeticError):  # a label's own event may be one that a user's model refuses
        return ""
    return _objection(before, after, _BAD_LABELS)


def recalibration_objection(yardstick: Yardstick, calibration: Floats) -> str:
    """Why to hold a recalibration whose inliers have these p-values under the parent, or no text.

    In a small sample a row or two at the top decide the recall, so rows that outrank a fraud count only beyond chance.
    """
    before, ahead = yardstick.p_values, np.sort(calibration).searchsorted(yardstick.p_values, "right")
    after = (1 + ahead - np.sqrt(ahead)) / (len(calibration) + 1)
    return _objection(yardstick.recall(before), yardstick.recall(after), _BAD_SAMPLE)


def held_out_p_values(pipeline: Pipeline, training: Examples) -> Floats:
    """The p-values to expect of new fraud. The served models would flatter the frauds that they trained on."""
    if isinstance(plan := pipeline.model.ensemble.plan, Blend):
        size = pipeline.model.calibration_size
        p_values: Floats = (1 + size * np.array(plan.outranked_by)) / (size + 1)
        return p_values
    return pipeline.score(training.rows.take(training.outlier))[:, 0]


def _objection(before: float, after: float, advice: str) -> str:
    if not policy.is_much_worse(before, after):
        return ""
    return f"It cuts the estimated recall of known frauds from {before:.0%} to {after:.0%}. {advice}"


def _share_found(pipeline: Pipeline, frauds: Rows, inliers: Rows) -> float:
    """The share of frauds whose standard conformal p-value among some inliers lies in the tail."""
    reference = Reference(-pipeline.suspicion(inliers), inlier_s1=None, outlier_s1=np.empty(0))
    return float(np.mean(reference.p_inlier(-pipeline.suspicion(frauds)) <= TAIL))


def _some(examples: Examples, most: int) -> Examples:
    return examples.take(np.arange(0, len(examples), 1 + len(examples) // most))

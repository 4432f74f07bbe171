"""What a new calibration set would do to recall. Unlabelled outliers at its top would outrank new ones."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted, training_examples
from stream_icp.training.selection.run import Progress
from stream_icp.training.train import fit_examples

FEWEST_OUTLIERS = 10
_LARGEST_CUT = 1 / 3
_HIGHER_RATES = (0.02, 0.1)


class RecallChange(NamedTuple):
    """The estimated recall with the old calibration set, and with the new."""

    before: float
    after: float

    @property
    def too_costly(self) -> bool:
        return self.after < (1 - _LARGEST_CUT) * self.before

    def advice(self) -> str:
        """What to tell the operator of a held version."""
        return (
            f"It would cut the estimated recall from {self.before:.0%} to {self.after:.0%}: its sample may hold "
            "unlabelled outliers, or be too small. `stream-icp review` lists the most suspicious of its rows."
        )


def recall_change(new: Fitted, old: Examples, alpha: float, progress: Progress | None = None) -> RecallChange | None:
    """Rank held-out outliers among both calibration sets. With too few labelled outliers, nothing can be told.

    The served models would flatter outliers that they trained on, so stand-ins are trained without half of them.
    """
    training, pipeline = training_examples(new.history, new.labelled), new.pipeline
    outliers = np.flatnonzero(training.outlier)
    if len(outliers) < FEWEST_OUTLIERS:
        return None
    held_out = np.random.default_rng(pipeline.settings.seed).permutation(outliers)[::2]
    rest = training.take(np.setdiff1d(np.arange(len(training)), held_out))
    none, tested = rest.take(held_out[:0]), training.rows.take(held_out)
    stand_in = fit_examples(pipeline.settings, pipeline.schema, rest, none, old, progress, pipeline.outside).pipeline
    before, after = (each.score(tested)[:, 0] for each in (stand_in, stand_in.recalibrated(new.calibration.rows)))
    rate = int(new.history.outlier.sum()) / (len(new.history) + len(old))
    rate = next((each for each in (rate, *_HIGHER_RATES) if _recall(before, each, alpha)), rate)
    return RecallChange(_recall(before, rate, alpha), _recall(after, rate, alpha))


def _recall(p_values: NDArray[np.float64], rate: float, alpha: float) -> float:
    """The share of outliers under the highest threshold at which at most `alpha` of a long stream's flags are false."""
    found = np.arange(1, len(p_values) + 1) / len(p_values)
    false = (1 - rate) * np.sort(p_values)
    return float(found[false <= alpha * (false + rate * found)].max(initial=0.0))

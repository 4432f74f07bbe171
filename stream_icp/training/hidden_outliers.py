"""Set aside training rows that are probably unlabelled outliers, once labels have found such rows in calibration.

It is only for sides that were drawn at random from one history, and so hold such rows at about the same rate. Leaving
rows out of training by their score can cost power but never validity. Calibration rows leave only by a label.
"""

import logging
import math

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.encoder import Encoder
from stream_icp.features.entities import model_schema
from stream_icp.inputs.schema import Schema
from stream_icp.models.members import subsample
from stream_icp.models.settings import Preset
from stream_icp.models.toolbox import candidates
from stream_icp.models.training_rows import MOST_INLIERS
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import training_examples
from stream_icp.training.selection.cross_validation import FOLDS

logger = logging.getLogger(__name__)

_FEWEST_FOUND = 10
_LARGEST_SHARE = 0.05


def hidden_outliers(
    schema: Schema, history: Examples, labelled: Examples, found: int, calibration_size: int, seed: int
) -> NDArray[np.bool_]:
    """Which rows of history to set aside, given that labels have just `found` so many outliers in calibration."""
    hidden = np.zeros(len(history), np.bool_)
    if found < _FEWEST_FOUND:
        return hidden
    inliers = np.flatnonzero(~history.outlier & ~history.among(set(labelled.identities())))
    exposed = np.count_nonzero(~history.outlier & history.among(set(labelled.take(labelled.outlier).identities())))
    expected = found * len(inliers) / calibration_size
    count = int(min(expected - exposed, _LARGEST_SHARE * len(inliers)))
    if count <= 2 * math.sqrt(expected):  # chargebacks, unlike a review, reach both sides alike
        return hidden

    training = training_examples(history, labelled)
    encoder = Encoder.fit(model_schema(schema), training.rows)
    rows, outliers = (
        encoder.transform(part) for part in (history.rows.take(inliers), training.rows.take(training.outlier))
    )
    (forest,), generator = candidates(["extra-trees"], Preset.DEFAULT), np.random.default_rng(seed)
    scores, folds = np.empty(len(rows)), generator.permutation(len(rows)) % FOLDS
    for fold in range(FOLDS):
        member = forest.fit(subsample(rows[folds != fold], MOST_INLIERS, generator), outliers, seed)
        scores[folds == fold] = member.score(rows[folds == fold])
    hidden[inliers[np.argsort(scores, kind="stable")[:count]]] = True
    logger.info("Inliers that no longer train, since they look like the outliers in calibration: %d", count)
    return hidden

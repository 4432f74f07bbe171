"""What a version holds, in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.encoder import Encoder
from stream_icp.models.pipeline import Pipeline
from stream_icp.store.examples import Examples


@dataclass(frozen=True, slots=True)
class Fitted:
    """A pipeline and the rows that it was made from."""

    pipeline: Pipeline
    history: Examples
    """The training inliers and the outliers of the history."""
    labelled: Examples
    """The labels that came later and joined training."""
    calibration: Examples
    profiles: Mapping[str, NDArray[Any]] | None = None
    """The profiles that history left."""
    unused: Examples | None = None
    """Rows of history that neither train nor calibrate. Labels can name them, and their outliers count as reports."""
    trimmed: Examples | None = None
    """Rows that left calibration because of an outlier label. They return if it is retracted."""


def training_examples(history: Examples, labelled: Examples) -> Examples:
    """History and later labels together; a later label replaces history's own for the same event."""
    if not len(labelled):
        return history
    return history.take(~history.among(set(labelled.identities()))) + labelled


def training_matrices(encoder: Encoder, training: Examples) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The encoded inliers and outliers."""
    inliers, outliers = training.rows.take(~training.outlier), training.rows.take(training.outlier)
    return encoder.transform(inliers), encoder.transform(outliers)

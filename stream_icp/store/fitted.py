"""What a version holds, in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.encoder import Encoder
from stream_icp.models.pipeline import Pipeline
from stream_icp.store.examples import Examples
from stream_icp.store.manifest import AFRESH, Learning


@dataclass(frozen=True, slots=True)
class Traffic:
    """Unlabelled events of the stream that train as inliers, so that new frauds have the traffic of their own time."""

    inliers: Examples
    """Drawn from the times of the stream's frauds, in their proportion."""
    newest: Examples
    """For the one-class models alone. Its frauds are not known yet, so a classifier would learn that new is safe."""
    history_share: float = 1.0
    """The share of history's inliers that train beside them, so that fraud is as common on both sides."""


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
    """The profiles that history left, and those carried forward since."""
    unused: Examples | None = None
    """Rows of history that neither train nor calibrate. Labels can name them, and their outliers count as reports."""
    trimmed: Examples | None = None
    """Rows that left calibration because of an outlier label. They return if it is retracted."""
    traffic: Traffic | None = None
    learning: Learning = Learning(price_from=AFRESH, calibrated_on_history=True)  # noqa: RUF009 (it is frozen)
    unchanged: tuple[str, ...] = ()
    """The files that are as in the version that this one derives from. They are shared, not written again."""

    @property
    def fraud_rate(self) -> float | None:
        """The share of labelled fraud in history, or `None` if there is none."""
        parts = [part for part in (self.history, self.calibration, self.unused) if part is not None]
        return sum(int(part.outlier.sum()) for part in parts) / sum(map(len, parts)) or None


def training_examples(history: Examples, labelled: Examples, traffic: Traffic | None = None) -> Examples:
    """History, later labels and the stream's traffic together. A later label replaces history's own for its event."""
    stays = ~history.among(set(labelled.identities()))
    if traffic is not None:
        evenly_spaced = np.arange(len(history)) * traffic.history_share % 1 < traffic.history_share
        stays &= history.outlier | evenly_spaced
    parts = [history if stays.all() else history.take(stays), labelled]
    return Examples.concat([*parts, traffic.inliers] if traffic else parts)


def training_matrices(encoder: Encoder, training: Examples) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The encoded inliers and outliers."""
    inliers, outliers = training.rows.take(~training.outlier), training.rows.take(training.outlier)
    return encoder.transform(inliers), encoder.transform(outliers)

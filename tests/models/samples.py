"""Simulated rows, and models fitted on them."""

import numpy as np

from stream_icp.models.calibrated import calibrate
from stream_icp.models.settings import FitSettings
from stream_icp.training.history.split import split_inliers
from stream_icp.training.selection.presets import train

TINY = ["gaussian", "logistic"]


def sample(seed, inliers=600, outliers=30, shift=3.0, width=4):
    """Standard normal inliers, then outliers shifted in every column."""
    rng = np.random.default_rng(seed)
    rows = np.vstack([rng.normal(size=(inliers, width)), rng.normal(shift, size=(outliers, width))])
    return rows, np.repeat([0, 1], [inliers, outliers])


def fitted(rows, labels, **settings):
    """A model, and what `load_model` would ask for."""
    settings = FitSettings(**settings)
    inliers, outliers = rows[labels == 0], rows[labels == 1]
    training, calibration = split_inliers(len(inliers), settings)
    model = calibrate(train(inliers[training], outliers, settings), inliers[calibration])
    return model, lambda: (inliers[training], outliers)


def roles(summary):
    return {entry.name: entry.role for entry in summary.leaderboard}

"""Screenings of Gaussian scores, with real p-values and flags."""

import numpy as np

from stream_icp.conformal.calibration import Calibration
from stream_icp.evaluation.screening import Screening


def gaussian_screening(*, shift=6.0, drift=0.0, size=5000, events=10_000, window=1000, every=50, seed=0):
    """Every `every`-th event (0: none) is an outlier, `shift` away from the inliers, which have moved by `drift`."""
    random = np.random.default_rng(seed)
    calibration = Calibration(random.normal(size=size))
    outlier = np.arange(events) % every == 1 if every else np.zeros(events, dtype=bool)
    scores = random.normal(size=events) - np.where(outlier, shift, drift)
    flagged = [calibration.select(scores[at : at + window], procedure="bh") for at in range(0, events, window)]
    return Screening(calibration.p_values(scores), outlier, np.concatenate(flagged), 0.1, window, size)

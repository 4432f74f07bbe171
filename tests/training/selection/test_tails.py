import numpy as np
import pytest

from stream_icp.models.settings import FitSettings
from stream_icp.training.selection.presets import train


def test_in_a_large_history_the_far_tails_come_from_the_spare_inliers():
    random, shares = np.random.default_rng(0), []
    for seed in range(4):
        inliers, fresh = random.standard_t(3, (2, 120_000, 4))
        settings = FitSettings(toolbox=["clusters", "logistic"], weighting="never", seed=seed)
        ensemble = train(inliers, random.normal((6, 0, 0, 0), 1, (200, 4)), settings)
        scores = ensemble.scores(fresh)
        for side in (ensemble.plan.known, ensemble.plan.unknown):
            assert max(side.tail.surprises) > np.log(100_000)
            shares.append(np.mean(side(scores) > -np.log(0.001)))
    assert np.mean(shares) == pytest.approx(0.001, abs=4 * np.sqrt(2 * 0.001 / 100_000 / len(shares)))

"""The guarantee, end to end through training and selection."""

from typing import ClassVar

import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin

from stream_icp import IntegrativeDetector
from stream_icp.models.calibrated import calibrate
from stream_icp.models.settings import FitSettings
from stream_icp.training.history.split import split_inliers
from stream_icp.training.selection.presets import train
from tests.models.samples import sample

RUNS, ALPHA = 60, 0.2
TOOLBOX = ["neighbour-distance", "naive-bayes"]


def error_rates(settings, leak=False):
    """For each run: the share of new inliers with a p-value up to 0.1, and the false discovery proportion."""
    rates = []
    for seed in range(RUNS):
        rows, labels = sample(seed, inliers=200, outliers=12, shift=1.2, width=6)
        training, calibration = rows[:100], rows[:100] if leak else rows[100:200]
        model = calibrate(train(training, rows[labels == 1], FitSettings(seed=seed, **settings)), calibration)
        scored = model.score(sample(RUNS + seed, inliers=180, outliers=20, shift=1.2, width=6)[0])
        flagged = model.select(scored, ALPHA, "conditional", seed)
        rates.append([np.mean(scored[:180, 0] <= 0.1), flagged[:180].sum() / max(flagged.sum(), 1)])
    return np.array(rates)


def within_level(rates):
    return rates.mean(axis=0) <= np.array([0.1, ALPHA]) + 3 * rates.std(axis=0) / np.sqrt(RUNS)


@pytest.mark.parametrize("settings", [{}, {"weighting": "always"}, {"preset": "paper"}])
def test_p_values_and_flags_hold_their_level(settings):
    rates = error_rates({"toolbox": TOOLBOX, **settings})
    assert within_level(rates).all()
    assert rates[:, 0].mean() > 0.07


def test_calibrating_on_training_rows_fails_the_same_check():
    assert not within_level(error_rates({"toolbox": TOOLBOX[:1]}, leak=True)).any()


class Spy(ClassifierMixin, BaseEstimator):
    trained_on: ClassVar[set] = set()

    def fit(self, X, y):
        self.trained_on.update(X[:, 0].tolist())
        return self

    def decision_function(self, X):
        return X.sum(axis=1)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_no_model_trains_on_a_calibration_inlier(preset):
    rows, labels = sample(0)
    Spy.trained_on.clear()
    IntegrativeDetector(preset, toolbox=[Spy()], random_state=5).fit(rows, labels)
    training, calibration = split_inliers(600, FitSettings(preset=preset, seed=5))
    assert Spy.trained_on >= set(rows[training, 0])
    assert not Spy.trained_on & set(rows[calibration, 0])


def test_the_defaults_choice_does_not_depend_on_calibration_inliers():
    rows, labels = sample(0, shift=1)
    changed = rows.copy()
    changed[split_inliers(600, FitSettings(seed=5))[1]] *= 3
    first, second = (IntegrativeDetector(toolbox=TOOLBOX, random_state=5).fit(X, labels) for X in (rows, changed))
    assert first.summary_.leaderboard == second.summary_.leaderboard
    assert np.array_equal(first.p_outlier(rows), second.p_outlier(rows))
    assert not np.array_equal(first.p_values(rows), second.p_values(rows))

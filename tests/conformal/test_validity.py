"""Simulations of the guarantees. Each check allows three standard errors, and a broken variant must fail it."""

from functools import cache

import numpy as np
import pytest

from stream_icp.conformal.calibration import Calibration
from stream_icp.conformal.model_choice import ModelChoice, ModelScores
from stream_icp.conformal.procedures import WINDOWED, Procedure
from stream_icp.conformal.transductive import Transduction
from tests.conformal.learners import CONTRAST, NEAREST

ALPHA, INLIERS, OUTLIERS, WINDOW, MODELS, RUNS = 0.2, 99, 15, 16, 8, 500
LEVELS = np.array([0.01, 0.05, 0.1, 0.2, 0.5])


def within(values, limit):
    values = np.asarray(values, dtype=float)
    return bool((values.mean(axis=0) <= limit + 3 * values.std(axis=0, ddof=1) / np.sqrt(len(values))).all())


def false_share(flags, outlying):
    return (flags & ~outlying).sum() / max(flags.sum(), 1)


def algorithm_1(inliers, outliers, window):
    return Calibration(inliers[0][:, 0], inliers[1][:, 0], outliers[1][:, 0]), (window[0][:, 0], window[1][:, 0])


def standard(inliers, outliers, window):
    return Calibration(inliers[0][:, 0]), (window[0][:, 0], None)


def algorithm_2(inliers, outliers, window, criterion="rank-sum", sides=(0, 1)):
    candidates = (
        [ModelScores(str(k), inliers[side][:, k], outliers[side][:, k]) for k in range(MODELS)] for side in sides
    )
    choice = ModelChoice(*candidates, criterion=criterion)
    return choice, (window[0][:, list(choice.s0_contenders)], window[1][:, list(choice.s1_contenders)])


def ensemble_by_median(inliers, outliers, window):
    return algorithm_2(inliers, outliers, window, "median", sides=(0,))


def most_discoveries(inliers, outliers, window):
    """Broken on purpose: the window itself picks the model."""
    options = [(Calibration(inliers[0][:, k]), (window[0][:, k], None)) for k in range(MODELS)]
    return max(options, key=lambda option: option[0].select(*option[1], ALPHA, "bh").sum())


@cache
def simulate(method, outlier_count):
    """Per run: the share of inliers under each level; each procedure's false share; the default's recall."""
    outlying = np.arange(WINDOW) < outlier_count
    small, shares, recall = [], {procedure: [] for procedure in WINDOWED}, []
    for seed in range(RUNS):
        rng = np.random.default_rng(seed)

        def scores(shifted, rng=rng, digits=1 if seed % 2 else 9):
            noise = rng.normal(size=(2, len(shifted), MODELS))
            s0, s1 = noise[0] - 2 * shifted[:, None], 0.5 * noise[0] + noise[1] + 1.5 * shifted[:, None]
            return s0.round(digits), s1.round(digits)

        calibration, window = method(scores(np.zeros(INLIERS)), scores(np.ones(OUTLIERS)), scores(outlying))
        small.append((calibration.p_values(*window)[~outlying, None] <= LEVELS).mean(axis=0))
        flags = {procedure: calibration.select(*window, ALPHA, procedure, rng) for procedure in WINDOWED}
        for procedure in WINDOWED:
            shares[procedure].append(false_share(flags[procedure], outlying))
        recall.append(flags["conditional"][outlying].sum() / max(outlier_count, 1))
    return small, shares, np.mean(recall)


VALID = [standard, algorithm_1, algorithm_2, ensemble_by_median]


@pytest.mark.parametrize("outlier_count", [0, 4])
@pytest.mark.parametrize("method", VALID)
def test_p_values_are_super_uniform_and_the_false_discovery_rate_is_controlled(method, outlier_count):
    small, shares, recall = simulate(method, outlier_count)
    assert within(small, LEVELS)
    for procedure in WINDOWED:
        limit = ALPHA if procedure is Procedure.STOREY else ALPHA * (1 - outlier_count / WINDOW)
        assert within(shares[procedure], limit), procedure
    assert recall > 0.4 or outlier_count == 0


@pytest.mark.parametrize("outlier_count", [0, 4])
def test_picking_the_model_with_the_most_discoveries_fails_the_same_checks(outlier_count):
    small, shares, _ = simulate(most_discoveries, outlier_count)
    assert not within(small, LEVELS)
    assert not within(shares["conditional"], ALPHA)


@pytest.mark.parametrize("outlier_count", [0, 2])
@pytest.mark.slow
def test_transductive_p_values_and_flags_are_valid(outlier_count):
    outlying = np.arange(4) < outlier_count
    small, shares, recall = [], [], []
    for seed in range(250):
        rng = np.random.default_rng(seed)
        inliers, outliers = rng.normal(size=(19, 2)), rng.normal(2, size=(6, 2))
        window = rng.normal(size=(4, 2)) + 2 * outlying[:, None]
        method = Transduction(inliers, outliers, [NEAREST, CONTRAST], [NEAREST], folds=3, seed=seed)
        small.append((method.p_values(window[~outlying])[:, None] <= LEVELS).mean(axis=0))
        flags = [method.select(window, ALPHA, Procedure(name), rng) for name in ("conditional", "conditional-paper")]
        shares.append([false_share(mask, outlying) for mask in flags])
        recall.append(flags[0][outlying].sum() / max(outlier_count, 1))
    assert within(small, LEVELS)
    assert within(shares, ALPHA * (1 - outlier_count / 4))
    assert np.mean(recall) > 0.4 or outlier_count == 0

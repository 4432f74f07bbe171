"""One suite of invariants for every built-in model, with the parameters of both presets."""

import lightgbm
import numpy as np
import pytest
import xgboost
from scipy.stats import spearmanr

from stream_icp.models.arithmetic import Product, SquaredDistances
from stream_icp.models.catalogue import BUILT_INS
from stream_icp.models.toolbox import candidates
from tests.models.samples import sample

SMALL = {"half-space-trees": {"n_trees": 3, "height": 4, "window_size": 50}}
CANDIDATES = {
    f"{candidate.name} ({preset})": candidate
    for preset, toolbox in (
        ("default", [{"model": name, "params": SMALL.get(name, {})} for name in BUILT_INS]),
        ("paper", None),
    )
    for candidate in candidates(toolbox, preset)
}
ROWS, LABELS = sample(0, inliers=300, shift=1.5)
NEW = sample(1, inliers=100, outliers=20, shift=1.5)[0]


@pytest.fixture(scope="module", params=CANDIDATES)
def member(request):
    return CANDIDATES[request.param].fit(ROWS[LABELS == 0], ROWS[LABELS == 1], seed=3)


def test_a_score_does_not_depend_on_the_batch(member):
    together = member.score(NEW)
    assert np.array_equal(together, np.concatenate([member.score(row[None]) for row in NEW]))
    assert np.array_equal(together, member.score(np.asfortranarray(NEW[::-1]))[::-1])


def test_huge_and_tiny_values_score(member):
    rows = np.array([[1e300] * 4, [-1e300, 1e300, 0, 1], [5e-324] * 4, [np.finfo(float).max, 0, 0, 0]])
    with np.errstate(over="raise", invalid="raise"):
        assert np.isfinite(member.score(rows)).all()


def test_the_same_seed_gives_the_same_model(member):
    again = member.candidate.fit(ROWS[LABELS == 0], ROWS[LABELS == 1], seed=3)
    assert np.array_equal(again.score(NEW), member.score(NEW))


@pytest.mark.parametrize("leaves", [2, 9, 10, 16, 17])
def test_small_and_large_trees_give_scikit_learns_bits_in_any_batch(leaves, caplog):
    rows, labels = sample(0, shift=1.0)
    (candidate,) = candidates([{"model": "gradient-boosting", "params": {"max_leaf_nodes": leaves}}], "default")
    member = candidate.fit(rows[labels == 0], rows[labels == 1])
    at_thresholds = [tree.nodes["num_threshold"][0] for (tree,) in member.estimator._predictors]
    rows = np.vstack([np.repeat(at_thresholds, rows.shape[1]).reshape(-1, rows.shape[1]), rows])
    assert max(tree.get_n_leaf_nodes() for (tree,) in member.estimator._predictors) == leaves
    expected = -member.estimator.decision_function(rows)
    assert not caplog.text  # or scikit-learn's own method has stood in
    for size in (1, 40, 41, len(rows)):
        assert np.array_equal(member.score(rows[-size:]), expected[-size:])


def librarys_scores(member, rows):
    estimator, model = member.estimator, member.candidate.model
    if model == "gaussian":
        centred = rows - estimator.location_
        return -np.sum(centred @ np.linalg.inv(estimator.covariance_) * centred, axis=1)
    if model == "clusters":
        return -estimator.transform(rows).min(axis=1)
    if model == "neighbour-distance":
        return -np.square(estimator.kneighbors(rows)[0]).mean(axis=1)
    if model == "half-space-trees":
        return [-estimator.score_one(dict(enumerate(row))) for row in rows]
    if model == "lightgbm":
        return -lightgbm.Booster(model_str=estimator.content.decode()).predict(rows, raw_score=True)
    if model == "xgboost":
        return (
            -xgboost.Booster(model_file=bytearray(estimator.content))
            .predict(xgboost.DMatrix(rows), output_margin=True)
            .astype(float)
        )
    if not member.candidate.binary:
        return estimator.score_samples(rows)
    if hasattr(estimator, "decision_function"):
        return -estimator.decision_function(rows)
    return -estimator.predict_proba(rows)[:, 1]


def test_the_evaluator_ranks_rows_as_the_library_does(member):
    expected = np.round(librarys_scores(member, member.scaling(NEW)), 13)
    assert spearmanr(np.round(member.score(NEW), 13), expected).statistic > 0.9999


def test_products_are_exact_in_any_order_and_near_the_plain_ones():
    rng = np.random.default_rng(0)
    rows, points = rng.normal(size=(500, 130)), rng.normal(size=(70, 130))
    plain = rows @ points.T, np.square(rows[:, None] - points).sum(axis=2)
    for exact, expected in zip((Product(points.T), SquaredDistances(points)), plain, strict=True):
        assert np.array_equal(exact(rows), np.vstack([exact(row[None]) for row in rows]))
        assert np.allclose(exact(rows), expected, atol=1e-3)


def test_quadratic_models_train_on_a_bounded_sample():
    (candidate,) = candidates(["neighbour-distance"])
    assert candidate.fit(sample(0, inliers=5_000)[0]).estimator.n_samples_fit_ == 1_000

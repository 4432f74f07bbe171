"""A release of scikit-learn that changes a private attribute costs speed, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest

from stream_icp.models import public_methods
from stream_icp.models.catalogue import BUILT_INS
from stream_icp.models.members import Member
from stream_icp.models.toolbox import candidates
from stream_icp.store.model_files import load_model, save_model
from tests.models.samples import fitted, sample

ROWS, LABELS = sample(0, inliers=150, shift=1.0)
NEW = sample(1, inliers=50, outliers=10, shift=1.0)[0]
SCIKIT_LEARN = [name for name in BUILT_INS if name not in ("lightgbm", "xgboost", "half-space-trees")]


@pytest.fixture(autouse=True)
def no_warning_yet():
    public_methods._warn_once.cache_clear()


class Changed:
    """An estimator whose methods work as before, but whose attributes, seen from outside, have changed or gone."""

    def __init__(self, estimator, **attributes):
        self.estimator, self.attributes = estimator, attributes

    def __getattr__(self, name):
        if self.attributes.get(name, True) is None:
            raise AttributeError(name)
        return self.attributes[name] if name in self.attributes else getattr(self.estimator, name)


def trained(name, rows=ROWS):
    params = {"n_estimators": 10} if "n_estimators" in BUILT_INS[name].tunable else {}
    (candidate,) = candidates([{"model": name, "params": params}])
    return candidate.fit(rows[LABELS == 0], rows[LABELS == 1])


def changed(member, **attributes):
    return Member(member.candidate, member.seed, member.scaling, Changed(member.estimator, **attributes), member.probe)


READ = ("estimators_", "_predictors", "coef_", "coefs_", "_gamma", "var_", "means_", "location_", "cluster_centers_")


@pytest.mark.parametrize("name", SCIKIT_LEARN)
def test_an_attribute_that_is_gone_gives_the_same_scores_in_any_batch_and_one_warning(name, caplog):
    member = trained(name)
    assert not caplog.records
    for _ in range(2):
        fallback = changed(member, _fit_X=None, **dict.fromkeys(READ))
    assert len(caplog.records) == 1
    assert "raised AttributeError" in caplog.text
    scores = fallback.score(NEW)
    assert scores == pytest.approx(member.score(NEW), rel=1e-5, abs=1e-5)
    assert np.array_equal(scores[:8], np.concatenate([fallback.score(row[None]) for row in NEW[:8]]))


@pytest.mark.parametrize(
    ("name", "attribute", "redefine"),
    [
        ("gradient-boosting", "_baseline_prediction", np.exp),
        ("svm", "_gamma", lambda gamma: 2 * gamma),
        ("one-class-svm", "_gamma", np.sqrt),
        ("neighbour-distance", "_fit_X", lambda points: points - 1),
        ("nearest-neighbours", "_y", lambda labels: 1 - labels),
        ("local-outlier-factor", "_lrd", np.reciprocal),
        ("local-outlier-factor", "_distances_fit_X_", np.square),
    ],
)
def test_an_attribute_with_another_meaning_is_noticed(name, attribute, redefine, caplog):
    member = trained(name)
    fallback = changed(member, **{attribute: redefine(getattr(member.estimator, attribute))})
    assert "gave other scores" in caplog.text
    assert fallback.score(NEW) == pytest.approx(member.score(NEW), rel=1e-5, abs=1e-5)


def test_a_fault_that_only_large_batches_meet_is_noticed(caplog):
    large_trees = {"max_leaf_nodes": 16, "min_samples_leaf": 2, "max_iter": 5}
    (candidate,) = candidates([{"model": "gradient-boosting", "params": large_trees}])
    member = candidate.fit(ROWS[:75], ROWS[75:150])
    trees = [[Changed(tree, predict=None)] for (tree,) in member.estimator._predictors]
    assert np.array_equal(changed(member, _predictors=trees).score(NEW), member.score(NEW))
    assert "raised AttributeError" in caplog.text


def test_a_forest_keeps_its_ties_with_stored_scores():
    member = trained("random-forest")
    assert np.array_equal(changed(member, estimators_=None).score(NEW), member.score(NEW))


@pytest.mark.parametrize("name", ["nearest-neighbours", "local-outlier-factor"])
def test_neighbours_that_tie_are_no_fault(name, caplog):
    trained(name, np.sign(ROWS))
    assert not caplog.records


def test_a_stored_model_loads_through_the_fallback_with_the_same_p_values(tmp_path, monkeypatch, caplog):
    model, training_data = fitted(*sample(0, shift=1.5), toolbox=["one-class-svm", "svm"])
    save_model(model, tmp_path)
    build = BUILT_INS["svm"].evaluator

    def without_gamma(estimator):
        return build(Changed(estimator, _gamma=None))

    monkeypatch.setitem(public_methods._PUBLIC_SCORES, without_gamma, public_methods._PUBLIC_SCORES[build])
    for name in ("svm", "one-class-svm"):
        monkeypatch.setitem(BUILT_INS, name, replace(BUILT_INS[name], evaluator=without_gamma))
    assert np.array_equal(load_model(tmp_path, training_data).score(NEW)[:, 0], model.score(NEW)[:, 0])
    assert "OneClassSVM raised AttributeError" in caplog.text

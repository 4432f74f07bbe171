"""A refit retrains the chosen models, and holds a contest only when one is due."""

import numpy as np
import pytest

from stream_icp.models.calibrated import calibrate
from stream_icp.models.settings import FitSettings
from stream_icp.training.selection import default, retraining
from stream_icp.training.selection.presets import train
from stream_icp.training.updates import refit
from tests.stores import add_labels
from tests.training import changing

TOOLBOX = ["gaussian", "logistic", {"model": "random-forest", "params": {"n_estimators": 20}}]
SETTINGS = FitSettings(toolbox=TOOLBOX)


@pytest.fixture
def store(changing_store):
    return changing_store


@pytest.fixture
def contests(monkeypatch):
    held, try_out = [], default.try_out
    monkeypatch.setattr(default, "try_out", lambda *arguments: held.append(1) or try_out(*arguments))
    return held


def test_labels_count_from_the_last_contest_and_not_from_the_last_refit(store, contests):
    frauds = store.active().manifest().summary.outliers
    for number, expected in enumerate([0, 0, 1, 1], 1):
        add_labels(store, changing.events(frauds // 5, number * 10**6, fraud_rate=1))
        summary = store.folder(refit(store)).manifest().summary
        assert (len(contests), summary.outliers) == (expected, frauds + number * (frauds // 5))
        assert ("no new contest" in summary.reasons[0]) == (number != 3)


def test_frauds_that_the_model_misses_bring_a_contest(store, contests):
    add_labels(store, [row | {"is_fraud": 1} for row in changing.events(30, 10**6, fraud_rate=0)])
    refit(store)
    assert contests


def test_a_version_that_cannot_be_loaded_gets_a_contest(store, contests, monkeypatch):
    monkeypatch.setattr("stream_icp.store.manifest.installed", lambda name: "99.0")
    assert store.load(refit(store)).number == 2
    assert contests


def sample(seed, inliers, outliers):
    random = np.random.default_rng(seed)
    return random.normal(size=(inliers, 4)), random.normal(2.0, size=(outliers, 4))


@pytest.fixture(scope="module")
def parent():
    return train(*sample(0, 3_000, 200), SETTINGS)


def p_values(ensemble, rows):
    return calibrate(ensemble, sample(9, 5_000, 0)[0]).score(rows)[:, 0]


@pytest.mark.slow
def test_retrained_models_find_as_much_as_those_of_a_contest():
    gains, new_outliers = [], sample(99, 0, 2_000)[1]
    for seed in range(12):
        inliers, outliers = sample(10 + seed, 3_000, 250)
        parent = train(inliers, outliers[:190], SETTINGS)
        pair = train(inliers, outliers, SETTINGS, parent=parent), train(inliers, outliers, SETTINGS)
        retrained, contested = (np.mean(p_values(each, new_outliers) <= 0.005) for each in pair)
        gains.append(retrained - contested)
    assert np.mean(gains) > -3 * np.std(gains, ddof=1) / np.sqrt(len(gains)) > -0.03


@pytest.mark.parametrize(("inliers", "broken"), [(3_000, False), (31_000, False), (3_000, True)])
def test_the_scale_of_retrained_models_is_measured_again(parent, monkeypatch, inliers, broken):
    if broken:
        monkeypatch.setattr(retraining, "_remeasured", lambda blend, _: blend)
    drifted, outliers = sample(1, inliers, 250)
    retrained = train(drifted + 1.2, outliers, SETTINGS, parent=parent)
    assert [each.name for each in retrained.members] == [each.name for each in parent.members]
    surprises = retrained.plan.known(retrained.scores(sample(2, 20_000, 0)[0] + 1.2))
    assert (0.005 < np.mean(surprises >= -np.log(0.01)) < 0.02) != broken


@pytest.mark.parametrize("broken", [False, True])
def test_the_gate_opens_for_a_new_kind_of_fraud_that_it_cannot_see(parent, monkeypatch, broken):
    def hidden(seed, count):
        """A tight knot on the side where a linear gate is surest of its inliers."""
        return np.random.default_rng(seed).normal(-0.7, 0.03, size=(count, 4))

    assert parent.members[parent.cascade.gates[0]].name == "logistic"
    if broken:
        monkeypatch.setattr(retraining, "renewed_cascade", lambda old, *_: old)
    inliers, outliers = sample(1, 3_000, 200)
    retrained = train(inliers, np.vstack([outliers, hidden(3, 60)]), SETTINGS, parent=parent)
    assert (np.mean(p_values(retrained, hidden(4, 500)) <= 0.1) > 0.8) != broken

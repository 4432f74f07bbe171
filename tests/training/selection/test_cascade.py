"""Plain events skip the costly models."""

from dataclasses import replace

import numpy as np
import pytest

from stream_icp.models.calibrated import calibrate
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.members import Member
from stream_icp.models.settings import FitSettings
from stream_icp.models.toolbox import candidates
from stream_icp.models.training_rows import TrainingRows
from stream_icp.store.model_files import load_model, save_model
from stream_icp.training.selection.blending import choose_blend
from stream_icp.training.selection.cascade import with_cascade
from stream_icp.training.selection.cross_validation import try_out
from stream_icp.training.selection.run import TrainingRun
from tests.models.samples import fitted, sample

TOOLBOX = ["gaussian", "logistic", {"model": "random-forest", "params": {"n_estimators": 40}}]
NEW = sample(1, inliers=2_000, outliers=200, shift=2.0)[0]


@pytest.fixture(scope="module")
def model():
    return fitted(*sample(0, inliers=3_000, outliers=200, shift=2.0), toolbox=TOOLBOX)[0]


def test_few_inliers_reach_the_forest_and_no_outlier_that_it_would_catch_is_spared(model, monkeypatch):
    inliers = sample(2, inliers=2_000, outliers=0)[0]
    with_it, without = (calibrate(each, inliers) for each in (model.ensemble, replace(model.ensemble, cascade=None)))
    p_values, plain = with_it.score(NEW[2_000:])[:, 0], without.score(NEW[2_000:])[:, 0]
    assert np.mean(plain <= 0.01) > 0.8
    assert (p_values <= plain)[plain <= 0.01].all()

    seen, score = {}, Member.score
    monkeypatch.setattr(
        Member, "score", lambda m, rows, *more: seen.update({m.name: len(rows)}) or score(m, rows, *more)
    )
    model.score(NEW[:2_000])
    assert seen["random-forest"] < seen["logistic"] / 4


def test_a_stored_cascade_gives_the_same_bits_in_any_batch(model, tmp_path):
    save_model(model, tmp_path)
    loaded, rows = load_model(tmp_path, None), NEW[1_900:2_100]
    assert loaded.ensemble.cascade is not None
    assert np.array_equal(np.vstack([loaded.score(row[None]) for row in rows]), model.score(rows))


def test_p_values_stay_uniform_unless_calibration_skips_the_cascade(model):
    levels, runs = np.array([0.01, 0.1, 0.3, 0.7]), 100

    def uniform(calibrated_by):
        shares = []
        for seed in range(runs):
            rows = sample(10 + seed, inliers=399, outliers=0)[0]
            calibrated = type(model)(model.ensemble, model.ensemble.plan, calibrated_by.scores(rows[:199]))
            shares.append((calibrated.score(rows[199:])[:, :1] <= levels).mean(axis=0))
        return (np.abs(np.mean(shares, axis=0) - levels) <= 3 * np.std(shares, axis=0) / np.sqrt(runs)).all()

    assert uniform(model.ensemble)
    assert not uniform(replace(model.ensemble, cascade=None))


def test_plain_events_do_not_tie_when_the_gate_is_outside_the_blend():
    rows, labels = sample(0, inliers=3_000, outliers=200, shift=3.0)
    settings, data = FitSettings(toolbox=TOOLBOX[1:], unknown_share=0), (rows[:3_000], rows[labels == 1])
    gate, forest = try_out(
        candidates(settings.toolbox, "default"), TrainingRows.draw(*data, "default", 0), TrainingRun(0, 2, None)
    )
    choice, cascade = with_cascade(choose_blend([forest], settings), [gate, forest])
    members = tuple(trial.candidate.fit(*data) for trial in choice.members)
    final = choice.blend(Ensemble(members, choice.blend, None, 4, cascade=cascade).scores(NEW[:2_000]))[0]
    assert len(set(final)) > 0.85 * len(final)


def test_there_is_none_with_few_labels_or_when_the_cheap_model_is_blind():
    assert fitted(*sample(0, inliers=3_000, outliers=50, shift=2.0), toolbox=TOOLBOX)[0].ensemble.cascade is None
    rows, labels = sample(0, inliers=3_000, outliers=200, shift=0.0)
    rows[labels == 1, :2] = np.random.default_rng(0).normal(0, 0.02, (200, 2))
    assert fitted(rows, labels, toolbox=TOOLBOX)[0].ensemble.cascade is None

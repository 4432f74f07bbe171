import numpy as np
import pytest

from stream_icp.conformal.model_choice import ModelChoice, ModelScores
from stream_icp.models.summary import Kind, Role
from tests.models.samples import fitted, roles, sample

TOOLBOX = ["gaussian", "one-class-svm", "logistic", "naive-bayes"]


def test_it_has_the_papers_twelve_models_and_half_splits():
    model, _ = fitted(*sample(0, inliers=300, outliers=40), preset="paper")
    kinds = [entry.kind for entry in model.summary.leaderboard]
    assert [kinds.count(kind) for kind in (Kind.ONE_CLASS, Kind.BINARY, Kind.OUTLIER)] == [6, 6, 6]
    assert (model.calibration_size, len(model.ensemble.plan.outlier_scores[0])) == (150, 20)
    assert model.select(model.score(sample(1, inliers=80, outliers=20)[0]), procedure="bh")[80:].mean() > 0.8


@pytest.mark.parametrize("criterion", ["rank-sum", "median"])
def test_only_contenders_score_events_and_the_p_values_are_those_of_algorithm_2(criterion):
    model, _ = fitted(*sample(0, outliers=60, shift=1), preset="paper", toolbox=TOOLBOX, criterion=criterion)
    rows, ensemble = sample(1, inliers=50, shift=1)[0], model.ensemble
    assert model.score(rows).shape[1] - 3 == len(model.summary.selected) < len(ensemble.members)
    entrants = [
        ModelScores(member.name, inliers, np.array(outliers), flip=not member.candidate.binary)
        for member, inliers, outliers in zip(
            ensemble.members, model.calibration_scores.T, ensemble.plan.outlier_scores, strict=True
        )
    ]
    choice, scores = ModelChoice(entrants[:4], entrants[4:], criterion), ensemble.scores(rows)
    expected = choice.p_values(scores[:, list(choice.s0_contenders)], scores[:, 4:][:, list(choice.s1_contenders)])
    assert np.array_equal(model.score(rows)[:, 0], expected)


def test_the_ensemble_variant_is_unweighted():
    model, _ = fitted(*sample(0), preset="paper", toolbox=TOOLBOX, weighting="never")
    scored = model.score(sample(1)[0])
    assert np.array_equal(scored[:, 0], scored[:, 1])
    assert not model.summary.weighted


def test_a_model_that_cannot_be_fitted_is_named_and_left_out(caplog):
    model, _ = fitted(*sample(0, outliers=4), preset="paper", toolbox=["gaussian", "quadratic"])
    assert roles(model.summary)["quadratic"] is Role.LEFT_OUT
    assert "'quadratic' is left out" in caplog.text
    assert any("'quadratic' is left out" in warning for warning in model.summary.warnings)
    assert "quadratic" not in [member.name for member in model.ensemble.members]


@pytest.mark.parametrize("labels", [0, 1, 2, 5])
def test_it_works_with_next_to_no_labels(labels):
    model, _ = fitted(*sample(0, outliers=labels, shift=4), preset="paper", toolbox=TOOLBOX)
    assert np.median(model.score(sample(1, inliers=0, shift=4)[0])[:, 0]) < 0.02

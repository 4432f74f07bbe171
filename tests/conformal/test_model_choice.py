import pickle

import numpy as np
import pytest

from stream_icp.conformal import model_choice
from stream_icp.conformal.calibration import Calibration
from stream_icp.conformal.model_choice import ModelChoice, ModelScores
from stream_icp.errors import InputError
from tests.conformal import transcription as slow
from tests.conformal.cases import draw, nested


def problem(seed, criterion, **sizes):
    """The fast class and its arguments, and for each event the transcription's view under that event's models."""
    rng = np.random.default_rng([seed, 1])
    flips = [(rng.random(rng.integers(low, 4)) < 0.7).tolist() for low in (1, 0)]
    inliers, outliers, window, alpha = draw(seed, len(flips[0]), len(flips[1]), min_outliers=1, **sizes)
    candidates = [
        [ModelScores(f"m{k}", inliers[side][:, k], outliers[side][:, k], flip) for k, flip in enumerate(flips[side])]
        for side in (0, 1)
    ]
    choice = ModelChoice(*candidates, criterion)
    scores = window[0][:, list(choice.s0_contenders)], window[1][:, list(choice.s1_contenders)]
    points = nested(inliers), nested(outliers), nested(window)
    return choice, scores, [slow.under_models_of(x, *points, *flips, criterion) for x in points[2]], alpha


@pytest.mark.parametrize("criterion", ["rank-sum", "median"])
def test_scores_equal_the_transcription_that_consults_every_model(criterion):
    ruled_out = disputed = 0
    for seed in range(600):
        choice, scores, views, _ = problem(seed, criterion, max_inliers=20)
        expected = [
            [
                float(slow.p_value(inliers, outliers, window[i])),
                float(slow.u0(window[i][0], [*inliers, window[i]])),
                float(slow.u1(window[i][1], outliers)) if outliers else np.nan,
            ]
            for i, (inliers, outliers, window) in enumerate(views)
        ]
        np.testing.assert_array_equal(choice.score(*scores), np.reshape(expected, (-1, 3)), err_msg=str(seed))
        assert choice.p_values(*scores).tolist() == [row[0] for row in expected]
        ruled_out += not all(standing.contender for standing in choice.s0_standings)
        disputed += any(view != views[0] for view in views)
    assert ruled_out > 100
    assert disputed > 50


@pytest.mark.parametrize("procedure", ["conditional", "conditional-paper"])
@pytest.mark.parametrize("criterion", ["rank-sum", "median"])
def test_conditional_procedures_use_the_models_selected_for_each_event(procedure, criterion):
    pruned = 0
    for seed in range(300):
        choice, scores, views, alpha = problem(seed, criterion, max_inliers=10)
        p_values = [slow.p_value(inliers, outliers, window[i]) for i, (inliers, outliers, window) in enumerate(views)]
        counts = [slow.r_tilde(*view, i, alpha, procedure) for i, view in enumerate(views)]
        expected, pruning = slow.conditional(p_values, counts, alpha, procedure, seed)
        assert choice.select(*scores, float(alpha), procedure, seed).tolist() == expected, seed
        pruned += pruning
    assert pruned >= 5


def test_an_inverted_model_wins_with_its_sign_reversed_and_the_rest_are_ruled_out():
    rng = np.random.default_rng(0)
    weak, inverted = (ModelScores(str(shift), rng.normal(size=500), rng.normal(shift, size=50)) for shift in (-1, 3))
    choice = ModelChoice([weak, inverted])
    assert choice.s0_contenders == (1,)
    assert [(standing.sign, standing.contender) for standing in choice.s0_standings] == [(1, False), (-1, True)]
    assert choice.s0_standings[1].criterion == pytest.approx(
        np.mean(inverted.inlier_scores[:, None] < inverted.outlier_scores)
    )
    events = rng.normal(size=20)
    assert (choice.p_values(events[:, None]) == Calibration(-inverted.inlier_scores).p_values(-events)).all()
    assert ModelChoice([weak, inverted._replace(flip=False)]).s0_contenders == (0,)


def test_results_do_not_depend_on_the_batch_the_cache_or_pickling(monkeypatch):
    monkeypatch.setattr(model_choice, "MAX_INDEXED_INLIERS", 0)
    rng = np.random.default_rng(0)
    sides = [[ModelScores("m", rng.normal(size=5), rng.normal(size=4)) for _ in range(5)] for _ in range(2)]
    choice = ModelChoice(*sides)
    s0, s1 = rng.normal(size=(200, len(choice.s0_contenders))), rng.normal(size=(200, len(choice.s1_contenders)))
    together = choice.score(s0, s1)
    copy = pickle.loads(pickle.dumps(choice))
    np.testing.assert_array_equal(together, np.vstack([copy.score(s0[[i]], s1[[i]]) for i in range(200)]))


def test_one_model_needs_no_outliers():
    choice = ModelChoice([ModelScores("only", [1, 2, 3], [])])
    assert choice.p_values([[0], [2]]).tolist() == [0.25, 0.75]
    assert choice.select([]).tolist() == []


def test_a_nan_score_names_the_model():
    good, twin = ModelScores("forest", [1, 2], [0, 3]), ModelScores("svm", [1, 2], [0, 3])
    with pytest.raises(InputError, match="'svm' on calibration inliers is NaN"):
        ModelChoice([good, twin._replace(inlier_scores=[1, np.nan])])
    with pytest.raises(InputError, match="'svm' on calibration outliers is NaN"):
        ModelChoice([good], [twin._replace(outlier_scores=[np.nan])])
    with pytest.raises(InputError, match="'svm' is NaN"):
        ModelChoice([good, twin]).p_values([[1, np.nan]])


def test_unusable_arguments_are_refused():
    one = ModelScores("a", [1, 2], [0])
    for build, message in [
        (lambda: ModelChoice([]), "At least one model"),
        (lambda: ModelChoice([one], criterion="mean"), "Unknown criterion 'mean'"),
        (lambda: ModelChoice([one, ModelScores("b", [1], [0])]), "'b' on calibration inliers must hold 2"),
        (lambda: ModelChoice([one], [ModelScores("b", [1], [0])]), "must score the same"),
        (lambda: ModelChoice([ModelScores("a", [1], [])] * 2), "needs calibration outliers"),
        (lambda: ModelChoice([ModelScores("a", [], [1])]), "At least one calibration inlier"),
        (lambda: ModelChoice([one]).p_values([[1, 2]]), "one column for each of the 1"),
        (lambda: ModelChoice([one], [one]).p_values([[1]]), "s1 is missing"),
        (lambda: ModelChoice([one], [one]).p_values([[1]], [[1], [2]]), "one row per event"),
    ]:
        with pytest.raises(InputError, match=message):
            build()

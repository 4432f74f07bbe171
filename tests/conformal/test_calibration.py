import pickle

import numpy as np
import pytest

from stream_icp.conformal import conditional, intervals
from stream_icp.conformal.calibration import Calibration, Reference
from stream_icp.conformal.procedures import WINDOWED, Procedure
from stream_icp.errors import InputError
from tests.conformal import transcription as slow
from tests.conformal.cases import draw, flat

CONDITIONAL = ["conditional", "conditional-paper"]


def problem(seed, **sizes):
    inliers, outliers, window, alpha = draw(seed, **sizes)
    calibration = Calibration(inliers[0][:, 0], inliers[1][:, 0], outliers[1][:, 0])
    scores = window[0][:, 0], window[1][:, 0]
    return calibration, scores, flat(inliers), outliers[1][:, 0].tolist(), flat(window), alpha


@pytest.fixture(params=["lists", "tree"])
def either_index(request, monkeypatch):
    if request.param == "tree":
        monkeypatch.setattr(intervals, "MAX_LISTED", 0)
        monkeypatch.setattr(conditional, "PAIRS_AT_ONCE", 7)


def test_p_values_equal_the_transcription(either_index):
    for seed in range(400):
        calibration, (s0, s1), inliers, outliers, window, _ = problem(seed, max_inliers=30)
        assert calibration.p_values(s0, s1).tolist() == [float(slow.p_value(inliers, outliers, x)) for x in window]
        assert calibration.p_inlier(s0).tolist() == [float(slow.u0(x[0], [*inliers, x])) for x in window]
        expected = [float(slow.u1(x[1], outliers)) if outliers else np.nan for x in window]
        np.testing.assert_array_equal(calibration.p_outlier(s1), expected)


@pytest.mark.parametrize("procedure", ["bh", "by", "storey"])
def test_step_up_procedures_equal_the_transcription(procedure):
    flags = 0
    for seed in range(300):
        calibration, scores, inliers, outliers, window, alpha = problem(seed, max_inliers=24)
        expected = getattr(slow, procedure)([slow.p_value(inliers, outliers, x) for x in window], alpha)
        assert calibration.select(*scores, alpha=float(alpha), procedure=procedure).tolist() == expected
        flags += sum(expected)
    assert flags > 50


@pytest.mark.parametrize("procedure", CONDITIONAL)
def test_conditional_procedures_equal_the_transcription(procedure):
    pruned = 0
    for seed in range(500):
        calibration, scores, inliers, outliers, window, alpha = problem(seed)
        p_values = [slow.p_value(inliers, outliers, x) for x in window]
        counts = [slow.r_tilde(inliers, outliers, window, i, alpha, procedure) for i in range(len(window))]
        expected, pruning = slow.conditional(p_values, counts, alpha, procedure, seed)
        assert calibration.select(*scores, float(alpha), procedure, seed).tolist() == expected, seed
        pruned += pruning
    assert pruned >= 10


def reranked_rejections(s0, weights, n, i, alpha, procedure):
    """R~_i by ranking everything again, in integers, for sizes that fractions cannot reach."""
    m = len(s0) - n
    pool = np.array([[*range(n), n + i, n + j] for j in range(m) if j != i])
    ranks = (s0[pool][:, None, :] <= s0[pool][:, :, None]).sum(axis=2)
    counts = (ranks[:, :-1] * weights[pool[:, -1:]] <= ranks[:, -1:] * weights[pool[:, :-1]]).sum(axis=1)
    counts, scale = (counts + 1, n + 2) if procedure == "conditional-paper" else (counts, n + 1)
    passing = np.sort([0, *counts]) * m * alpha.denominator <= alpha.numerator * np.arange(1, m + 1) * scale
    return np.flatnonzero(passing)[-1] + 1


@pytest.mark.parametrize("procedure", CONDITIONAL)
def test_every_rejection_count_is_exact_or_irrelevant(procedure, either_index):
    varied = 0
    for seed in range(120):
        inliers, outliers, window, alpha = draw(seed, max_inliers=50, max_window=45)
        (n, _), (m, _) = inliers[0].shape, window[0].shape
        if m < 2:
            continue
        s0, s1 = (np.concatenate([inliers[side], window[side]])[:, 0] for side in (0, 1))
        weights = 1 + (outliers[1][:, 0] <= s1[:, None]).sum(axis=1)
        reference = Reference(s0[:n], s1[:n], outliers[1][:, 0])
        p_values = reference.p_values(s0[n:], s1[n:])
        found = reference.rejections(s0[n:], s1[n:], np.arange(m), p_values, float(alpha), Procedure(procedure))
        expected = np.array([reranked_rejections(s0, weights, n, i, alpha, procedure) for i in range(m)])
        assert ((found == expected) | ((found == 0) & (p_values > float(alpha) * expected / m))).all(), seed
        varied += len(set(found) - {0}) > 1
    assert varied >= 10


@pytest.mark.parametrize("outliers", [0, 30])
def test_a_p_value_does_not_depend_on_the_batch(outliers):
    rng = np.random.default_rng(0)
    calibration = Calibration(*rng.normal(size=(2, 300)).round(1), rng.normal(size=outliers))
    s0, s1 = rng.normal(size=(2, 1000)).round(1)
    assert calibration.p_values(s0, s1).tolist() == [
        calibration.p_values([a], [b])[0] for a, b in zip(s0, s1, strict=True)
    ]


def test_equal_ratios_are_ties():
    # The event has ranks (3, 3) and the first inlier (1, 1); as u0 / u1 in floats the two differ in the last bit.
    assert (1 / 5) / (1 / 3) > (3 / 5) / (3 / 3)
    calibration = Calibration([1, 2, 4, 5], [0, 0, 0, 0], range(1, 3))
    assert calibration.p_values([3], [2]).tolist() == [2 / 5]


def test_scores_that_rise_together_do_not_blow_up_the_index():
    scores = np.arange(20_000.0)
    events = np.array([-1, 0, 7.5, 10_000, 30_000])
    expected = []
    for event in events:
        pool = np.append(scores, event)
        ranks, weights = np.sort(pool).searchsorted(pool, "right"), 1 + (scores + 0.5).searchsorted(pool, "right")
        expected.append(np.mean(ranks * weights[-1] <= ranks[-1] * weights))
    calibration = Calibration(scores, scores, scores + 0.5)
    assert calibration.p_values(events, events).tolist() == expected
    assert len(pickle.dumps(calibration)) < 50e6


@pytest.mark.parametrize("rest", [(), ([5, 5, 5],), ([5, 5, 5], []), (None, [])])
def test_without_outliers_p_values_are_the_standard_ones(rest):
    calibration = Calibration([1, 2, 3], *rest)
    assert calibration.p_values([0, 2, 9]).tolist() == [0.25, 0.75, 1]
    assert calibration.p_values([0, 2, 9], [3, 2, 1]).tolist() == [0.25, 0.75, 1]
    assert (calibration.size, calibration.weighted, calibration.informativeness) == (3, False, None)


@pytest.mark.parametrize("procedure", WINDOWED)
def test_an_empty_window_has_no_flags(procedure):
    flags = Calibration([1, 2], [1, 2], [3]).select([], [], procedure=procedure)
    assert (flags.shape, flags.dtype) == ((0,), bool)


def test_informativeness_is_mean_u1_times_log():
    calibration = Calibration([1, 2], [0, 6], [5, 7, 9])
    assert calibration.informativeness == pytest.approx((1 / 4 + 2 / 4) / 2 * np.log(4))


def test_the_callers_arrays_are_neither_changed_nor_kept():
    arrays = [np.array([3.0, 1, 2]), np.array([0.0, 9, 0]), np.array([8.0, 5])]
    calibration = Calibration(*arrays)
    assert [array.tolist() for array in arrays] == [[3, 1, 2], [0, 9, 0], [8, 5]]
    for array in arrays:
        array[:] = 0
    assert calibration.p_values([1.5], [6]).tolist() == [0.5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "inlier_s0 is empty"),
        (([1, np.nan],), "inlier_s0 is NaN for 1 of 2 rows, first at position 1"),
        (([1, None],), "inlier_s0 is NaN"),
        (([1], [np.nan], [1]), "inlier_s1 is NaN"),
        (([1], [1], [np.nan]), "outlier_s1 is NaN"),
        (([1, 2], [1], [1]), "inlier_s1 must hold 2 scores"),
        (([1], None, [1]), "without inlier_s1"),
        (([[1, 2]],), "one-dimensional"),
        ((["a"],), "real numbers"),
        (([1j],), "real numbers"),
        (([[1], [1, 2]],), "real numbers"),
    ],
)
def test_bad_calibration_scores_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Calibration(*arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"s0": [np.nan]}, "s0 is NaN"),
        ({"s1": [np.nan]}, "s1 is NaN"),
        ({"s1": None}, "s1 is missing"),
        ({"s1": [1, 2]}, "s1 must hold 1 scores"),
        ({"procedure": "holm"}, "Unknown procedure 'holm'. Choose one of: conditional, "),
        ({"random_state": -1}, "random_state"),
        *[({"alpha": alpha}, "alpha must be") for alpha in (0, 1, -0.1, 10, np.nan, "0.1", None, True)],
    ],
)
def test_bad_arguments_to_select_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Calibration([1, 2], [1, 2], [3]).select(**{"s0": [1], "s1": [1], **changes})

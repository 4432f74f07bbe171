from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

from stream_icp.evaluation.cautions import cautions
from stream_icp.evaluation.findings import judge
from stream_icp.evaluation.hindsight import Hindsight
from tests.evaluation.screenings import gaussian_screening


def judged(screening, other_sizes=()):
    outcomes = pl.DataFrame({"p_value": screening.p_values, "fraud": screening.outlier, "amount": 1.0})
    return judge(screening, lambda: Hindsight(outcomes, 0).best_recall(screening.alpha), other_sizes)


def titles(screening):
    return [note.title for note in judged(screening)]


def test_a_good_result_needs_no_excuse():
    assert judged(gaussian_screening()) == []


def test_overlapping_classes_are_blamed_on_separation_with_the_measured_auc():
    screening = gaussian_screening(shift=1)
    assert titles(screening) == ["Why it flags little: weak separation"]
    inliers, outliers = screening.p_values[~screening.outlier], screening.p_values[screening.outlier]
    auc = stats.mannwhitneyu(inliers, outliers).statistic / len(inliers) / len(outliers)
    assert f"AUC {auc:.2f}" in judged(screening)[0].text


def test_far_outliers_and_few_calibration_inliers_are_blamed_on_resolution():
    screening = gaussian_screening(size=99)
    assert titles(screening) == ["Why it flags little: resolution"]
    assert "unless 100 events are extreme together" in judged(screening)[0].text


def test_separable_outliers_that_the_procedure_passed_over_are_blamed_on_neither():
    screening = gaussian_screening(size=20_000)
    assert titles(replace(screening, flagged=np.zeros(10_000, dtype=bool))) == ["Why it flags little: thin margins"]


def test_drift_and_its_false_flags_are_named():
    screening = gaussian_screening(drift=0.7)
    assert titles(screening) == [
        "The screened inliers differ from the calibration inliers",
        "False flags exceed the level",
    ]


def test_drift_away_from_the_flags_is_named_too():
    assert titles(gaussian_screening(drift=-0.3)) == ["The inliers have drifted"]


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("drift", [0, -0.3, 0.7])
def test_too_many_false_flags_are_blamed_on_drift_only_if_the_check_finds_it(drift, online):
    screening = gaussian_screening(drift=drift)
    screening = replace(screening, flagged=screening.flagged | (np.arange(10_000) % 50 == 0), online=online)
    *others, excess = judged(screening)
    assert excess.title == "False flags exceed the level"
    found = "The screened inliers differ from the calibration inliers" in [note.title for note in others]
    assert ("That agrees with" in excess.text, "drift is not to blame" in excess.text) == (found, not found)
    assert found == (drift > 0)


def test_a_lucky_window_size_does_not_hide_the_others():
    screening = gaussian_screening()
    other = screening.tally._replace(window_size=100, windows=100, mean_fdp=0.4, mean_fdp_error=0.02)
    (note,) = judged(screening, [other, screening.tally])
    assert note.title == "False flags exceed the level at other window sizes"
    assert "40% with windows of 100," in note.text


def test_an_excess_that_one_calibration_set_can_have_is_shown_without_alarm():
    screening = gaussian_screening()
    notes = judged(screening, [screening.tally._replace(mean_fdp=0.13, mean_fdp_error=0.005)])
    assert [note.title for note in notes] == ["Above the level, within the luck of one calibration set"]


def test_small_windows_of_rare_outliers_are_warned_of():
    screening = gaussian_screening(size=50_000, events=50_000, window=100, every=1000)
    assert titles(screening) == ["The pooled false share is above the level"]
    other = screening.tally._replace(window_size=1000, mean_fdp=0.4, mean_fdp_error=0.01)
    assert [note.title for note in judged(screening, [other, screening.tally])] == [
        "The pooled false share is above the level",
        "False flags exceed the level at other window sizes",
    ]


@pytest.mark.parametrize(("every", "title"), [(0, "Recall cannot be measured"), (2000, "Few outliers to judge by")])
def test_thin_evidence_is_admitted(every, title):
    assert title in titles(gaussian_screening(size=20_000, every=every))


def test_the_cautions_carry_this_screenings_numbers():
    screening = gaussian_screening(size=2999)
    resolution, per_window, one_set = cautions(screening)
    assert "at least 4 events" in resolution.text
    assert "9,999 calibration inliers" in resolution.text
    assert "0 of 10 windows" in per_window.text
    assert "6 most extreme inliers of 2,999" in one_set.text
    rates = np.sort(np.random.default_rng(0).random((2000, 2999)), axis=1)[:, 5] * 3000 / 6
    assert np.quantile(rates, (0.05, 0.95)) == pytest.approx((0.44, 1.8), rel=0.07)
    assert "0.44 to 1.8 times" in one_set.text

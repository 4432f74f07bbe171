from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stream_icp.evaluation.cautions import cautions
from stream_icp.evaluation.findings import judge
from tests.evaluation.screenings import gaussian_screening


def titles(screening):
    return [note.title for note in judge(screening).notes]


def test_a_good_result_needs_no_excuse():
    screening = gaussian_screening()
    verdict = judge(screening)
    assert (verdict.tone, verdict.notes) == ("good", [])
    assert f"200 of 200 outliers (100%); {screening.flagged.sum() - 200} of" in verdict.headline


def test_overlapping_classes_are_blamed_on_separation_with_the_measured_auc():
    screening = gaussian_screening(shift=1)
    assert titles(screening) == ["Why it flags little: weak separation"]
    inliers, outliers = screening.p_values[~screening.outlier], screening.p_values[screening.outlier]
    auc = stats.mannwhitneyu(inliers, outliers).statistic / len(inliers) / len(outliers)
    assert f"AUC {auc:.2f}" in judge(screening).notes[0].text


def test_far_outliers_and_few_calibration_inliers_are_blamed_on_resolution():
    screening = gaussian_screening(size=99)
    assert titles(screening) == ["Why it flags little: resolution"]
    assert "unless 100 events are extreme together" in judge(screening).notes[0].text


def test_separable_outliers_that_the_procedure_passed_over_are_blamed_on_neither():
    screening = gaussian_screening(size=20_000)
    assert titles(replace(screening, flagged=np.zeros(10_000, dtype=bool))) == ["Why it flags little: thin margins"]


def test_drift_and_its_false_flags_are_named():
    screening = gaussian_screening(drift=0.7)
    assert judge(screening).tone == "mixed"
    assert titles(screening) == [
        "The screened inliers differ from the calibration inliers",
        "False flags exceed the level",
    ]


def test_drift_away_from_the_flags_is_named_too():
    assert titles(gaussian_screening(drift=-0.3)) == ["The inliers have drifted"]


def test_a_lucky_window_size_does_not_hide_the_others():
    screening = gaussian_screening()
    other = screening.tally._replace(window_size=100, windows=100, mean_fdp=0.4, mean_fdp_error=0.02)
    (note,) = judge(screening, [other, screening.tally]).notes
    assert note.title == "False flags exceed the level at other window sizes"
    assert "40% with windows of 100," in note.text


def test_an_excess_that_one_calibration_set_can_have_is_shown_without_alarm():
    screening = gaussian_screening()
    verdict = judge(screening, [screening.tally._replace(mean_fdp=0.13, mean_fdp_error=0.005)])
    assert verdict.tone == "good"
    assert [note.title for note in verdict.notes] == ["Above the level, within the luck of one calibration set"]


def test_small_windows_of_rare_outliers_are_warned_of():
    screening = gaussian_screening(size=50_000, events=50_000, window=100, every=1000)
    assert titles(screening) == ["The pooled false share is above the level"]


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

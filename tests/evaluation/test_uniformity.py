import numpy as np
import pytest

from stream_icp.evaluation.uniformity import check_inliers, quantile_band, shift


def p_values(random, size, count, drift=0.0):
    return (1 + np.searchsorted(np.sort(random.normal(size=size)), random.normal(size=count) - drift)) / (size + 1)


def alarm_rate(runs, drift=0.0, claimed_size=500):
    random = np.random.default_rng(0)
    checks = [check_inliers(p_values(random, 500, 3000, drift), claimed_size) for _ in range(runs)]
    return np.mean([any(check.too_many for check in run) for run in checks])


def test_exchangeable_inliers_rarely_fail_although_they_share_a_small_calibration_set():
    limit = 0.01 + 3 * np.sqrt(0.01 * 0.99 / 200)
    assert alarm_rate(200) <= limit
    assert alarm_rate(200, claimed_size=10**7) > limit, "ignoring the calibration set's own error must show"


def test_drifted_inliers_fail():
    assert alarm_rate(20, drift=0.5) == 1


@pytest.mark.parametrize("step", [1e-9, 1.0], ids=["untied", "tied"])
def test_a_shift_is_told_from_chance_and_from_ties(step):
    random = np.random.default_rng(0)

    def rate(drift):
        def run():
            calibration, scores = (np.round(random.normal(mean, size=1000) / step) for mean in (0, drift))
            return (1 + np.sort(calibration).searchsorted(scores, "right")) / 1001

        return np.mean([shift(run(), 1000) is not None for _ in range(200)])

    assert rate(0) <= 0.01 + 3 * np.sqrt(0.01 * 0.99 / 200)
    assert rate(0.4) > 0.95


def test_the_band_covers_95_percent():
    random, ranks = np.random.default_rng(1), np.array([30, 300, 900])
    low, high = quantile_band(ranks, 1000, 2000)
    observed = np.array([np.sort(p_values(random, 2000, 1000))[ranks - 1] for _ in range(2000)])
    coverage = ((low <= observed) & (observed <= high)).mean(axis=0)
    assert np.all(np.abs(coverage - 0.955) < 4 * np.sqrt(0.05 * 0.95 / 2000))


def test_thresholds_below_the_resolution_are_not_checked():
    assert [check.threshold for check in check_inliers(np.array([0.5]), 30)] == [0.05, 0.2]
    assert check_inliers(np.array([]), 30) == []

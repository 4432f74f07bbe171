import numpy as np
import pytest

from stream_icp import Calibration
from stream_icp.conformal.procedures import WINDOWED, Procedure, benjamini_hochberg, expected_false

ALPHA = 0.2


def counts(procedure, size, window, share):
    """For each calibration set: the false flags raised, those expected, and those by the flags' own threshold."""
    found = np.zeros((60, 3))
    for seed, row in enumerate(found):
        random = np.random.default_rng(seed)
        calibration = Calibration(random.normal(size=size), random.normal(size=size), random.normal(2, size=20))
        for _ in range(8):
            outlier = random.random(window) < share
            s0, s1 = random.normal(size=(2, window)) + np.outer([-3, 2], outlier)
            flagged = calibration.select(s0, s1, ALPHA, procedure, random)
            expected = expected_false(calibration.p_values(s0, s1), ALPHA, procedure, size)
            row += (flagged & ~outlier).sum(), expected, ALPHA * flagged.sum()
    return found.T


def standard_errors_apart(first, second):
    return abs(np.mean(first - second)) / (np.std(first - second, ddof=1) / np.sqrt(len(first)))


@pytest.mark.parametrize("procedure", WINDOWED)
def test_it_counts_the_lone_flags_of_windows_without_outliers(procedure):
    raised, expected, naive = counts(procedure, 1_000, 10, 0.0)
    assert standard_errors_apart(raised, expected) < 3
    assert standard_errors_apart(raised, naive) > 3


@pytest.mark.parametrize(("size", "window", "share"), [(1_000, 1, 0.05), (4_000, 200, 0.01), (1_000, 100, 0.4)])
@pytest.mark.parametrize("procedure", [Procedure.BH, Procedure.STOREY, Procedure.CONDITIONAL])
def test_it_matches_the_false_flags_raised_among_outliers(procedure, size, window, share):
    raised, expected, _ = counts(procedure, size, window, share)
    assert standard_errors_apart(raised, expected) < 3


def test_it_allows_for_the_one_calibration_set_that_a_windows_events_share():
    """Here a flag takes five extreme events, and one tame set lets all five pass together."""
    found = np.zeros((2_000, 3))
    random = np.random.default_rng(0)
    for row in found:
        p_values = Calibration(random.normal(size=99)).p_values(np.append(random.normal(size=98), [-9, -9]))
        expected = (expected_false(p, ALPHA, Procedure.BH, 99) for p in (p_values, p_values + 0.01))
        row += benjamini_hochberg(p_values, ALPHA)[:98].sum(), *expected
    raised, expected, as_if_independent = found.T
    assert standard_errors_apart(raised, expected) < 3
    assert standard_errors_apart(raised, as_if_independent) > 3


def test_a_window_that_cannot_flag_expects_no_false_flag():
    assert expected_false(np.linspace(0.3, 1, 1_000), 0.1, Procedure.BH, 999) == 0
    assert expected_false(np.zeros(0), 0.1, Procedure.BH, 999) == 0

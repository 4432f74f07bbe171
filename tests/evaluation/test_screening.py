from dataclasses import replace

import numpy as np
import pytest

from stream_icp.evaluation.phases import cut_phases
from stream_icp.evaluation.screening import Screening


def bits(text):
    return np.array([character == "1" for character in text if character != " "])


def screening(outlier, flagged):
    return Screening(np.linspace(1, 0.1, len(bits(outlier))), bits(outlier), bits(flagged), 0.1, 4, 99)


def test_the_mean_over_windows_and_the_pooled_share_are_different_figures():
    tally = screening("1111 0000 1000 10", "1110 0100 0000 11").tally
    assert (tally.windows, tally.windows_without_outliers) == (4, 1)
    assert tally.recall == 4 / 6
    assert tally.false_share == 2 / 6
    assert tally.mean_fdp == (0 + 1 + 0 + 0.5) / 4
    assert tally.mean_fdp_error == pytest.approx(np.std([0, 1, 0, 0.5], ddof=1) / 2)


def test_a_ratio_of_nothing_is_absent_rather_than_zero():
    tally = screening("000", "000").tally
    assert (tally.recall, tally.false_share, tally.mean_fdp_error, tally.mean_fdp) == (None, None, None, 0)


def test_flags_come_before_smaller_p_values_that_were_not_flagged():
    assert screening("0000 00", "1010 00").most_suspicious()[:3].tolist() == [2, 0, 5]


def test_a_refit_that_changes_the_ties_is_not_taken_for_drift():
    even, nothing = np.linspace(0.001, 1, 1000), np.zeros(2000, dtype=bool)
    pooled = Screening(np.concatenate([even, np.where(even > 0.5, 1, even)]), nothing, nothing, 0.1, 1000, 999)
    assert pooled.check.shift == pytest.approx(0.25, abs=0.01)
    assert replace(pooled, versions=np.repeat([1, 2], 1000)).check.shift is None


def test_a_story_counts_each_pattern_in_each_phase():
    timeline = cut_phases(screening("1100 1110 1110", "1001 1000 1111"), bits("0000 0110 0110"), 4, 8)
    assert [(phase.known, phase.new) for phase in timeline.phases] == [
        ((1, 2), (0, 0)),
        ((1, 1), (0, 2)),
        ((1, 1), (2, 2)),
    ]

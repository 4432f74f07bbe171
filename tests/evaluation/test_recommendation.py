import pytest

from stream_icp.evaluation.recommendation import prefers_online, recommend_window
from stream_icp.evaluation.screening import Tally


def tally(size, caught, false, empty=0, outliers=200):
    return Tally(0.1, size, 10_000 // size, empty, outliers, caught + false, caught, 0.0, None)


@pytest.mark.parametrize(
    ("tallies", "size", "phrase"),
    [
        ([tally(100, 150, 10), tally(1000, 155, 10)], 100, "caught 75%"),
        ([tally(100, 150, 50), tally(1000, 150, 10)], 1000, "25% of their flags were false"),
        ([tally(100, 100, 5), tally(1000, 150, 10)], 1000, "but caught 50%"),
        ([tally(100, 150, 10, empty=40), tally(1000, 150, 10)], 1000, "40% of them held no outlier"),
        ([tally(100, 150, 90), tally(1000, 150, 50)], 1000, "came closest"),
        ([tally(100, 100, 5), tally(1000, 100, 5), tally(10_000, 190, 5)], 100, "caught 50%"),
        ([tally(100, 0, 0), tally(300, 0, 1), tally(1000, 0, 0)], 300, "lone outlier"),
        ([tally(1000, 0, 0, outliers=0), tally(3000, 0, 0, outliers=0)], 1000, "fewest extreme events"),
        ([tally(10_000, 150, 10)], 10_000, "too few rows"),
    ],
)
def test_the_window_and_its_reason(tallies, size, phrase):
    recommendation = recommend_window(tallies, calibration_size=5000)
    assert recommendation.window_size == size
    assert phrase in recommendation.reason


@pytest.mark.parametrize(
    ("online", "window", "preferred"),
    [
        ((140, 15), (150, 10), True),
        ((120, 5), (150, 10), False),
        ((100, 10), (150, 60), True),
        ((50, 2), (150, 60), False),
        ((160, 60), (150, 10), False),
        ((10, 1), (0, 0), True),
        ((0, 0), (0, 0), False),
    ],
)
def test_online_wins_unless_it_costs_recall_or_dirties_the_queue(online, window, preferred):
    assert prefers_online(tally(1000, *online), tally(1000, *window), flags_alone=True) == preferred


def test_online_that_cannot_flag_a_lone_outlier_wins_only_where_the_window_fails():
    assert not prefers_online(tally(1000, 150, 10), tally(1000, 150, 10), flags_alone=False)
    assert prefers_online(tally(1000, 150, 10), tally(1000, 150, 60), flags_alone=False)

import pytest

from stream_icp.evaluation.recommendation import recommend_window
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
        ([tally(1000, 0, 0, outliers=0), tally(3000, 0, 0, outliers=0)], 1000, "no outlier to catch"),
        ([tally(10_000, 150, 10)], 10_000, "too few rows"),
    ],
)
def test_the_window_and_its_reason(tallies, size, phrase):
    recommendation = recommend_window(tallies, calibration_size=5000)
    assert recommendation.window_size == size
    assert phrase in recommendation.reason

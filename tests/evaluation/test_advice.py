import pytest

from stream_icp.evaluation.advice import advise
from stream_icp.evaluation.curve import Curve, Point
from stream_icp.streaming.settings import StreamSettings
from tests.evaluation.test_recommendation import tally

TOO_LITTLE = "Too little evidence to compare procedures and windows"


@pytest.mark.parametrize(
    ("online", "window", "title"),
    [
        ((0, 0), (0, 0), TOO_LITTLE),
        ((0, 0), (2, 0), TOO_LITTLE),
        ((19, 1), (19, 1), TOO_LITTLE),
        ((40, 40), (2, 0), TOO_LITTLE),
        ((20, 1), (20, 1), "Recommended: --procedure online"),
        ((2, 0), (20, 1), "Recommended: --window 1000"),
        ((40, 40), (40, 40), "No choice held the level"),
    ],
)
def test_only_a_choice_that_caught_enough_is_recommended(online, window, title):
    notes = advise(tally(1000, *online), [tally(1000, *window)], 0.0, StreamSettings(), 50_000)
    assert [note.title for note in notes] == [title]


@pytest.mark.parametrize(
    ("procedure", "inliers", "more"),
    [("online", 2_000, ["Recommended: --window 100"]), ("online", 50_000, []), ("bh", 2_000, [])],
)
def test_whoever_chose_online_is_sent_to_windows_if_it_cannot_flag_a_lone_outlier(procedure, inliers, more):
    windows = [tally(100, 0, 0), tally(1000, 2, 0)]
    notes = advise(tally(1000, 0, 0), windows, 0.0, StreamSettings(procedure=procedure), inliers)
    assert [note.title for note in notes] == [TOO_LITTLE, *more]


def test_a_window_that_the_clock_would_close_first_is_named():
    [note] = advise(tally(1000, 2, 0), [tally(1000, 100, 5)], 3.6, StreamSettings(), 50_000)
    assert "at least 5400" in note.text


@pytest.mark.parametrize(("pace", "title"), [(1, "--window 1000"), (60, "--window 100"), (600, "--procedure online")])
def test_no_window_is_advised_that_would_hold_its_flags_for_long(pace, title):
    windows = [tally(100, 50, 1), tally(1000, 100, 2)]
    [note] = advise(tally(1000, 2, 0), windows, pace, StreamSettings(), 50_000)
    assert note.title == f"Recommended: {title}"
    assert "days" not in note.text


@pytest.mark.parametrize(("caught", "budget"), [(0.1, 1), (0.3, 10), (0.9, 1)])
def test_a_recommended_budget_catches_more_than_the_screening_if_any_does(caught, budget):
    rows = {1: {"suspicion": Point(0.3, 0.9)}, 10: {"suspicion": Point(0.35, 0.99)}}
    curve = Curve(days=10, events=10_000, total=1.0, rows=rows, tried=True, cases=5, caught=caught)
    assert curve.recommended(("suspicion",)) == (budget, "suspicion")

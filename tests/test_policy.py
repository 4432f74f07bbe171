"""The policy, driven with plain numbers."""

import math

import pytest

from stream_icp import policy
from stream_icp.policy import SampleCheck, Schedule, Situation

HOUR, DAY = 3_600, 86_400
SCHEDULE = Schedule(refit_after=20, refit_seconds=600, refit_interval=DAY, recalibrate_every=7 * DAY)
ALL_DUE = Situation(since_recalibration=7 * DAY, new_frauds=20, drifted=2_000)


@pytest.mark.parametrize(
    ("situation", "expected"),
    [
        (Situation(), None),
        (Situation(new_frauds=19, since_first_new_fraud=599), None),
        (Situation(new_frauds=20), "labels"),
        (Situation(new_frauds=1, since_first_new_fraud=600), "labels"),
        (Situation(new_frauds=0, since_first_new_fraud=600), None),
        (Situation(new_frauds=20, since_refit=DAY - 1), None),
        (Situation(new_frauds=20, since_refit=DAY), "labels"),
        (Situation(drifted=1_999), None),
        (Situation(drifted=2_000, since_refit=HOUR), "drift"),
        (Situation(drifted=10**6, since_drift_refit=DAY - 1), None),
        (Situation(drifted=2_000, since_drift_refit=DAY), "drift"),
        (Situation(since_recalibration=7 * DAY - 1), None),
        (ALL_DUE, "schedule"),
        (ALL_DUE._replace(recalibration_backs_off=True), "labels"),
        (ALL_DUE._replace(refit_backs_off=True), "schedule"),
        (ALL_DUE._replace(recalibration_backs_off=True, refit_backs_off=True), None),
        (ALL_DUE._replace(feed_is_broken=True), None),
        (ALL_DUE._replace(since_rollback=DAY - 1), None),
        (ALL_DUE._replace(since_rollback=DAY), "schedule"),
    ],
)
def test_the_next_task(situation, expected):
    assert policy.next_task(situation, SCHEDULE) == expected


def test_nothing_recalibrates_unless_the_user_has_asked_for_that():
    assert policy.next_task(Situation(since_recalibration=math.inf), Schedule()) is None


def test_failures_back_off():
    waits = [0.0]
    for _ in range(10):
        waits.append(policy.refit_back_off(waits[-1]))
    assert waits[1:] == [5, 10, 20, 40, 80, 160, 320, 640, 900, 900]
    assert [policy.recalibration_back_off(SCHEDULE, failed) for failed in (True, False)] == [900, 42 * HOUR]


@pytest.mark.parametrize(
    ("frauds_then", "frauds", "new_frauds", "new_found", "expected"),
    [
        (400, 400, 0, 0, False),
        (400, 599, 199, 170, False),
        (400, 600, 200, 180, True),
        (400, 500, 100, 65, False),
        (400, 500, 100, 60, True),
        (400, 402, 2, 1, False),
        (0, 0, 0, 0, False),
        (0, 1, 1, 1, True),
    ],
)
def test_a_contest_needs_half_as_many_labels_again_or_a_worse_model(
    frauds_then, frauds, new_frauds, new_found, expected
):
    assert policy.needs_contest(frauds_then, 0.9, frauds, new_frauds, new_found) == expected


def test_a_version_is_held_for_losing_over_a_third_of_its_recall_or_of_its_frauds():
    assert [policy.is_much_worse(0.9, after) for after in (0.59, 0.61)] == [True, False]
    assert [policy.has_lost_many(*each) for each in ((90, 31), (90, 30), (12, 9))] == [True, False, False]


def test_a_surge_is_ten_times_the_usual_and_no_handful():
    assert [policy.is_surge(*each) for each in ((200, 20), (199, 20), (49, 1))] == [True, False, False]


def test_traffic_is_reviewed_once_four_in_five_of_enough_cases_have_a_verdict():
    assert [policy.is_reviewed(*each) for each in ((100, 80), (100, 79), (19, 19))] == [True, False, False]


@pytest.mark.parametrize(
    ("old_size", "changes", "expected"),
    [
        (50_000, {}, 30_000),
        (5_000, {}, 5_000),
        (50_000, {"drifted": True}, 10_000),
        (50_000, {"drifted": True, "tail_doubled": True}, 0),
        (50_000, {"drifted": True, "tail_doubled": True, "can_stand_alone": False}, 10_000),
    ],
)
def test_how_many_old_rows_fill_up_a_sample(old_size, changes, expected):
    check = SampleCheck(drifted=False, tail_doubled=False, can_stand_alone=True)
    assert policy.calibration_floor(old_size, check._replace(**changes)) == expected


@pytest.mark.parametrize(
    ("saw_traffic", "by_operator", "growths", "afresh"),
    [
        (True, True, [], True),
        (False, True, [9], False),
        (True, False, [], False),
        (True, False, [5, 5, 5, 1], True),
        (True, False, [9, 9, 4.9, 1], False),
    ],
)
def test_the_price_starts_afresh_for_an_operator_or_once_the_false_flags_are_mended(
    saw_traffic, by_operator, growths, afresh
):
    assert policy.price_starts_afresh(saw_traffic, by_operator, growths) == afresh

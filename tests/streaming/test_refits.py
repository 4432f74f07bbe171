import os
import signal
import time

import pytest

from stream_icp.feedback.clocks import WallClock
from stream_icp.observer import Name, Observer
from stream_icp.policy import FIRST_BACK_OFF
from stream_icp.streaming.refits import Refits
from stream_icp.streaming.settings import StreamSettings
from tests.feedback.helpers import serve
from tests.stores import add_labels, fraud_labels, transactions
from tests.streaming.memory import Clock


class Outcomes(Observer):
    def __init__(self):
        self.seen = []

    def count(self, name, amount=1, *labels):
        if name is Name.REFITS_TOTAL:
            self.seen += labels
        elif name is Name.RECALIBRATIONS_TOTAL:
            self.seen.append(f"recalibration {labels[0]}")


@pytest.fixture
def start(store):
    made = []

    def start(background=False, **more):
        clock, outcomes = Clock(), Outcomes()
        clock.now = 0.0
        made.append(
            Refits(
                store,
                StreamSettings(**{"refit_after": 5, "refit_seconds": 60, "refit_interval": 0} | more),
                outcomes,
                WallClock(clock, background),
                lambda: None,
            )
        )
        return made[-1], clock, outcomes.seen

    yield start
    for refits in made:
        refits.close()


def wait_for_end(refits):
    for _ in range(3000):
        refits.update(leads=False)
        if not refits.running:
            return
        time.sleep(0.1)
    pytest.fail("the refit did not end")


def test_a_refit_starts_after_enough_outliers_and_only_in_the_leader(store, start):
    refits, _, outcomes = start()
    add_labels(store, fraud_labels(4) * 3)
    refits.update(leads=True, labels_came=True)
    add_labels(store, fraud_labels(5))
    refits.update(leads=False, labels_came=True)
    assert store.numbers() == [1]
    refits.update(leads=True, labels_came=True)
    refits.update(leads=True, labels_came=True)
    assert (store.numbers(), outcomes) == ([1, 2], ["published"])


def test_one_outlier_starts_a_refit_in_time_and_inliers_never_do(store, start):
    refits, clock, _ = start()
    add_labels(store, [each.labelled() for each in transactions(50, fraud_rate=0)])
    clock.now = 1000
    refits.update(leads=True)
    assert store.numbers() == [1]

    refits, clock, _ = start()
    add_labels(store, fraud_labels(1))
    for clock.now, expected in [(59, [1]), (60, [1, 2])]:
        refits.update(leads=True)
        assert store.numbers() == expected


def test_a_rollback_holds_until_new_labels_arrive(store, start):
    refits, clock, _ = start()
    add_labels(store, fraud_labels(5))
    refits.update(leads=True)
    add_labels(store, fraud_labels(7))
    store.activate(1)
    add_labels(store, fraud_labels(7))
    clock.now = 1000
    refits.update(leads=True)
    assert store.pointer().version == 1
    add_labels(store, fraud_labels(8))
    refits.update(leads=True, labels_came=True)
    assert store.pointer().version == 3


@pytest.mark.slow
def test_a_killed_refit_is_logged_counted_and_retried_after_a_back_off(store, start, caplog):
    refits, clock, outcomes = start(background=True)
    add_labels(store, fraud_labels(5))
    for wait in (FIRST_BACK_OFF, 2 * FIRST_BACK_OFF):
        refits.update(leads=True)
        os.kill(refits._job.process.pid, signal.SIGKILL)
        wait_for_end(refits)
        clock.now += wait - 1
        refits.update(leads=True)
        assert not refits.running
        clock.now += 1
    assert (store.numbers(), outcomes) == ([1], ["failed", "failed"])
    assert "killed by signal 9" in caplog.text
    refits.update(leads=True)
    wait_for_end(refits)
    assert (store.pointer().version, outcomes[2:]) == (2, ["published"])


def test_a_refit_past_its_timeout_is_ended(store, start, caplog):
    refits, clock, outcomes = start(background=True)
    add_labels(store, fraud_labels(5))
    with store.making():
        refits.update(leads=True)
        process = refits._job.process
        clock.now += 3600
        refits.update(leads=True)
    assert (outcomes, process.returncode) == (["failed"], -signal.SIGKILL)
    assert "refit_timeout" in caplog.text


def test_a_refit_is_out_of_reach_of_ctrl_c_but_competes_within_the_workers_session(store, start):
    refits, _, _ = start(background=True)
    add_labels(store, fraud_labels(5))
    with store.making():
        refits.update(leads=True)
        pid = refits._job.process.pid
        assert (os.getpgid(pid), os.getsid(pid)) == (pid, os.getsid(0))


@pytest.mark.slow
def test_two_workers_that_both_lead_publish_one_version(store, start):
    workers = [start(background=True) for _ in range(2)]
    add_labels(store, fraud_labels(5))
    for refits, _, _ in workers:
        refits.update(leads=True)
    for refits, _, _ in workers:
        wait_for_end(refits)
    assert (store.numbers(), workers[0][2] + workers[1][2]) == ([1, 2], ["published"])


@pytest.mark.slow
def test_a_recalibration_in_another_process_says_why_it_is_held(store, start, caplog):
    serve(store, transactions(1000, fraud_rate=0.05), keep_events=9000)
    refits, clock, outcomes = start(background=True, keep_events=9000, recalibrate_every=1000)
    for clock.now in (0, 1000):
        refits.update(leads=True)
    wait_for_end(refits)
    assert (outcomes, store.pointer().held) == (["recalibration held"], [2])
    assert "stream-icp review" in caplog.text


def test_a_refit_ends_with_its_worker(store, start):
    refits, _, _ = start(background=True)
    add_labels(store, fraud_labels(5))
    with store.making():
        refits.update(leads=True)
        refits._job.process.stdin.close()
        assert refits._job.process.wait(timeout=120) == 1


def test_labels_start_a_refit_at_most_once_in_the_interval_also_across_restarts(store, start):
    for now, versions in [(0, 2), (3599, 2), (3600, 3)]:
        refits, clock, _ = start(refit_interval=3600)
        clock.now = now
        add_labels(store, fraud_labels(5, first=10**6 + now))
        refits.update(leads=True)
        assert len(store.numbers()) == versions


def test_a_rollback_holds_for_the_interval(store, fitted, start):
    store.publish(fitted)
    store.activate(1)
    add_labels(store, fraud_labels(5))
    refits, clock, _ = start(refit_interval=3600)
    for waited, active in [(3500, 1), (3601, 3)]:
        clock.now = store.pointer().rolled_back_at + waited
        refits.update(leads=True)
        assert store.pointer().version == active


def test_a_refit_that_took_its_worker_down_is_not_begun_again_by_each_new_leader(store, start, caplog):
    add_labels(store, fraud_labels(5))
    dying, _, _ = start(background=True, refit_interval=3600)
    with store.making():
        dying.update(leads=True)
        dying._job.end()  # as when the whole container is killed
        dying._job = None
    for now, outcome, versions in [(10, [], 1), (3500, [], 1), (3500, ["published"], 2)]:
        refits, clock, outcomes = start(refit_interval=3600)
        clock.now = now
        refits.update(leads=True)
        clock.now += 200 if outcome else 50
        refits.update(leads=True)
        assert (outcomes, len(store.numbers())) == (["failed", *outcome], versions)
    assert "its worker died meanwhile" in caplog.text


def test_a_refit_that_a_stopping_worker_abandons_is_begun_again_at_once(store, start):
    add_labels(store, fraud_labels(5))
    stopping, _, _ = start(background=True, refit_interval=3600)
    with store.making():
        stopping.update(leads=True)
        stopping.close()
    refits, _, outcomes = start(refit_interval=3600)
    refits.update(leads=True)
    assert outcomes == ["published"]

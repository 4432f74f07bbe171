from stream_icp.monitoring.health import STALL_SECONDS, START_SECONDS, Health
from stream_icp.streaming.connector import Status


def step(health, scored=0, dead=0):
    health.count(scored=scored)
    health.count(dead=dead)
    health.stepped()
    return health.check()


def test_a_worker_is_alive_but_not_ready_before_its_first_step():
    health = Health(Status)
    assert health.check()[:2] == (True, ["starting"])
    assert step(health).ready


def test_a_stalled_loop_is_not_alive_until_it_steps_again():
    now = [0.0]
    health = Health(Status, lambda: now[0])
    step(health)
    now[0] = STALL_SECONDS - 1
    assert health.check().ready
    now[0] = STALL_SECONDS + 1
    assert health.check()[:2] == (False, ["the loop is stalled: no step for 121 s"])
    assert step(health).alive


def test_a_slow_start_is_no_stall_but_an_endless_one_is():
    now = [0.0]
    health = Health(Status, lambda: now[0])
    now[0] = STALL_SECONDS + 1
    assert health.check()[:2] == (True, ["starting"])
    now[0] = START_SECONDS + 1
    assert not health.check().alive


def test_a_lost_broker_fails_readiness_only():
    assert step(Health(lambda: Status(connected=False)))[:2] == (True, ["the broker is unreachable"])


def test_readiness_follows_the_latest_messages_however_long_the_past():
    health = Health(Status)
    step(health, scored=1_000_000)
    assert all(step(health, dead=1).ready for _ in range(50))
    assert step(health, dead=1).problems == ["51% of the last 100 messages were dead letters"]
    assert not step(health).ready
    assert step(health, scored=100).ready


def test_a_few_dead_letters_in_a_large_batch_are_not_most():
    assert step(Health(Status), scored=5000, dead=200).ready


def test_one_bad_first_message_is_not_most():
    health = Health(Status)
    assert step(health, dead=1).ready
    assert not step(health, dead=9).ready


def test_a_connectors_problems_fail_readiness_only():
    assert step(Health(lambda: Status(problems=["restoring profiles"])))[:2] == (True, ["restoring profiles"])


def commit(health, failed, scored=0):
    health.commit_ended(failed=failed)
    return step(health, scored)


def test_commits_that_keep_failing_fail_readiness_until_one_passes():
    health = Health(Status)
    assert [commit(health, True).ready for _ in range(3)] == [True, True, False]
    assert health.check()[:2] == (True, ["commits keep failing"])
    assert commit(health, False, scored=10).ready
    assert commit(health, True).ready


def test_commits_of_labels_do_not_hide_that_those_of_events_fail():
    health = Health(Status)
    assert [commit(health, failed).ready for failed in (True, False, True, False, True)][-1] is False


def test_failed_commits_are_forgotten_when_no_more_are_tried():
    now = [0.0]
    health = Health(Status, lambda: now[0])
    for _ in range(3):
        commit(health, True)
    now[0] = STALL_SECONDS + 1
    assert step(health).ready

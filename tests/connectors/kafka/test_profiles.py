"""The changelog of profiles."""

from contextlib import closing

import pytest
from confluent_kafka import Consumer, TopicPartition

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Checkpoint, CommitError
from tests.connectors.kafka.driver import kafka_python_is_slow, send_in_transaction

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


@pytest.fixture
def stopped(broker, join):
    """A topic of two partitions, whose group has left profiles for partition 0."""
    topic = broker.create_topic(2)
    broker.produce(topic, range(4))
    worker = join(broker, topic).keeping_profiles().reading(4)
    worker.commit([], {0: Checkpoint(1, "{}")}, profiles={b"a": b"1", b"b": b"2"})
    worker.close()
    return topic


def test_profiles_move_with_their_checkpoint_or_not_at_all(broker, join, stopped):
    worker = join(broker, stopped).keeping_profiles().holding(2)
    assert worker.profiles == {0: {b"a": b"1", b"b": b"2"}, 1: {}}
    assert worker.checkpoints == {0: Checkpoint(1, "{}"), 1: None}
    worker.commit([], {0: Checkpoint(1, "later")}, profiles={b"a": b"3", b"b": None})

    with pytest.raises(CommitError):
        worker.commit([b"x" * 1_100_000], {0: Checkpoint(2)}, profiles={b"a": b"lost"})

    assert worker.reassigned(2).profiles == {0: {b"a": b"3", b"b": None}, 1: {}}
    assert worker.checkpoints[0] == Checkpoint(1, "later")
    shadow = join(broker, stopped, group=f"{stopped} shadow/1").keeping_profiles().holding(2)
    assert shadow.profiles == {0: {}, 1: {}}


def test_a_restore_comes_in_chunks_and_waits_for_open_transactions_while_others_flow(
    broker, join, stopped, monkeypatch
):
    monkeypatch.setattr("stream_icp_connectors.kafka.changelog._CHUNK", 100)
    late = [b"%d" % number for number in range(500)]
    predecessor = send_in_transaction(broker, f"{stopped}.profiles", late)
    worker = join(broker, stopped).keeping_profiles()

    worker.until(lambda: worker.events.get(1) and worker.profiles.get(0))
    for _ in range(3):
        worker.poll()
    assert list(worker.checkpoints) == [1]
    assert worker.status().problems == ["restoring profiles"]
    assert sorted(worker.status().progress) == [0, 1]

    predecessor.commit_transaction(60)
    while 0 not in worker.checkpoints:
        assert sum(len(changes.keys) for changes in worker.poll().profiles) <= 100
    assert list(worker.profiles[0]) == [b"a", b"b", *late]
    assert worker.reading(3).events[0] == [(1, b"2")]
    assert not worker.status().problems


@pytest.mark.parametrize("cause", ["expiry", "reset"])
@kafka_python_is_slow
def test_a_group_that_starts_over_leaves_its_old_profiles_behind(broker, join, stopped, caplog, cause):
    if cause == "expiry":
        broker.delete_group(f"stream-icp.{stopped}")
        with closing(join(broker, stopped)) as unasked, pytest.raises(InputError, match="--start"):
            unasked.keeping_profiles().holding(2)
    else:
        with closing(Consumer({**broker.config, "group.id": f"stream-icp.{stopped}"})) as operator:
            operator.commit(offsets=[TopicPartition(stopped, 0, 0)], asynchronous=False)

    again = join(broker, stopped, start="earliest").keeping_profiles().reading(4)
    assert again.profiles == {0: {}, 1: {}}
    assert "profiles of partition 0 begin again from history" in caplog.text
    again.commit([], {0: Checkpoint(1)}, profiles={b"a": b"anew"})
    again.close()

    assert join(broker, stopped).keeping_profiles().holding(2).profiles[0] == {b"a": b"anew"}


@kafka_python_is_slow
def test_a_deleted_changelog_is_named_while_running_and_at_the_start(broker, join, stopped):
    running = join(broker, stopped).keeping_profiles().holding(2)
    broker.delete_topic(f"{stopped}.profiles")
    running.until(lambda: running.status().problems == [f"the topic {stopped}.profiles does not exist"]).close()

    with pytest.raises(InputError, match=f"{stopped}.profiles was deleted.*--group"):
        join(broker, stopped).keeping_profiles().holding(2)


@kafka_python_is_slow
def test_a_changed_partition_count_is_named_while_running_and_at_the_start(broker, join):
    topic = broker.create_topic(2)
    running = join(broker, topic)
    assert running.connector.keep_profiles() == 2
    running.holding(2)
    broker.add_partitions(topic, 3)

    for attempt in (lambda: running.until(lambda: False), join(broker, topic).keeping_profiles):
        with pytest.raises(InputError, match=r"has 3 partitions, but its profiles in .* have 2"):
            attempt()


@kafka_python_is_slow
def test_a_changelog_that_would_lose_old_profiles_is_refused(broker, join):
    topic = broker.create_topic()
    broker.create_topic(1, f"{topic}.profiles", {"cleanup.policy": "compact,delete"})

    with pytest.raises(InputError, match=r"set cleanup\.policy=compact"):
        join(broker, topic).keeping_profiles()


@kafka_python_is_slow
def test_a_first_commit_that_fails_is_no_start_over(broker, join, caplog):
    topic = broker.create_topic()
    join(broker, topic).keeping_profiles().holding(1).close()
    send_in_transaction(broker, f"{topic}.profiles", [b"aborted"]).abort_transaction(60)

    assert join(broker, topic).keeping_profiles().holding(1).profiles == {0: {}}
    assert "begin again" not in caplog.text

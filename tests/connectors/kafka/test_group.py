"""Several workers in one group."""

import threading
import time
from contextlib import closing, suppress
from itertools import count

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition
from stream_icp_connectors.kafka.client import ClientError

from stream_icp.streaming.connector import Checkpoint, CommitError
from tests.connectors.kafka.driver import share, start_worker

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


def test_workers_share_partitions_and_exactly_one_leads(broker, join):
    topic = broker.create_topic(5)
    broker.produce(topic, range(10))
    first = join(broker, topic).reading(10)
    checkpoints = {number: Checkpoint(1, f"of {number}") for number in range(5)}
    first.commit([], checkpoints)

    second = join(broker, topic)
    first.until(lambda: share(first, second, 5), second)

    assert second.checkpoints == {number: checkpoints[number] for number in second.checkpoints}
    first.until(lambda: first.connector.status().leads != second.connector.status().leads, second)
    leader, follower = (first, second) if first.connector.status().leads else (second, first)
    with pytest.raises(CommitError):
        leader.commit([b"not mine"], {min(follower.checkpoints): Checkpoint(2)})
    leader.close()
    follower.holding(5).until(lambda: follower.connector.status().leads)
    assert broker.read(f"{topic}.scores") == []


def test_one_group_may_mix_the_clients(broker, join, client):
    topic = broker.create_topic(5)
    first = join(broker, topic).holding(5)
    checkpoints = {number: Checkpoint(0, f"of {number}") for number in range(5)}
    first.commit([], checkpoints)

    other = "confluent" if client == "kafka-python" else "kafka-python"
    with closing(start_worker(broker, topic, other)) as second:
        first.until(lambda: share(first, second, 5), second)
        assert second.checkpoints.items() <= checkpoints.items()
    first.holding(5)


def test_the_partitions_that_stay_are_not_interrupted(broker, join):
    topic = broker.create_topic(5)
    first = join(broker, topic).holding(5)
    done = threading.Event()

    def second_worker():
        second = join(broker, topic)
        second.until(lambda: second.checkpoints)
        done.set()

    thread = threading.Thread(target=second_worker)
    thread.start()
    first.until(done.is_set)
    thread.join()

    assert 0 < len(first.checkpoints) < 5
    assert len(first.assignments) == 5


@pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
def test_a_worker_that_stalled_past_its_poll_interval_is_fenced(broker, join, delivery):
    topic = broker.create_topic()
    broker.produce(topic, range(3))
    stalled = join(broker, topic, session_timeout=3, max_poll_interval=3, delivery=delivery).reading(3)
    successor = join(broker, topic, delivery=delivery).reading(3)
    successor.commit([b'"successor"'], {0: Checkpoint(2, "successor")})
    successor.close()

    with pytest.raises(CommitError):
        stalled.commit([b'"stalled"'], {0: Checkpoint(3, "stalled")})

    assert stalled.reassigned(1).checkpoints == {0: Checkpoint(2, "successor")}
    if delivery == "exactly-once":
        assert broker.read_json(f"{topic}.scores", 1) == ["successor"]


@pytest.mark.parametrize("outcome", ["commits", "was killed"])
def test_a_successor_waits_for_the_open_transaction_of_its_predecessor(broker, join, outcome):
    topic = broker.create_topic()
    broker.produce(topic, range(3))
    worker = join(broker, topic, group=topic)
    timeout = 60_000 if outcome == "commits" else 4000
    predecessor = Producer({**broker.config, "transactional.id": topic, "transaction.timeout.ms": timeout})
    worker.holding(1).commit([], {0: Checkpoint(1, "older")})
    worker.close()
    outsider = Consumer({**broker.config, "group.id": topic})
    predecessor.init_transactions(60)
    predecessor.begin_transaction()
    predecessor.send_offsets_to_transaction(
        [TopicPartition(topic, 0, 2, "open")], outsider.consumer_group_metadata(), 60
    )
    outsider.close()

    successor = join(broker, topic, group=topic)
    if outcome == "commits":
        successor.until(lambda: successor.connector.status().leads)
        deadline = time.monotonic() + 1
        successor.until(lambda: time.monotonic() > deadline)
        assert not successor.checkpoints
        predecessor.commit_transaction(60)

    expected = Checkpoint(2, "open") if outcome == "commits" else Checkpoint(1, "older")
    assert successor.reading(1).checkpoints == {0: expected}
    assert successor.events[0][0][0] == expected.offset


def test_a_worker_sees_the_checkpoints_that_the_others_move(broker, join, monkeypatch):
    topic = broker.create_topic(2)
    first, second = (join(broker, topic, labels=False).keeping_profiles() for _ in range(2))
    first.until(lambda: share(first, second, 2), second)
    [mine], [theirs], steps = first.checkpoints, second.checkpoints, count()

    def seen():
        for worker, number in ((first, mine), (second, theirs)):
            with suppress(CommitError):  # the rebalance may not be over
                worker.commit([], {number: Checkpoint(0, f"{number}/{next(steps)}")})
        return first.status().others

    others = first.until(seen, second).status().others
    assert {number: point.metadata.rstrip("0123456789") for number, point in others.items()} == {theirs: f"{theirs}/"}
    monkeypatch.setattr("stream_icp_connectors.kafka.monitor._RECENT", 0)
    assert first.status().others == {}
    assert first.status().checkpoints[theirs].metadata.startswith(f"{theirs}/")


def test_a_worker_knows_which_of_the_groups_partitions_have_events_to_read(broker, join):
    topic = broker.create_topic(2)
    worker = join(broker, topic, labels=False).holding(2)
    worker.until(lambda: not worker.status().behind)
    broker.produce(topic, range(10))
    worker.reading(10).until(lambda: sorted(worker.status().behind) == [0, 1])
    worker.commit([], {0: Checkpoint(5)})
    worker.until(lambda: list(worker.status().behind) == [1])


@pytest.mark.parametrize("client", ["kafka-python"])
def test_a_join_for_new_partitions_that_outlasts_a_poll_is_taken_up(broker, join, monkeypatch):
    topic = broker.create_topic()
    worker = join(broker, topic, consumer={"metadata.max.age.ms": 200}).holding(1)
    coordinator = worker.connector._assignment.reader._consumer._coordinator
    finish, delays = coordinator._do_join_and_sync_async, [0.5]

    async def slowly():
        assignment = await finish()
        await coordinator._manager._net.sleep(delays.pop() if delays else 0)
        return assignment

    monkeypatch.setattr(coordinator, "_do_join_and_sync_async", slowly)
    broker.add_partitions(topic, 2)

    assert worker.holding(2).checkpoints == {0: None, 1: None}


def test_a_reader_that_will_not_read_is_replaced(broker, join, monkeypatch, caplog):
    monkeypatch.setattr("stream_icp_connectors.kafka.assignment._STUCK_SECONDS", 0.3)
    topic = broker.create_topic()
    broker.produce(topic, range(3))
    worker = join(broker, topic).reading(3)
    worker.commit([b"first"], {0: Checkpoint(1)})

    def refuse(*_):
        raise ClientError("Erroneous state")

    worker.connector._assignment.reader.resume_at = refuse
    with pytest.raises(CommitError):
        worker.commit([b"not mine"], {7: Checkpoint(1)})

    worker.reassigned(1).reading(2).commit([b"rest"], {0: Checkpoint(3)})
    assert [offset for offset, _ in worker.events[0]] == [1, 2]
    assert [message.value() for message in broker.read(f"{topic}.scores", 2)] == [b"first", b"rest"]
    assert caplog.text.count("joins the group anew") == 1


def test_a_reader_starts_a_partition_although_the_groups_offsets_cannot_be_looked_up(broker, join):
    topic = broker.create_topic()
    broker.produce(topic, range(3))
    worker = join(broker, topic, group=topic)
    holder = Producer({**broker.config, "transactional.id": topic})
    holder.init_transactions(60)
    holder.begin_transaction()
    with closing(Consumer({**broker.config, "group.id": topic})) as outsider:
        holder.send_offsets_to_transaction([TopicPartition(topic, 0, 2)], outsider.consumer_group_metadata(), 60)
    assignment = worker.connector._assignment
    worker.until(lambda: (topic, 0) in assignment)

    assignment.reader.resume_at((topic, 0), 1)

    batches = next(found for _ in range(300) if (found := assignment.reader.poll(10, 0.1).batches))
    assert batches[0].offsets[0] == 1


@pytest.mark.parametrize("client", ["confluent"])
def test_a_rebalance_that_is_served_while_closing_asks_nothing_of_the_consumer(broker, join):
    topic = broker.create_topic()
    reader = join(broker, topic).holding(1).connector._assignment.reader
    reader.close()
    partitions, membership = [TopicPartition(topic, 0)], reader.membership
    with pytest.raises(RuntimeError):
        reader._consumer.consumer_group_metadata()

    reader._on_assign(reader._consumer, partitions)
    reader._on_revoke(reader._consumer, partitions)
    assert reader.membership is membership

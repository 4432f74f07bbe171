"""What one worker can rely on, with either client."""

import base64
import random
import time
from contextlib import closing
from pathlib import Path

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition
from stream_icp_connectors.kafka.client import Records
from stream_icp_connectors.kafka.confluent.writer import ConfluentWriter
from stream_icp_connectors.kafka.python.writer import PythonWriter

from devtools.worker import wait_until
from stream_icp.errors import StreamICPError
from stream_icp.streaming.connector import Checkpoint, Commit, CommitError, Output, Progress
from tests.connectors.kafka.driver import kafka_python_is_slow
from tests.support import require

pytestmark = [pytest.mark.kafka, kafka_python_is_slow]

DELIVERIES = ["exactly-once", "at-least-once"]


def readable_end(cluster, topic):
    with closing(Consumer({**cluster.config, "group.id": topic})) as consumer:
        return consumer.get_watermark_offsets(TopicPartition(topic, 0), 60)[1]


def test_events_and_labels_arrive_unchanged_and_in_order(broker, join):
    topic = broker.create_topic(2)
    values = [b"%d" % number for number in range(2500)] + [None, b"", b"\xff\x00"]
    before = time.time()
    broker.produce(topic, values, partition=1)
    worker = join(broker, topic)
    broker.produce(f"{topic}.labels", [b"label"])

    worker.reading(len(values)).until(lambda: worker.labels).holding(2)

    assert worker.checkpoints == {0: None, 1: None}
    assert worker.events[1] == list(enumerate(values))
    assert worker.labels == [b"label"]
    assert before - 1 < worker.batches[0].sent_at < time.time()
    status = worker.connector.status()
    assert status.leads
    assert status.progress == {0: Progress(0, 0), 1: Progress(len(values), len(values))}
    assert [broker.partitions(f"{topic}.{suffix}") for suffix in [*Output, "labels"]] == [2, 2, 2, 2, 1]


def test_outputs_go_to_the_input_partition_modulo_their_own_count(broker, join):
    topic = broker.create_topic(3)
    broker.create_topic(2, f"{topic}.flags")
    worker = join(broker, topic).holding(3)

    records = [(output, number, [b"%d" % number]) for output in Output for number in range(3)]
    worker.connector.commit(Commit(records, {0: Checkpoint(0)}))

    for output in Output:
        placed = {
            message.value(): (message.partition(), message.key()) for message in broker.read(f"{topic}.{output}", 3)
        }
        assert placed == {b"0": (0, None), b"1": (1, None), b"2": (0 if output is Output.FLAGS else 2, None)}


@pytest.mark.parametrize("delivery", DELIVERIES)
def test_a_successor_resumes_at_the_last_checkpoint_with_its_metadata(broker, join, delivery):
    topic = broker.create_topic()
    broker.produce(topic, range(5))
    first = join(broker, topic, delivery=delivery)
    broker.produce(f"{topic}.labels", [b"old", b"new"])
    first.reading(5).until(lambda: len(first.labels) == 2)
    first.commit([b"1"], {0: Checkpoint(2, "first")}, labels={0: Checkpoint(1)})
    first.poll()
    first.commit([], {0: Checkpoint(2, '{"same offset":"é"}')})
    first.close()

    second = join(broker, topic, delivery=delivery).reading(3)

    assert second.checkpoints == {0: Checkpoint(2, '{"same offset":"é"}')}
    assert second.events[0] == [(2, b"2"), (3, b"3"), (4, b"4")]
    assert second.until(lambda: second.labels).labels == [b"new"]
    assert broker.read_json(f"{topic}.scores", 1) == [1]


def test_a_failed_commit_leaves_nothing_behind_and_rewinds(broker, join):
    topic = broker.create_topic(2)
    broker.create_topic(1, f"{topic}.flags", {"max.message.bytes": "2000"})
    broker.produce(topic, range(6))
    worker = join(broker, topic).reading(6)
    worker.commit([b"1"], {0: Checkpoint(1, "kept")})

    records = [(Output.SCORES, 0, [b"2"]), (Output.FLAGS, 0, [b"x" * 3000])]
    with pytest.raises(CommitError):
        worker.connector.commit(Commit(records, {0: Checkpoint(3, "failed")}))
    with pytest.raises(CommitError):
        worker.commit([b"3"], {0: Checkpoint(3, "before the rewind")})

    worker.reassigned(2).reading(5)
    assert worker.checkpoints == {0: Checkpoint(1, "kept"), 1: None}
    assert worker.values == [b"2", b"4", b"1", b"3", b"5"]
    worker.commit([b"4"], {1: Checkpoint(3)})
    worker.close()
    assert join(broker, topic).holding(2).checkpoints == {0: Checkpoint(1, "kept"), 1: Checkpoint(3)}
    assert broker.read_json(f"{topic}.scores", 2) == [1, 4]


@pytest.mark.slow
def test_a_transaction_that_the_broker_timed_out_is_not_taken_for_committed(broker, join, monkeypatch):
    topic = broker.create_topic()
    worker = join(broker, topic, transaction_timeout=2).holding(1)
    writer = worker.connector._committer._writer
    writer.begin()
    writer.send([Records((f"{topic}.scores", 0), [b"1"])])
    writer.flush()
    # The marker that aborts the transaction moves the readable end past its record.
    wait_until(lambda: readable_end(broker, f"{topic}.scores") == 2, "the broker had aborted the transaction")
    monkeypatch.setattr(writer, "begin", lambda: None)

    with pytest.raises(CommitError):
        worker.commit([b"2"], {0: Checkpoint(0, "lost")})

    assert worker.reassigned(1).checkpoints == {0: None}
    assert broker.read(f"{topic}.scores") == []


def test_at_least_once_keeps_its_checkpoint_when_a_record_is_refused(broker, join):
    topic = broker.create_topic()
    broker.create_topic(1, f"{topic}.scores", {"max.message.bytes": "2000"})
    broker.produce(topic, range(3))
    worker = join(broker, topic, delivery="at-least-once").reading(3)

    with pytest.raises(CommitError):
        worker.commit([b"x" * 3000], {0: Checkpoint(3)})

    assert worker.reassigned(1).reading(3).checkpoints == {0: None}


def test_aborted_input_is_skipped_and_progress_passes_the_markers(broker, join):
    topic = broker.create_topic()
    producer = Producer({**broker.config, "transactional.id": topic})
    producer.init_transactions(60)
    producer.list_topics(topic, 60)

    def send(value, end):
        producer.begin_transaction()
        producer.produce(topic, value)
        producer.flush(60)
        end(60)

    send(b"aborted", producer.abort_transaction)
    send(b"kept", producer.commit_transaction)
    send(b"aborted", producer.abort_transaction)
    send(b"still open", lambda _: None)
    worker = join(broker, topic)

    worker.until(lambda: worker.connector.status().progress.get(0) == Progress(6, 6))

    assert worker.events[0] == [(2, b"kept")]


def test_the_end_is_known_from_the_assignment_and_follows_the_topic(broker, join):
    topic = broker.create_topic()
    broker.produce(topic, range(50))
    worker = join(broker, topic).holding(1)
    assert worker.connector.status().progress == {0: Progress(0, 50)}

    broker.produce(topic, range(100_000))
    while (progress := worker.connector.status().progress[0]).end < 100_050:
        worker.poll(max_messages=1)
        time.sleep(0.01)

    assert progress.position == len(worker.values) < 100_050


@pytest.mark.parametrize("limit", [20_000, 3_000_000])
def test_records_up_to_the_limit_are_written(broker, join, limit):
    topic = broker.create_topic(config={"max.message.bytes": str(limit)})
    broker.create_topic(1, f"{topic}.scores", {"max.message.bytes": str(limit)})
    broker.produce(topic, [b"x" * (limit - 100)])
    worker = join(broker, topic).reading(1)
    size = worker.connector.record_limit(Output.SCORES)
    assert limit - 1024 <= size < limit

    records = [b"a", b"b" * size, b"c" * size, *[b"d" * 50] * 2000]
    worker.commit(records, {0: Checkpoint(1)})

    assert [message.value() for message in broker.read(f"{topic}.scores", len(records))] == records


def test_created_outputs_have_room_for_the_largest_input(broker, join):
    topic = broker.create_topic(config={"max.message.bytes": "1500000"})
    worker = join(broker, topic).holding(1)
    record = base64.b64encode(bytes(1_500_000)) + bytes(8000)

    for output in (Output.FLAGS, Output.DEAD_LETTERS):
        assert worker.connector.record_limit(output) >= len(record)
        worker.connector.commit(Commit([(output, 0, [record])], {0: Checkpoint(0)}))
        assert [message.value() for message in broker.read(f"{topic}.{output}", 1)] == [record]


@pytest.mark.slow
def test_a_large_commit_may_outlast_the_transaction_timeout(broker, join, monkeypatch):
    topic = broker.create_topic()
    worker = join(broker, topic, transaction_timeout=2).holding(1)
    for writer in (ConfluentWriter, PythonWriter):
        monkeypatch.setattr(writer, "flush", lambda self, flush=writer.flush: (flush(self), time.sleep(3)))

    worker.commit([b"x" * 1_000_000] * 60, {0: Checkpoint(0)})

    assert len(broker.read(f"{topic}.scores", 60)) == 60


def test_compressed_topics(broker, join):
    topic = broker.create_topic()
    broker.create_topic(1, f"{topic}.scores", {"compression.type": "zstd"})
    values = []
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        values += [codec.encode() * 200] * 20
        broker.produce(topic, values[-20:], config={"compression.type": codec})
    worker = join(broker, topic, producer={"compression.type": "lz4"}).reading(len(values))

    worker.commit(worker.values, {0: Checkpoint(len(values))})

    assert [message.value() for message in broker.read(f"{topic}.scores", len(values))] == values


def test_a_checkpoint_past_the_end_stops_the_worker(broker, join):
    topic = broker.create_topic()
    broker.produce(topic, range(3))
    first = join(broker, topic).reading(3)
    first.commit([], {0: Checkpoint(1000)})
    first.close()

    with pytest.raises(StreamICPError, match="offset 1000 lies past the end"):
        join(broker, topic).reading(1)


@pytest.mark.slow
def test_a_backlog_stays_on_the_broker(broker, join):
    statm = Path("/proc/self/statm")
    require(statm.exists(), "measuring memory needs /proc")
    topic = broker.create_topic(4)
    worker = join(broker, topic).holding(4)
    value = base64.b64encode(random.Random(0).randbytes(7500))
    for _ in range(20):
        broker.produce(topic, [value] * 1000)
    pages = int(statm.read_text().split()[1])

    worker.poll(max_messages=1)
    while len(worker.values) < 100:
        worker.poll(max_messages=1)
        time.sleep(0.02)

    assert (int(statm.read_text().split()[1]) - pages) * 4096 < 70e6, "of a backlog of 200 MB"

"""Retention, and topics that are deleted and created again."""

import time

import pytest

from devtools.worker import wait_until
from stream_icp.streaming.connector import Checkpoint, CommitError, Output, Progress
from tests.connectors.kafka.driver import open_window, send_in_transaction, stored_checkpoint

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


def test_retention_that_overtakes_a_running_worker_is_counted(broker, join, caplog):
    topic = broker.create_topic()
    broker.produce(topic, range(11))
    worker = join(broker, topic).reading(11)
    worker.connector.defer(worker.batches[-1].part(-1), 3600)
    worker.commit([], {0: open_window(0, 10)})
    worker.poll()
    broker.produce(topic, range(30))
    broker.delete_records(topic, 0, 31)

    worker.connector.defer(worker.batches[-1].part(-1), 0)
    worker.reading(21).until(lambda: worker.skipped)

    assert worker.skipped == {0: 21}
    assert f"offsets 10 to 30 of {topic}:0" in caplog.text
    assert worker.assignments == [0], "the open window is kept"


def test_what_was_deleted_during_a_stop_is_counted_once_and_without_the_open_window(broker, join):
    topic = broker.create_topic()
    broker.produce(topic, range(30))
    first = join(broker, topic).holding(1)
    first.commit([], {0: open_window(2, 10)})
    first.close()
    broker.delete_records(topic, 0, 30)

    second = join(broker, topic).holding(1)
    assert second.status().progress == {0: Progress(30, 30)}
    second.commit([], {0: Checkpoint(10, "closed")})
    second.until(lambda: stored_checkpoint(broker, topic).offset == 30)

    assert second.skipped == {0: 20}
    assert second.status().lag == 0


def test_transaction_markers_are_neither_skips_nor_lag(broker, join):
    topic = broker.create_topic()
    send_in_transaction(broker, topic, [b"a"]).commit_transaction(60)
    send_in_transaction(broker, topic, [b"aborted"] * 3).abort_transaction(60)
    send_in_transaction(broker, topic, [b"b"]).commit_transaction(60)
    first = join(broker, topic).reading(2)
    first.commit([], {0: Checkpoint(7, "kept")})
    first.until(lambda: stored_checkpoint(broker, topic).offset == 8)
    assert first.status().lag == 0
    first.close()
    broker.delete_records(topic, 0, 8)

    second = join(broker, topic).holding(1)

    assert second.checkpoints == {0: Checkpoint(8, "kept")}
    assert not first.skipped + second.skipped


def test_lag_counts_what_is_not_committed(broker, join):
    topic = broker.create_topic()
    broker.create_topic(1, f"{topic}.scores", {"max.message.bytes": "2000"})
    broker.produce(topic, range(10))
    worker = join(broker, topic).reading(10)
    assert worker.status().lag == 10
    worker.commit([], {0: open_window(0, 4)})
    assert worker.status().lag == 6

    with pytest.raises(CommitError):
        worker.commit([b"x" * 3000], {0: Checkpoint(10)})

    assert worker.status().lag == 6
    assert worker.reassigned(1).reading(10).status().lag == 6
    worker.commit([], {0: open_window(0, 10)})
    assert worker.status().lag == 0


@pytest.mark.parametrize("noticed", ["while it is gone", "once it has grown", "in a commit"])
def test_a_running_worker_reads_a_new_topic_of_the_same_name_whole(broker, join, monkeypatch, caplog, noticed):
    if noticed != "while it is gone":
        monkeypatch.setattr("stream_icp_connectors.kafka.monitor._INTERVAL", 3600)
        monkeypatch.setattr("stream_icp_connectors.kafka.monitor._SILENCE", 3600)
    topic = broker.create_topic()
    worker = join(broker, topic, start="latest", transaction_timeout=10).holding(1)
    broker.produce(topic, [b"old"] * 5)
    worker.reading(5).commit([b"1"], {0: open_window(0, 5)})

    def create_again():
        broker.create_topic(1, topic)
        broker.produce(topic, [b"new"] * 8)

    broker.delete_topic(topic)
    if noticed != "while it is gone":
        create_again()
    if noticed != "in a commit":
        worker.until(lambda: worker.restarts)
        assert worker.checkpoints == {0: None}
    worker.close_window({0: Checkpoint(5)})
    if noticed == "while it is gone":
        worker.until(lambda: worker.status().problems == [f"the topic {topic} does not exist"])
        create_again()
    worker.until(lambda: b"new" in worker.values).reading(8)

    assert worker.events == {0: list(enumerate([b"new"] * 8))}
    assert len({word for _, word in worker.restarts}) == 2
    assert len(broker.read(f"{topic}.{Output.WINDOWS}", 1)) == 1
    assert f"{topic} was created anew" in caplog.text
    assert not worker.skipped


def test_a_stopped_group_reads_a_new_topic_of_the_same_name_whole(broker, join, caplog):
    topic = broker.create_topic()
    broker.produce(topic, [b"old"] * 5)
    first = join(broker, topic).reading(5)
    first.close_window({0: Checkpoint(5)})
    first.close()
    broker.delete_topic(topic)
    broker.create_topic(1, topic)
    broker.produce(topic, [b"new"] * 8)

    second = join(broker, topic, ran_before=lambda _: True).reading(8)
    second.close()

    assert second.events == {0: list(enumerate([b"new"] * 8))}
    assert f"{topic} was created anew" in caplog.text
    assert join(broker, topic).holding(1).restarts == second.restarts != []


def test_a_new_labels_topic_of_the_same_name_is_read_whole(broker, join):
    topic = broker.create_topic()
    worker = join(broker, topic)
    broker.produce(f"{topic}.labels", [b"old"] * 2)
    worker.until(lambda: len(worker.labels) == 2).commit([], {}, labels={0: Checkpoint(2)})
    broker.delete_topic(f"{topic}.labels")
    broker.create_topic(1, f"{topic}.labels")
    broker.produce(f"{topic}.labels", range(3))

    worker.until(lambda: worker.labels[-3:] == [b"0", b"1", b"2"])

    assert worker.holding(1).status().leads


def test_compaction_is_no_skip_and_progress_passes_a_window_that_it_took_whole(own_broker, join):
    cluster = own_broker.cluster
    eager = {"segment.ms": "100", "delete.retention.ms": "0", "min.cleanable.dirty.ratio": "0"}
    topic = cluster.create_topic(config={"cleanup.policy": "compact", "max.compaction.lag.ms": "100", **eager})
    cluster.produce(topic, [b"kept", *range(5)], keys=[b"a", *[b"b"] * 5])
    first = join(cluster, topic).reading(1)
    first.commit([], {0: open_window(1, 6)})
    first.close()
    cluster.produce(topic, [None], keys=[b"b"])

    def compacted():
        # Only a later write ends a segment, so that it can be compacted. An aborted one leaves nothing to read.
        time.sleep(0.2)
        send_in_transaction(cluster, topic, [b"aborted"]).abort_transaction(60)
        return len(cluster.read(topic)) == 1

    wait_until(compacted, "the window was compacted away", 60)
    second = join(cluster, topic).holding(1)
    second.until(lambda: (progress := second.status().progress[0]).position == progress.end > 6)

    assert second.values == []
    assert second.status().lag == 0
    assert not second.skipped

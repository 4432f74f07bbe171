"""Mistakes that only the broker or the client library can reveal. Each gives one message."""

import socket
import threading
from contextlib import closing

import pytest

from devtools.broker import Broker
from devtools.cluster import Cluster
from devtools.kafka_jars import missing_tools
from stream_icp.errors import InputError
from stream_icp.streaming.connector import Checkpoint, CommitError
from tests.connectors.kafka.driver import start_worker
from tests.support import require

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


@pytest.mark.parametrize("listens", [False, True], ids=["refuses", "stays silent"])
def test_a_wrong_address(join, capfd, caplog, listens):
    threads = set(threading.enumerate())
    with socket.socket() as no_broker:
        no_broker.bind(("127.0.0.1", 0))
        if listens:
            no_broker.listen()
        address = f"127.0.0.1:{no_broker.getsockname()[1]}"

        with pytest.raises(InputError, match=f"Cannot use Kafka at {address}: no broker answered"):
            join(Cluster(address), "payments", connect_timeout=1)

    assert capfd.readouterr().err == caplog.text == ""
    for thread in set(threading.enumerate()) - threads:
        thread.join(30)
        assert not thread.is_alive()


def test_a_wrong_topic_creates_nothing(broker, join):
    topic = broker.create_topic() + "-misspelled"

    with pytest.raises(InputError, match=f"The topic {topic} does not exist"):
        join(broker, topic)

    assert broker.partitions(topic) == broker.partitions(f"{topic}.scores") == 0


def test_topics_that_may_not_be_created_are_listed(broker, join):
    topic = broker.create_topic()
    broker.create_topic(1, f"{topic}.scores")

    with pytest.raises(InputError) as caught:
        join(broker, topic, create_topics=False)

    assert f"Create these topics: {topic}.flags, {topic}.windows, {topic}.dead-letters, {topic}.labels." in str(
        caught.value
    )


def test_a_compacted_output(broker, join):
    topic = broker.create_topic()
    broker.create_topic(1, f"{topic}.flags", {"cleanup.policy": "compact"})

    with pytest.raises(InputError, match="flags is compacted"):
        join(broker, topic)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"session_timeout": 3600, "max_poll_interval": 3600}, "session_timeout is outside"),
        ({"transaction_timeout": 3600}, "transaction_timeout is longer"),
        ({"consumer": {"fetch.speed": 11}}, "fetch.speed"),
        ({"producer": {"retry.backoff.ms": "soon"}}, "retry.backoff.ms"),
    ],
)
def test_settings_that_the_broker_or_the_client_refuses(broker, join, options, message):
    with pytest.raises(InputError, match=message):
        join(broker, broker.create_topic(), **options).holding(1)


def test_a_broker_without_transactions_serves_at_least_once(tmp_path):
    require(not missing_tools(), missing_tools())
    # One broker cannot hold three copies of the transaction log.
    with Broker(tmp_path, properties={"transaction.state.log.replication.factor": "3"}) as started:
        cluster = Cluster(started.bootstrap)
        for client in ("kafka-python", "confluent"):
            topic = cluster.create_topic()
            with closing(start_worker(cluster, topic, client, delivery="at-least-once")) as worker:
                worker.holding(1).commit([b"1"], {0: Checkpoint(0)})
            assert cluster.read_json(f"{topic}.scores", 1) == [1]

            with pytest.raises(InputError, match=r'set kafka\.delivery = "at-least-once"'):
                start_worker(cluster, topic, client, connect_timeout=2)


def test_a_deleted_output_topic_is_named_until_it_is_back(broker, join, caplog):
    topic = broker.create_topic()
    worker = join(broker, topic, transaction_timeout=3, connect_timeout=10).holding(1)
    broker.delete_topic(f"{topic}.scores")
    gone = f"topic {topic}.scores does not exist"

    worker.until(lambda: worker.status().problems)
    with pytest.raises(CommitError, match=gone):
        worker.commit([b"1"], {0: Checkpoint(0)})

    assert worker.status().problems == [f"the {gone}"]
    assert worker.status().connected
    assert gone in caplog.text
    broker.create_topic(1, f"{topic}.scores")
    assert worker.reassigned(1).until(lambda: not worker.status().problems).checkpoints == {0: None}


def test_client_settings_may_arrive_as_text(broker, join):
    topic = broker.create_topic()
    broker.produce(topic, [1])
    settings = {"common": {"client_id": "7"}, "consumer": {"CHECK_CRCS": "true"}, "producer": {"linger": {"ms": "5"}}}

    assert join(broker, topic, **settings).reading(1).values == [b"1"]

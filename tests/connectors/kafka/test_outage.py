"""The broker goes away and comes back. Both clients share one outage, because a restart is slow."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from stream_icp.streaming.connector import Checkpoint, CommitError
from tests.connectors.kafka.driver import Driver, start_worker

pytestmark = pytest.mark.kafka


def fail_to_commit(driver):
    with pytest.raises(CommitError):
        driver.commit([b"2"], {0: Checkpoint(2, "during")})
    assert driver.poll().revoked == [0]
    assert not driver.connector.status().connected
    assert not driver.connector.status().leads


@pytest.mark.slow
def test_status_commit_and_close_during_an_outage_and_recovery_after_it(own_broker, request):
    cluster = own_broker.cluster

    def worker(client, **options):
        topic = cluster.create_topic()
        cluster.produce(topic, range(3))
        driver = start_worker(cluster, topic, client, transaction_timeout=6, **options)
        request.addfinalizer(driver.close)
        driver.reading(3).commit([b"1"], {0: Checkpoint(1, "before")})
        return topic, driver

    clients = ["kafka-python", "confluent"]
    staying = dict(worker(client) for client in clients)
    leaving = [worker(client, delivery="at-least-once")[1] for client in clients]
    own_broker.stop()
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(fail_to_commit, [*staying.values(), *leaving]))
            list(pool.map(Driver.close, leaving, timeout=30))
    finally:
        own_broker.start()

    for topic, driver in staying.items():
        driver.reassigned(1).reading(2)
        assert driver.checkpoints == {0: Checkpoint(1, "before")}
        assert driver.connector.status().connected
        driver.commit([b"3"], {0: Checkpoint(3, "after")})
        assert cluster.read_json(f"{topic}.scores", 2) == [1, 3]

"""/healthz and /readyz of a real worker, whose own broker goes away and comes back."""

import shutil

import pytest

from devtools.broker import Broker
from devtools.cluster import Cluster
from devtools.feature_tables import simulate
from devtools.kafka_jars import missing_tools
from tests.operations import stack
from tests.support import require

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

EVENTS = [transaction.event for transaction in simulate(200, seed=1)]


def test_probes_follow_dead_letters_and_the_broker_with_either_client(volume, tmp_path):
    require(not missing_tools(), missing_tools())
    with Broker(tmp_path / "kafka") as broker:
        cluster = Cluster(broker.bootstrap)
        topics = {client: cluster.create_topic() for client in ("kafka-python", "confluent")}
        volumes = {client: shutil.copytree(volume, tmp_path / client, symlinks=True) for client in topics}
        first, second = (
            stack.worker(volumes[client], broker.bootstrap, topic, tmp_path / f"{client}.log", f"--client={client}")
            for client, topic in topics.items()
        )
        with first as one, second as other:

            def send(values):
                for topic in topics.values():
                    cluster.produce(topic, values)

            def expect(healthz, readyz):
                for worker in (one, other):
                    worker.wait_for(readyz, lambda worker=worker: worker.get("/readyz") == readyz)
                    assert worker.get("/healthz") == healthz

            def expect_problem(reason):
                expect((200, f"alive, but not ready: {reason}\n"), (503, f"not ready: {reason}\n"))

            send([b"not JSON"] * 100)
            expect_problem("100% of the last 100 messages were dead letters")
            assert [worker.metric("dead_letter_ratio") for worker in (one, other)] == [1, 1]
            send(EVENTS)
            for worker in (one, other):
                worker.wait_for("scores", lambda worker=worker: worker.metric("events_total") == len(EVENTS))
            expect((200, "ok\n"), (200, "ok\n"))

            broker.stop(grace=0)
            expect_problem("the broker is unreachable")
            assert [worker.metric("connected") for worker in (one, other)] == [0, 0]

            broker.start()
            send(EVENTS)
            for worker in (one, other):
                worker.wait_for("scores", lambda worker=worker: worker.metric("events_total") == 2 * len(EVENTS))
            expect((200, "ok\n"), (200, "ok\n"))

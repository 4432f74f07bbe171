"""Real `stream-icp run` processes on a real broker."""

import base64
import hashlib
import json
import time

import pytest

from benchmarks.faults.audit import Ledger
from benchmarks.faults.group import Group
from devtools.worker import Worker
from tests.stores import fraud_labels, transactions

pytestmark = pytest.mark.kafka


def events(count, first):
    return [each.event for each in transactions(count, first=first)]


@pytest.mark.slow
def test_three_events_and_then_silence_are_judged_at_the_deadline(broker, store, tmp_path, client):
    topic = broker.create_topic()
    with Group(broker, topic, tmp_path, {"store": store.path, "client": client, "window_seconds": 3}) as group:
        group.add()
        group.settle()
        sent = time.time()
        broker.produce(topic, events(3, 10_000))

        [window] = broker.read(f"{topic}.windows", 1)

    assert json.loads(window.value()).items() >= {"size": 3, "closed_by": "time"}.items()
    assert window.timestamp()[1] / 1000 >= sent + 3
    assert Ledger.read(broker, topic).violations() == {}


@pytest.mark.slow
def test_messages_at_the_size_limit_do_not_wedge_the_worker(broker, store, tmp_path, client):
    topic = broker.create_topic()
    for output in ("flags", "dead-letters"):
        broker.create_topic(1, f"{topic}.{output}")
    size = 1_048_588 - 100
    frauds = [each.event for each in transactions(30, first=20_000, fraud_rate=1.0)]
    for event in frauds[:8]:
        event["note"] = "x" * (size - len(json.dumps(event | {"note": ""})))
    garbage = b"\xff" * size
    broker.produce(topic, [garbage, *frauds, *events(10, 30_000)])
    with Group(broker, topic, tmp_path, {"store": store.path, "client": client, "window": 40}) as group:
        worker = group.add()
        group.settle()
        broker.read(f"{topic}.windows", 1)

    ledger = Ledger.read(broker, topic)
    assert ledger.violations() == {"dead letters with other bytes": 1}
    [letter] = ledger.dead_letters
    assert letter["truncated"]
    assert letter["sha256"] == hashlib.sha256(garbage).hexdigest()
    assert garbage.startswith(base64.b64decode(letter["value_base64"]))
    large = [flag for flag in ledger.flags if flag["id"] in {event["id"] for event in frauds[:8]}]
    assert large
    assert all(flag["event"] is None and flag["event_omitted"] for flag in large)
    assert "A commit failed" not in worker.log


@pytest.mark.slow
def test_an_open_window_survives_a_change_of_client(broker, store, tmp_path):
    topic = broker.create_topic()
    with Group(broker, topic, tmp_path, {"store": store.path, "window": 30, "window_seconds": 600}) as group:
        for turn, client in enumerate(["confluent", "kafka-python", "confluent"]):
            broker.produce(topic, events(10, 10_000 + 10 * turn))
            worker = group.add(client=client)
            broker.read(f"{topic}.scores", 10 * (turn + 1))
            group.remove(worker).terminate()

    ledger = Ledger.read(broker, topic)
    assert ledger.violations() == {}
    assert [window["size"] for window in ledger.windows] == [30]


def test_a_wrong_topic_ends_the_command_with_one_message(broker, store, tmp_path):
    settings = {"store": store.path, "bootstrap": broker.bootstrap, "topic": "no-such-topic"}
    with Worker(tmp_path / "worker.log", settings) as worker:
        assert worker.process.wait(120) == 2

    [message] = worker.log.splitlines()
    assert f"The topic no-such-topic does not exist at {broker.bootstrap}." in message


@pytest.mark.slow
def test_a_long_refit_disturbs_nobody_and_outlives_its_worker(own_broker, store, tmp_path, client):
    """The refit lasts as long as this test holds the store's lock."""
    cluster, poll_interval = own_broker.cluster, 6
    topic = cluster.create_topic(4)
    settings = {"store": store.path, "client": client, "window": 100, "window_seconds": 600, "refit_after": 20}
    settings |= {"kafka__session_timeout": poll_interval, "kafka__max_poll_interval": poll_interval}

    def screen(count):
        before = len(cluster.read(topic))
        cluster.produce(topic, events(count, 10_000 + before))
        cluster.read(f"{topic}.scores", before + count)

    def refitting():
        return [worker for worker in group.workers if "A refit has begun" in worker.log]

    def rebalances():
        return own_broker.log.read_text().count(f"Preparing to rebalance group {topic} ")

    with Group(cluster, topic, tmp_path, settings) as group:
        group.add()
        group.add()
        group.settle()
        with store.making():
            cluster.produce(f"{topic}.labels", fraud_labels(20))
            group.until(refitting, "a refit began")
            before = rebalances()
            screen(400)
            time.sleep(poll_interval + 1)
            screen(200)
            assert rebalances() == before > 0
            [leader] = refitting()

            group.remove(leader).kill()
            group.add()
            group.until(refitting, "another worker took over the refit")
            group.settle()
        group.until(
            lambda: all("Version 2 judges" in worker.log for worker in group.workers), "all had the new version"
        )
        screen(600)

    ledger = Ledger.read(cluster, topic)
    assert ledger.violations() == {}
    # Each partition's second window was half full when version 2 came.
    models = {window["window"]: window["model"] for window in ledger.windows}
    assert models == {f"{number}-{first}": 1 + first // 200 for number in range(4) for first in (0, 100, 200)}
    assert store.numbers() == [1, 2]

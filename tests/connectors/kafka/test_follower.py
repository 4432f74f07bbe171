"""Following a group without joining it, on a real broker."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from stream_icp.errors import InputError, StreamICPError
from stream_icp.streaming.connector import Checkpoint
from stream_icp.streaming.follower import open_follower
from tests.connectors.kafka.driver import PATIENCE, send_in_transaction
from tests.connectors.kafka.secured import PASSWORD
from tests.connectors.kafka.test_rotation import ROTATED, set_password
from tests.connectors.kafka.test_security import login

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


class Reading:
    """What a follower of one partition has given."""

    def __init__(self, follower):
        self.follower, self.profiles, self.checkpoint, self.offsets = follower, {}, None, []
        self.later = []
        follower.keep_profiles()

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline
            polled = self.follower.poll(1000, 0.05)
            for _, keys, values in polled.profiles:
                if self.checkpoint:
                    self.later += values
                else:
                    self.profiles.update(zip(keys, values, strict=True))
            self.checkpoint = polled.assigned.get(0, self.checkpoint)
            self.offsets += [offset for batch in polled.events for offset in batch.offsets]
        return self

    def complete(self):
        asked = time.monotonic()
        return self.until(lambda: (self.follower.complete_at or 0) > asked)

    def for_seconds(self, seconds):
        end = time.monotonic() + seconds
        return self.until(lambda: time.monotonic() > end)


@pytest.fixture
def follow(client, monkeypatch):
    monkeypatch.setattr("stream_icp_connectors.kafka.follower._CHECK_SECONDS", 0.2)
    with ExitStack() as opened:

        def start(cluster, topic, **options):
            options = {
                "bootstrap": cluster.bootstrap,
                "topic": topic,
                "client": client,
                "connect_timeout": 60,
            } | options
            return Reading(opened.enter_context(closing(open_follower(options))))

        yield start


def test_profiles_come_with_their_own_offset_while_a_worker_goes_on_committing(broker, join, follow):
    topic, stop = broker.create_topic(), threading.Event()
    broker.produce(topic, [b"{}"] * 20_000)
    worker = join(broker, topic).keeping_profiles().reading(20_000)
    worker.commit([], {0: Checkpoint(1)}, profiles={b"counted": b"1"})

    def go_on():
        offset = 1
        while offset < 20_000 and not stop.wait(0.02):
            offset += 1
            worker.commit([], {0: Checkpoint(offset)}, profiles={b"counted": b"%d" % offset})
        return offset

    with ThreadPoolExecutor(1) as pool:
        committing = pool.submit(go_on)
        try:
            readings = [follow(broker, topic).complete() for _ in range(8)]
        finally:
            stop.set()
        committing.result()
    starts = [each.checkpoint.offset for each in readings]
    assert [int(each.profiles[b"counted"]) for each in readings] == starts == sorted(set(starts))
    assert [each.offsets for each in readings] == [list(range(start, 20_000)) for start in starts]
    last = readings[-1].until(lambda: len(readings[-1].later) >= committing.result() - starts[-1])
    assert list(map(int, last.later)) == list(range(starts[-1] + 1, committing.result() + 1))
    assert len(broker.members(f"stream-icp.{topic}")) == 1


def test_it_reads_the_changelog_of_a_group_that_begins_after_it(broker, join, follow):
    broker.produce(topic := broker.create_topic(), [b"{}"])
    worker = join(broker, topic).keeping_profiles().reading(1)
    reading = follow(broker, topic).complete()
    worker.commit([], {0: Checkpoint(1)}, profiles={b"card": b"profile"})
    assert (reading.until(lambda: reading.later).later, reading.complete().offsets) == ([b"profile"], [0])


def test_it_reads_only_what_is_committed_and_is_complete_past_the_markers(broker, follow):
    topic = broker.create_topic()
    send_in_transaction(broker, topic, [b"1", b"2"]).abort_transaction(60)
    send_in_transaction(broker, topic, [b"3"]).commit_transaction(60)
    reading = follow(broker, topic)
    assert reading.until(lambda: reading.offsets).complete().offsets == [3]
    assert not broker.partitions(f"{topic}.scores") + broker.partitions(f"{topic}.profiles")


def test_a_missing_topic_lost_profiles_and_more_partitions_are_errors(broker, join, follow):
    with pytest.raises(InputError, match="does not exist"):
        follow(broker, "no-such-topic")
    broker.produce(topic := broker.create_topic(), [b"{}"])
    worker = join(broker, topic).keeping_profiles().reading(1)
    worker.commit([], {0: Checkpoint(1)}, profiles={b"card": b"profile"})
    worker.close()
    earlier = follow(broker, topic).complete()

    broker.delete_topic(f"{topic}.profiles")
    with pytest.raises(InputError, match="was deleted, and the group's profiles with it"):
        follow(broker, topic).complete()
    broker.add_partitions(topic, 2)
    with pytest.raises(StreamICPError, match="has more partitions"):
        earlier.for_seconds(PATIENCE / 2)


def test_it_grows_stale_in_an_outage_and_goes_on_with_a_new_password(own_broker, follow, tmp_path, client):
    cluster, secret = own_broker.cluster, tmp_path / "secret"
    cluster.produce(topic := cluster.create_topic(), [b"1"])
    set_password(cluster, client, PASSWORD)
    secret.write_text(PASSWORD)
    sasl = {"mechanism": "SCRAM-SHA-256", "username": client, "password_file": secret}
    reading = follow(
        cluster, topic, bootstrap=own_broker.address("SASL_PLAINTEXT"), sasl=sasl, connect_timeout=5
    ).complete()

    set_password(cluster, client, ROTATED)
    own_broker.stop()  # A login lasts as long as its connection.
    try:
        stopped = time.monotonic()
        assert reading.for_seconds(3).follower.complete_at < stopped
    finally:
        own_broker.start()
    secret.write_text(ROTATED)
    cluster.produce(topic, [b"2"])
    assert reading.complete().offsets == [0, 1]


def test_it_needs_only_to_read_two_topics_and_to_describe_the_group(own_broker, join, follow, monkeypatch):
    cluster = own_broker.cluster
    cluster.produce(topic := cluster.create_topic(), [b"1", b"2"])
    worker = join(cluster, topic).keeping_profiles().reading(2)
    worker.commit([], {0: Checkpoint(1)}, profiles={b"card": b"profile"})
    worker.close()
    rights = [
        (ResourceType.TOPIC, topic, AclOperation.READ),
        (ResourceType.TOPIC, f"{topic}.profiles", AclOperation.READ),
        (ResourceType.GROUP, f"stream-icp.{topic}", AclOperation.DESCRIBE),
    ]
    rules = [
        AclBinding(kind, name, ResourcePatternType.LITERAL, "User:analyst", "*", operation, AclPermissionType.ALLOW)
        for kind, name, operation in rights
    ]
    admin = AdminClient(cluster.config)
    for created in admin.create_acls(rules).values():  # a resource with a rule is closed to all that it does not allow
        created.result(60)
    cluster.create_topic()  # Once the broker knows a later topic, it knows the rules.

    monkeypatch.setenv("BROKER_PASSWORD", PASSWORD)
    reading = follow(cluster, topic, bootstrap=own_broker.address("SASL_PLAINTEXT"), sasl=login()).complete()
    assert (reading.profiles, reading.offsets) == ({b"card": b"profile"}, [1])

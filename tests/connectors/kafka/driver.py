"""Drives a connector as the processor would, and remembers what it was told."""

import json
import time
from collections import Counter, defaultdict
from contextlib import closing

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from stream_icp.streaming.connector import Checkpoint, Commit, Output, ProfileChanges, open_connector

PATIENCE = 90

kafka_python_is_slow = pytest.mark.parametrize(
    "client", [pytest.param("kafka-python", marks=pytest.mark.slow), "confluent"]
)
"""For tests of logic that the clients share, which need not run twice in the quick suite."""


def start_worker(cluster, topic, client, **options):
    """A worker's connector, with time limits that a busy machine does not reach."""
    patient = {"connect_timeout": 60, "transaction_timeout": 60, "session_timeout": 60}
    patient["consumer"] = {"heartbeat.interval.ms": 200}
    options = {"bootstrap": cluster.bootstrap, "topic": topic, "client": client, **patient, **options}
    return Driver(open_connector("kafka", options))


def share(first, second, partitions):
    held = [*first.checkpoints, *second.checkpoints]
    return first.checkpoints and second.checkpoints and sorted(held) == list(range(partitions))


def open_window(first, emitted):
    metadata = {"stream_icp": 1, "emitted": emitted, "size": emitted - first, "opened": 0, "model": 1, "digest": "0"}
    return Checkpoint(first, json.dumps(metadata))


def send_in_transaction(cluster, topic, values):
    producer = Producer({**cluster.config, "transactional.id": f"{topic}.upstream"})
    producer.init_transactions(60)
    producer.list_topics(topic, 60)
    producer.begin_transaction()
    for value in values:
        producer.produce(topic, value, value, 0)
    producer.flush(60)
    return producer


def stored_checkpoint(cluster, topic):
    with closing(Consumer({**cluster.config, "group.id": f"stream-icp.{topic}"})) as consumer:
        [found] = consumer.committed([TopicPartition(topic, 0)], 60)
    return Checkpoint(found.offset, found.metadata)


class Driver:
    def __init__(self, connector):
        self.connector = connector
        self.checkpoints = {}
        self.events = defaultdict(list)
        self.labels = []
        self.batches = []
        self.assignments = []
        self.profiles = {}
        self.skipped = Counter()
        self.restarts = []

    @property
    def values(self):
        return [value for partition in sorted(self.events) for _, value in self.events[partition]]

    def poll(self, max_messages=1000):
        polled = self.connector.poll(max_messages, 0.1)
        for partition in polled.revoked:
            self.checkpoints.pop(partition, None)
            self.events.pop(partition, None)
            self.profiles.pop(partition, None)
        for partition in polled.restoring:
            self.profiles[partition] = {}
        for partition, keys, values in polled.profiles:
            assert partition not in self.checkpoints, "a profile came after its partition was assigned"
            self.profiles[partition].update(zip(keys, values, strict=True))
        self.skipped.update(polled.skipped)
        self.restarts += polled.restarted.items()
        assert polled.restarted.keys() <= polled.assigned.keys()
        for partition, checkpoint in polled.assigned.items():
            self.checkpoints[partition] = checkpoint
            self.events.pop(partition, None)
            self.assignments.append(partition)
        assert sum(len(batch.values) for batch in polled.events + polled.labels) <= max_messages
        assert len({batch.partition for batch in polled.events}) == len(polled.events)
        for batch in polled.events:
            assert batch.partition in self.checkpoints, "a message came before its partition was assigned"
            self.events[batch.partition] += zip(batch.offsets, batch.values, strict=True)
        self.labels += [value for batch in polled.labels for value in batch.values]
        self.batches += polled.events
        return polled

    def until(self, condition, *others):
        """Poll this worker, and any others, until `condition()` holds."""
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, f"gave up waiting; this worker holds {sorted(self.checkpoints)}"
            for driver in (self, *others):
                driver.poll()
        return self

    def holding(self, partitions):
        return self.until(lambda: len(self.checkpoints) == partitions)

    def reading(self, messages):
        return self.until(lambda: len(self.values) >= messages)

    def reassigned(self, partitions):
        """Poll until that many partitions have been assigned anew."""
        before = len(self.assignments)
        return self.until(lambda: len(set(self.assignments[before:])) == partitions)

    def keeping_profiles(self):
        self.connector.keep_profiles()
        return self

    def status(self):
        return self.connector.status()

    def commit(self, scores, checkpoints, labels=None, profiles=None):
        """Scores and profiles are those of partition 0."""
        changes = [ProfileChanges(0, list(profiles), list(profiles.values()))] if profiles else []
        self.connector.commit(Commit([(Output.SCORES, 0, scores)], checkpoints, labels or {}, changes))

    def close_window(self, checkpoints):
        records = [(output, number, [b"{}"]) for number in checkpoints for output in (Output.SCORES, Output.WINDOWS)]
        self.connector.commit(Commit(records, checkpoints))

    def close(self):
        self.connector.close()

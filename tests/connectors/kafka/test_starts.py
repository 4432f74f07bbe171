"""Where a group starts when it has no offsets."""

import logging
import time
from datetime import UTC, datetime

import pytest

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Checkpoint
from tests.connectors.kafka.driver import share

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


def test_latest_is_chosen_once_and_never_for_a_partition_added_later(broker, join, caplog):
    caplog.set_level(logging.INFO)
    topic = broker.create_topic(2)
    broker.produce(topic, [b"old"] * 4)
    join(broker, topic, start="latest").holding(2).close()
    assert f"{topic}:1 starts at offset 2" in caplog.text
    broker.add_partitions(topic, 3)
    broker.produce(topic, [b"new"] * 3)

    second = join(broker, topic, start="latest", ran_before=lambda _: True).reading(3)

    assert second.events == {0: [(2, b"new")], 1: [(2, b"new")], 2: [(0, b"new")]}
    assert second.restarts == []


def test_a_start_at_a_time(broker, join):
    topic = broker.create_topic(2)
    broker.produce(topic, [b"old"] * 4)
    time.sleep(0.01)
    moment = datetime.now(UTC).isoformat()
    time.sleep(0.01)
    broker.produce(topic, [b"new"], partition=1)

    worker = join(broker, topic, start=moment).holding(2).reading(1)

    assert worker.events == {1: [(2, b"new")]}
    assert worker.status().progress[0].position == 2


def test_a_group_that_lost_its_offsets_starts_over_only_when_asked(broker, join, caplog):
    topic = broker.create_topic()
    broker.produce(topic, range(3))
    first = join(broker, topic).reading(3)
    first.close_window({0: Checkpoint(3)})
    first.close()
    broker.delete_group(f"stream-icp.{topic}")

    refused = join(broker, topic)
    with pytest.raises(InputError, match=r"has run before, but has no offsets.*--start"):
        refused.holding(1)
    refused.close()

    asked = join(broker, topic, start="earliest").reading(3)
    assert [number for number, word in asked.restarts if word] == [0]
    assert "--output-prefix" not in caplog.text
    assert join(broker, topic, group=f"{topic}-new").reading(3).restarts == []
    assert f"{topic}.scores already holds records" in caplog.text


def test_the_store_can_tell_of_an_earlier_run(broker, join):
    topic = broker.create_topic()

    with pytest.raises(InputError, match="--start"):
        join(broker, topic, group=topic, ran_before=f"{topic}/{topic}".__eq__).holding(1)


def test_the_workers_of_a_first_deployment_all_start_where_asked(broker, join):
    topic = broker.create_topic(4)
    broker.produce(topic, [b"old"] * 4)
    workers = []
    options = {"start": "latest", "ran_before": lambda _: any(worker.assignments for worker in workers)}
    workers += [join(broker, topic, **options), join(broker, topic, **options)]
    first, second = workers

    first.until(lambda: share(first, second, 4), second)
    broker.produce(topic, [b"new"] * 4)
    first.until(lambda: len(first.values + second.values) >= 4, second)

    assert first.values + second.values == [b"new"] * 4
    assert first.restarts == second.restarts == []

"""Create topics, send messages and read what is committed, independently of the connector under test."""

import json
import time
import uuid
from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any, Self

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    ConsumerGroupState,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewPartitions, NewTopic

from devtools.worker import wait_until

_PATIENCE = 120.0
_RECORDS_PER_FLUSH = 100_000


class Cluster:
    """A plaintext Kafka cluster, as the systems upstream and downstream of stream-icp see it."""

    def __init__(self, bootstrap: str) -> None:
        self.bootstrap = bootstrap
        self.config: dict[str, Any] = {
            "bootstrap.servers": bootstrap,
            "allow.auto.create.topics": False,
            "reconnect.backoff.max.ms": 500,
            "log_level": 0,
        }

    def create_topic(
        self, partitions: int = 1, name: str | None = None, config: Mapping[str, str] | None = None
    ) -> str:
        """Create a topic, with a fresh name unless one is given, and return the name."""
        name = name or f"test-{uuid.uuid4().hex[:12]}"
        admin = AdminClient(self.config)
        error = admin.create_topics([NewTopic(name, partitions, config=dict(config or {}))])[name].exception(_PATIENCE)
        if error and "TOPIC_ALREADY_EXISTS" not in str(error):  # a busy broker can get the request twice
            raise error
        self.wait_for_topic(name)
        return name

    def delete_topic(self, topic: str) -> None:
        admin = AdminClient(self.config)
        admin.delete_topics([topic])[topic].result(_PATIENCE)
        wait_until(lambda: not self.partitions(topic), f"{topic} was gone")

    def add_partitions(self, topic: str, total: int) -> None:
        admin = AdminClient(self.config)
        admin.create_partitions([NewPartitions(topic, total)])[topic].result(_PATIENCE)
        wait_until(lambda: self.partitions(topic) == total, f"{topic} had {total} partitions")

    def delete_records(self, topic: str, partition: int, before: int) -> None:
        """Do what retention does."""
        admin = AdminClient(self.config)
        for deleted in admin.delete_records([TopicPartition(topic, partition, before)]).values():
            deleted.result(_PATIENCE)

    def delete_group(self, group: str) -> None:
        """Do what the expiry of a stopped group's offsets does."""
        admin = AdminClient(self.config)
        wait_until(lambda: not admin.delete_consumer_groups([group])[group].exception(), f"{group} was deleted")

    def partitions(self, topic: str) -> int:
        """The number of partitions; 0 when the topic does not exist."""
        admin = AdminClient(self.config)
        return len(admin.list_topics(topic, timeout=_PATIENCE).topics[topic].partitions)

    def wait_for_topic(self, topic: str) -> int:
        """Wait until the topic exists, and return its number of partitions."""
        deadline = time.monotonic() + _PATIENCE
        while not (count := self.partitions(topic)):
            if time.monotonic() > deadline:
                raise TimeoutError(f"The topic {topic} did not appear.")
            time.sleep(0.1)
        return count

    def members(self, group: str) -> dict[str, set[tuple[str, int]]]:
        """The partitions of each member, by client id. Empty while the group rebalances or cannot be asked."""
        admin = AdminClient(self.config)
        try:
            found = admin.describe_consumer_groups([group], request_timeout=5)[group].result()
        except KafkaException:
            return {}
        if found.state != ConsumerGroupState.STABLE:
            return {}
        return {
            member.client_id: {(each.topic, each.partition) for each in member.assignment.topic_partitions}
            for member in found.members
        }

    def produce(
        self,
        topic: str,
        values: Iterable[Any],
        partition: int | None = None,
        config: Mapping[str, Any] | None = None,
        keys: Iterable[bytes | None] | None = None,
        headers: Iterable[Any] | None = None,
    ) -> None:
        """Send bytes and `None` as they are and anything else as JSON, to one partition, by key, or to each in turn."""
        errors: list[KafkaError] = []
        count = self.wait_for_topic(topic)
        producer = Producer(
            {
                **self.config,
                "enable.idempotence": True,
                "enable.sparse.connections": False,  # or its id comes half a second late
                "message.max.bytes": 64 << 20,
                "batch.size": 256 << 10,
                "queue.buffering.max.messages": 0,
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: errors.append(error),
                **(config or {}),
            }
        )
        producer.list_topics(topic, timeout=_PATIENCE)
        messages = zip(values, keys or repeat(None), headers or repeat(None), strict=False)
        for index, (value, key, pairs) in enumerate(messages):
            data = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
            chosen = partition if partition is not None else index % count if key is None else -1
            producer.produce(topic, data, key, chosen, headers=pairs)
            if index % _RECORDS_PER_FLUSH == _RECORDS_PER_FLUSH - 1:
                producer.flush(_PATIENCE)
        if producer.flush(_PATIENCE) or errors:
            raise RuntimeError(f"Not every message reached {topic}: {errors[:1]}")

    def tail(self, topic: str) -> "Tail":
        """A read_committed reader from the start of the topic."""
        return Tail(self.config, topic, self.wait_for_topic(topic))

    def read(self, topic: str, at_least: int = 0, timeout: float = _PATIENCE) -> list[Message]:
        """Every committed message, once there are `at_least` that many."""
        with self.tail(topic) as tail:
            deadline = time.monotonic() + timeout
            messages = tail.poll()
            while len(messages) < at_least or not tail.at_end:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"{topic} has {len(messages)} committed messages; expected {at_least}.")
                messages += tail.poll()
            return messages

    def read_json(self, topic: str, at_least: int = 0, timeout: float = _PATIENCE) -> list[Any]:
        """Like `read`, with each value parsed."""
        return [json.loads(message.value() or b"null") for message in self.read(topic, at_least, timeout)]


class Tail:
    """Follows every partition of a topic."""

    def __init__(self, config: Mapping[str, Any], topic: str, partitions: int) -> None:
        self._consumer = Consumer(
            {
                **config,
                "group.id": "tail",
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "enable.partition.eof": True,
                "fetch.wait.max.ms": 50,
                "fetch.queue.backoff.ms": 10,
                "fetch.error.backoff.ms": 50,
            }
        )
        self._consumer.list_topics(topic, _PATIENCE)
        self._consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in range(partitions)])
        self._behind: set[int | None] = set(range(partitions))

    @property
    def at_end(self) -> bool:
        """Whether the last news of each partition is that it had no more to read."""
        return not self._behind

    def poll(self, timeout: float = 0.05) -> list[Message]:
        """The messages that arrive within `timeout` seconds."""
        messages = []
        for message in self._consumer.consume(50_000, timeout):
            if (error := message.error()) is None:
                messages.append(message)
                self._behind.add(message.partition())
            elif error.code() == KafkaError._PARTITION_EOF:
                self._behind.discard(message.partition())
            elif error.fatal():
                raise KafkaException(error)
        return messages

    def close(self) -> None:
        self._consumer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

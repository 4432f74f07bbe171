"""A group member with confluent-kafka."""

import threading
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from confluent_kafka import Consumer, TopicPartition

from stream_icp.streaming.connector import Checkpoint
from stream_icp_connectors.kafka.client import Fetched, Key
from stream_icp_connectors.kafka.confluent.errors import ConfluentErrors
from stream_icp_connectors.kafka.confluent.scanner import ConfluentScanner


def to_offsets(checkpoints: Mapping[Key, Checkpoint]) -> list[TopicPartition]:
    return [TopicPartition(*key, point.offset, point.metadata) for key, point in checkpoints.items()]


def from_offsets(found: list[TopicPartition]) -> dict[Key, Checkpoint]:
    return {(p.topic, p.partition): Checkpoint(p.offset, p.metadata or "") for p in found if p.offset >= 0}


class ConfluentReader(ConfluentScanner):
    def __init__(self, config: dict[str, Any], topics: Sequence[str], errors: ConfluentErrors) -> None:
        super().__init__(config, errors)
        self.membership: object | None = None
        self._fetched = Fetched()
        self._committing = threading.Lock()
        self._unsubscribed = list(topics)
        self._closing = False

    def poll(self, max_messages: int, timeout: float) -> Fetched:
        fetched = self._fetched = Fetched()
        if self._unsubscribed:
            # Subscribing joins the group at once, which would take partitions from others while the model loads.
            with self._errors.converted():
                self._consumer.subscribe(self._unsubscribed, self._on_assign, self._on_revoke, self._on_lost)
            self._unsubscribed = []
        fetched.batches = self.read(max_messages, timeout)
        return fetched

    def committed(self, keys: Collection[Key], timeout: float) -> dict[Key, Checkpoint]:
        with self._errors.converted():
            found = self._consumer.committed([TopicPartition(*key) for key in keys], timeout)
        self._require_success(found)
        return from_offsets(found)

    def pause(self, keys: Collection[Key]) -> None:
        with self._errors.converted():
            self._consumer.pause([TopicPartition(*key) for key in keys])

    def resume_at(self, key: Key, offset: int) -> None:
        self._ends.pop(key, None)
        with self._errors.converted():
            self._consumer.resume([TopicPartition(*key)])
            self._consumer.seek(TopicPartition(*key, offset))

    def commit(self, checkpoints: Mapping[Key, Checkpoint]) -> None:
        with self._committing, self._errors.converted():
            self._require_success(self._consumer.commit(offsets=to_offsets(checkpoints), asynchronous=False))

    def close(self) -> None:
        self._closing = True
        with self._committing:
            super().close()

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        """Partitions wait at offset 0 for `resume_at`.

        Without an offset the library looks one up, and if that fails, as when the group's coordinator moves, it never
        starts the partition, nor finishes its next rebalance.
        """
        if self._closing:  # closing serves a pending rebalance, and the library may by then refuse these calls
            return
        consumer.incremental_assign([TopicPartition(p.topic, p.partition, 0) for p in partitions])
        consumer.pause(partitions)
        self._fetched.gained.update((p.topic, p.partition) for p in partitions)
        self._note_membership()

    def _on_revoke(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self._fetched.lose([(p.topic, p.partition) for p in partitions])
        self._note_membership()

    def _on_lost(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self._fetched.lose([(p.topic, p.partition) for p in partitions])
        self.membership = None

    def _note_membership(self) -> None:
        """Taken at any other time, it could name a generation whose assignment this worker has not yet seen."""
        if self._closing:
            return
        metadata = self._consumer.consumer_group_metadata()
        self.membership = metadata if self._consumer.memberid() else None

    def _require_success(self, partitions: list[TopicPartition]) -> None:
        for partition in partitions:
            if partition.error is not None:
                raise self._errors.convert(partition.error)

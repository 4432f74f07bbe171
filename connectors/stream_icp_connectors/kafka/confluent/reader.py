"""A group member with confluent-kafka."""

import threading
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Any, cast

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from stream_icp.errors import StreamICPError
from stream_icp.streaming.connector import Batch, Checkpoint
from stream_icp_connectors.kafka.client import Fetched, Key, RefusedError
from stream_icp_connectors.kafka.confluent.errors import ConfluentErrors

_UNREADABLE = (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED)


def to_offsets(checkpoints: Mapping[Key, Checkpoint]) -> list[TopicPartition]:
    return [TopicPartition(*key, point.offset, point.metadata) for key, point in checkpoints.items()]


class ConfluentReader:
    def __init__(self, config: dict[str, Any], topics: Sequence[str], errors: ConfluentErrors) -> None:
        self.membership: object | None = None
        self._errors = errors
        self._fetched = Fetched()
        self._committing = threading.Lock()
        self._unsubscribed = list(topics)
        with errors.converted():
            self._consumer = Consumer(config)

    def poll(self, max_messages: int, timeout: float) -> Fetched:
        fetched = self._fetched = Fetched()
        with self._errors.converted():
            if self._unsubscribed:
                # Subscribing joins the group at once, which would take partitions from others while the model loads.
                self._consumer.subscribe(self._unsubscribed, self._on_assign, self._on_revoke, self._on_lost)
                self._unsubscribed = []
            # consume() with a timeout waits for a full batch, so wait for one message and take the rest at once.
            first = self._consumer.poll(timeout)
            messages = [] if first is None else [first]
            if messages and max_messages > 1:
                messages += self._consumer.consume(max_messages - 1, 0)
        if errors := list(filter(None, map(Message.error, messages))):
            self._check(errors)
            messages = [message for message in messages if message.error() is None]
        fetched.batches = _batches(messages)
        return fetched

    def committed(self, keys: Collection[Key], timeout: float) -> dict[Key, Checkpoint]:
        with self._errors.converted():
            found = self._consumer.committed([TopicPartition(*key) for key in keys], timeout)
        self._require_success(found)
        return {(p.topic, p.partition): Checkpoint(p.offset, p.metadata or "") for p in found if p.offset >= 0}

    def seek(self, key: Key, offset: int) -> None:
        with self._errors.converted():
            self._consumer.seek(TopicPartition(*key, offset))

    def position(self, key: Key) -> int | None:
        offset = self._consumer.position([TopicPartition(*key)])[0].offset
        return offset if offset >= 0 else None

    def commit(self, checkpoints: Mapping[Key, Checkpoint]) -> None:
        with self._committing, self._errors.converted():
            self._require_success(self._consumer.commit(offsets=to_offsets(checkpoints), asynchronous=False))

    def close(self) -> None:
        with self._committing, self._errors.converted():
            self._consumer.close()

    def _on_assign(self, _: Consumer, partitions: list[TopicPartition]) -> None:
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
        metadata = self._consumer.consumer_group_metadata()
        self.membership = metadata if self._consumer.memberid() else None

    def _check(self, errors: list[KafkaError]) -> None:
        """Raise those errors from which the library does not recover by itself."""
        for error in errors:
            converted = self._errors.convert(error)
            if isinstance(converted, RefusedError):
                raise converted
            if error.fatal() or error.code() in _UNREADABLE:
                raise StreamICPError(f"Cannot read from Kafka: {converted}.")

    def _require_success(self, partitions: list[TopicPartition]) -> None:
        for partition in partitions:
            if partition.error is not None:
                raise self._errors.convert(partition.error)


def _batches(messages: list[Message]) -> list[Batch]:
    """Messages come in long runs of one partition, so `map` does the work for each message, without Python code."""
    offsets = cast(list[int], list(map(Message.offset, messages)))
    values = list(map(Message.value, messages))
    keys = zip(map(Message.topic, messages), map(Message.partition, messages), strict=True)
    batches: dict[Key, Batch] = {}
    start = 0
    for found, run in groupby(keys):
        key, stop = cast(Key, found), start + len(list(run))
        if key not in batches:
            sent = messages[start].timestamp()[1]
            batches[key] = Batch(*key, [], [], sent_at=sent / 1000 if sent > 0 else None)
        batches[key].offsets += offsets[start:stop]
        batches[key].values += values[start:stop]
        start = stop
    return list(batches.values())

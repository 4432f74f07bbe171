"""Fetching with confluent-kafka."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any, cast

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from stream_icp.errors import StreamICPError
from stream_icp.streaming.connector import Batch
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Key, RefusedError
from stream_icp_connectors.kafka.confluent.errors import ConfluentErrors
from stream_icp_connectors.kafka.headers import trace_headers

_UNREADABLE = (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED)


class ConfluentScanner:
    def __init__(self, config: dict[str, Any], errors: ConfluentErrors) -> None:
        self._errors = errors
        self._ends: dict[Key, int] = {}
        with errors.converted():
            self._consumer = Consumer(config)

    def assign(self, offsets: Mapping[Key, int]) -> None:
        self._ends.clear()
        with self._errors.converted():
            for topic in {topic for topic, _ in offsets}:
                # The library would look a new topic up only after as much as a second.
                self._consumer.list_topics(topic, LOOKUP_SECONDS)
            self._consumer.assign([TopicPartition(*key, offset) for key, offset in offsets.items()])

    def read(self, max_messages: int, timeout: float) -> list[Batch]:
        return _batches(self._messages(max_messages, timeout))

    def header_values(self, name: str, timeout: float) -> list[bytes]:
        headers = (_headers(message) or () for message in self._messages(10_000, timeout))
        return [value for pairs in headers for found, value in pairs if found == name and value]

    def position(self, key: Key) -> int | None:
        """The library's own position stops before offsets that were compacted away, or deleted."""
        known = max(self._consumer.position([TopicPartition(*key)])[0].offset, self._ends.get(key, -1))
        return known if known >= 0 else None

    def close(self) -> None:
        with self._errors.converted():
            self._consumer.close()

    def _messages(self, max_messages: int, timeout: float) -> list[Message]:
        with self._errors.converted():
            # consume() with a timeout waits for a full batch, so wait for one message and take the rest at once.
            first = self._consumer.poll(timeout)
            messages = [] if first is None else [first]
            if messages and max_messages > 1:
                messages += self._consumer.consume(max_messages - 1, 0)
        if not any(map(Message.error, messages)):
            return messages
        return [message for message in messages if (error := message.error()) is None or self._note(message, error)]

    def _note(self, message: Message, error: KafkaError) -> bool:
        """Raise those errors from which the library does not recover by itself."""
        if error.code() == KafkaError._PARTITION_EOF:
            self._ends[cast(Key, (message.topic(), message.partition()))] = cast(int, message.offset())
            return False
        converted = self._errors.convert(error)
        if isinstance(converted, RefusedError):
            raise converted
        if error.fatal() or error.code() in _UNREADABLE:
            raise StreamICPError(f"Cannot read from Kafka: {converted}.")
        return False


def _headers(message: Message) -> Any:
    """A header whose name is not UTF-8 costs its message the others."""
    try:
        return message.headers()
    except (UnicodeError, SystemError):
        return None


def _batches(messages: list[Message]) -> list[Batch]:
    """Messages come in long runs of one partition, so `map` does the work for each message, without Python code."""
    runs: dict[Any, list[Message]] = {}
    for topic, of_topic in groupby(messages, Message.topic):
        for number, run in groupby(of_topic, Message.partition):
            runs.setdefault((topic, number), []).extend(run)
    return [_batch(key, run) for key, run in runs.items()]


def _batch(key: Key, messages: list[Message]) -> Batch:
    headers: list[Any]
    try:
        headers = list(map(Message.headers, messages))
    except (UnicodeError, SystemError):
        headers = list(map(_headers, messages))
    sent, keys = messages[0].timestamp()[1], list(map(Message.key, messages))
    return Batch(
        *key,
        offsets=cast(list[int], list(map(Message.offset, messages))),
        values=list(map(Message.value, messages)),
        sent_at=sent / 1000 if sent > 0 else None,
        keys=keys if keys.count(None) < len(keys) else None,
        headers=trace_headers(headers),
    )

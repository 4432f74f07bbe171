"""Fetching with kafka-python."""

import contextlib
import logging
import time
from collections.abc import Mapping
from typing import Any

from kafka import KafkaConsumer, TopicPartition, errors

from stream_icp.errors import StreamICPError
from stream_icp.streaming.connector import Batch
from stream_icp_connectors.kafka.client import ClientError, Key, RefusedError
from stream_icp_connectors.kafka.headers import trace_headers
from stream_icp_connectors.kafka.python.errors import PythonErrors

logger = logging.getLogger(__name__)

_UNREADABLE = (errors.CorruptRecordError, errors.UnsupportedCodecError)


class PythonScanner:
    def __init__(self, config: dict[str, Any], errors: PythonErrors) -> None:
        self._errors = errors
        self._consumer = errors.connect(KafkaConsumer, config)

    def assign(self, offsets: Mapping[Key, int]) -> None:
        with self._errors.converted():
            self._consumer.assign([TopicPartition(*key) for key in offsets])
            for key, offset in offsets.items():
                self._consumer.seek(TopicPartition(*key), offset)

    def read(self, max_messages: int, timeout: float) -> list[Batch]:
        return [_batch(*each) for each in self._records(max_messages, timeout).items()]

    def header_values(self, name: str, timeout: float) -> list[bytes]:
        headers = (record.headers for records in self._records(10_000, timeout).values() for record in records)
        return [value for pairs in headers for found, value in pairs if found == name and value]

    def position(self, key: Key) -> int | None:
        with contextlib.suppress(errors.KafkaError):
            position: int | None = self._consumer.position(TopicPartition(*key), timeout_ms=0)
            return position
        return None

    def close(self) -> None:
        with self._errors.converted():
            self._consumer.close(autocommit=False, timeout_ms=2000)

    def _records(self, max_messages: int, timeout: float) -> Any:
        try:
            with self._errors.converted():
                try:
                    return self._consumer.poll(timeout * 1000, max_messages)
                except _UNREADABLE as error:
                    raise StreamICPError(f"Cannot read from Kafka: {error}.") from None
        except RefusedError:
            raise
        except ClientError as error:
            logger.debug("A poll failed: %s.", error)
            time.sleep(timeout)
            return {}


def _batch(partition: Any, records: list[Any]) -> Batch:
    sent, keys = records[0].timestamp or 0, [record.key for record in records]
    return Batch(
        partition.topic,
        partition.partition,
        offsets=[record.offset for record in records],
        values=[record.value for record in records],
        sent_at=sent / 1000 if sent > 0 else None,
        keys=keys if keys.count(None) < len(keys) else None,
        headers=trace_headers([record.headers for record in records]),
    )

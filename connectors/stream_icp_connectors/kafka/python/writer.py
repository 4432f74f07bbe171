"""A producer with kafka-python."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from itertools import repeat
from typing import Any

from kafka import KafkaProducer, errors

from stream_icp.streaming.connector import Checkpoint
from stream_icp_connectors.kafka.client import ClientError, Key, Records
from stream_icp_connectors.kafka.python.errors import PythonErrors
from stream_icp_connectors.kafka.python.reader import to_offsets


class PythonWriter:
    def __init__(self, config: dict[str, Any], topics: Collection[str], errors: PythonErrors) -> None:
        self._errors = errors
        self._timeout = config["delivery_timeout_ms"] / 1000
        self._sent: list[Any] = []
        self._producer = errors.connect(KafkaProducer, config)
        # When the library splits a batch that is too large, its records fail without saying why.
        self._producer._sender._can_split = lambda *_: False
        try:
            with errors.converted():
                if "transactional_id" in config:
                    self._producer.init_transactions()
                for topic in topics:
                    self._producer.partitions_for(topic)
        except ClientError:
            self.close()
            raise

    def begin(self) -> None:
        with self._errors.converted():
            self._producer.begin_transaction()

    def send(self, records: Sequence[Records]) -> None:
        send = self._producer.send
        with self._errors.converted():
            self._sent = [
                send(topic, value, key, list(pairs), number)
                for (topic, number), values, keys, headers in records
                for value, key, pairs in zip(values, keys or repeat(None), headers or repeat(()), strict=False)
            ]

    def send_checkpoints(self, checkpoints: Mapping[Key, Checkpoint], membership: object) -> None:
        with self._errors.converted():
            self._producer.send_offsets_to_transaction(to_offsets(checkpoints), membership)

    def flush(self) -> None:
        """The library's flush and commit can both succeed after a record has failed, so ask about each record."""
        sent, self._sent = self._sent, []
        with self._errors.converted():
            self._producer.flush(self._timeout)
            for record in sent:
                if not record.succeeded():
                    record.get(self._timeout)

    def commit(self) -> None:
        with self._errors.converted():
            self._producer.commit_transaction()

    def close(self) -> None:
        """The library's close() flushes first, and leaves its thread running when that times out."""
        self._producer._sender.force_close()
        with contextlib.suppress(errors.KafkaError):
            self._producer.close(timeout=1)

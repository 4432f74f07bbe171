"""A producer with confluent-kafka."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import repeat
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from stream_icp.streaming.connector import Checkpoint
from stream_icp_connectors.kafka.client import ClientError, Key, Records
from stream_icp_connectors.kafka.confluent.errors import ConfluentErrors
from stream_icp_connectors.kafka.confluent.reader import to_offsets


class ConfluentWriter:
    def __init__(
        self,
        config: dict[str, Any],
        topics: Collection[str],
        errors: ConfluentErrors,
        connect_timeout: float,
        timeout: float,
    ) -> None:
        self._errors = errors
        self._timeout = timeout
        failures: list[KafkaError] = []
        self._failures = failures
        if "transactional.id" not in config:
            # A failed record fails its transaction; without one, only this callback tells.
            config = config | {"on_delivery": lambda error, _: failures.append(error)}
        with errors.converted():
            self._producer = Producer(config | {"delivery.report.only.error": True})
            if "transactional.id" in config:
                self._producer.init_transactions(connect_timeout)
            for topic in topics:
                # The first record for a topic that the producer has not met would wait up to a second.
                self._producer.list_topics(topic, connect_timeout)

    def begin(self) -> None:
        with self._errors.converted():
            self._producer.begin_transaction()

    def send(self, records: Sequence[Records]) -> None:
        produce: Any = self._producer.produce
        with self._errors.converted():
            for (topic, number), values, keys, headers in records:
                for value, key, pairs in zip(values, keys or repeat(None), headers or repeat(None), strict=False):
                    try:
                        if pairs:
                            produce(topic, value, key, number, headers=pairs)
                        else:
                            produce(topic, value, key, number)
                    except BufferError:
                        self.flush()
                        produce(topic, value, key, number, headers=pairs or None)

    def send_checkpoints(self, checkpoints: Mapping[Key, Checkpoint], membership: object) -> None:
        send = partial(self._producer.send_offsets_to_transaction, to_offsets(checkpoints), membership, self._timeout)
        with self._errors.converted():
            try:
                send()
            except KafkaException as error:
                if error.args[0].code() == KafkaError._STATE:
                    # A record failed the transaction during the call. Only the next call says why.
                    send()
                raise

    def flush(self) -> None:
        with self._errors.converted():
            unsent = self._producer.flush(self._timeout)
        if self._failures:
            raise self._errors.convert(self._failures[0])
        if unsent:
            raise ClientError("the brokers did not acknowledge every record")

    def commit(self) -> None:
        with self._errors.converted():
            self._producer.commit_transaction(self._timeout)

    def close(self) -> None:
        """The library releases a producer with its last reference, which a call in progress may still hold."""
        with self._errors.converted():
            self._producer.purge(blocking=False)

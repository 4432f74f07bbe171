"""Topic administration with confluent-kafka."""

import contextlib
import threading
import time
from collections.abc import Collection, Mapping
from concurrent.futures import Future, wait
from typing import Any

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from stream_icp.streaming.connector import Checkpoint
from stream_icp_connectors.kafka.client import (
    HANDSHAKE_FAILED,
    LOGIN_REFUSED,
    LOOKUP_SECONDS,
    NO_BROKER,
    Bounds,
    ClientError,
    Key,
    Layout,
    RefusedError,
)
from stream_icp_connectors.kafka.confluent.errors import ConfluentErrors
from stream_icp_connectors.kafka.confluent.reader import from_offsets

_NUDGE_SECONDS = 0.25
_ONLOOKER = {"enable.auto.commit": False, "isolation.level": "read_uncommitted"}
"""For a consumer that never joins its group, and does not wait for open transactions to tell its offsets."""
_HIDDEN = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.UNKNOWN_TOPIC_OR_PART)


class ConfluentAdmin:
    def __init__(self, config: dict[str, Any], errors: ConfluentErrors, timeout: float, topic: str) -> None:
        self._config, self._topic = config, topic
        self._onlooker: Consumer | None = None
        self._onlooker_lock = threading.Lock()
        self._errors = errors
        self._timeout = timeout
        with errors.converted():
            self._client = AdminClient(config)
        self._await_connection()

    def layouts(self, topics: Collection[str], timeout: float | None = None) -> dict[str, Layout]:
        futures = self._client.describe_topics(TopicCollection(list(topics)), request_timeout=timeout or self._timeout)
        self._await_controller(futures.values())
        layouts = {}
        for name, future in futures.items():
            with self._errors.converted():
                if _code(future.exception()) != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    topic = future.result()
                    layouts[name] = Layout(
                        len(topic.partitions), len(topic.partitions[0].replicas), _id(topic.topic_id)
                    )
        return layouts

    def create(self, name: str, layout: Layout, config: Mapping[str, str]) -> None:
        wanted = NewTopic(name, layout.partitions, layout.replicas, config=dict(config))
        future = self._client.create_topics([wanted], request_timeout=self._timeout)[name]
        self._await_controller([future])
        with self._errors.converted():
            if _code(future.exception()) != KafkaError.TOPIC_ALREADY_EXISTS:
                future.result()

    def configs(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        resources = [ConfigResource(ResourceType.TOPIC, name) for name in topics]
        futures = self._client.describe_configs(resources, request_timeout=self._timeout)
        self._await_controller(futures.values())
        configs = {}
        for resource, future in futures.items():
            with self._errors.converted():
                if _code(future.exception()) not in _HIDDEN:
                    configs[resource.name] = {name: entry.value for name, entry in future.result().items()}
        return configs

    def bounds(self, keys: Collection[Key], timeout: float) -> dict[Key, Bounds]:
        starts, ends = self._offsets(keys, [OffsetSpec.earliest(), OffsetSpec.latest()], timeout, at_least=1)  # type: ignore[no-untyped-call]
        return {key: Bounds(starts[key], ends[key]) for key in starts}

    def log_ends(self, keys: Collection[Key], timeout: float) -> dict[Key, int]:
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        return self._offsets(keys, [latest], timeout, len(keys), IsolationLevel.READ_UNCOMMITTED)[0]

    def offsets_at(self, keys: Collection[Key], unix_ms: int, timeout: float) -> dict[Key, int]:
        [found] = self._offsets(keys, [OffsetSpec.for_timestamp(unix_ms)], timeout, len(keys))
        return {key: offset for key, offset in found.items() if offset >= 0}

    def checkpoints(self, group: str, keys: Collection[Key]) -> dict[Key, Checkpoint]:
        """The admin client's own call for this can abort the process when a connection fails."""
        with self._onlooker_lock, self._errors.converted():
            if self._onlooker is None:
                self._onlooker = Consumer(self._config | _ONLOOKER | {"group.id": group})
            self._onlooker.poll(0)
            return from_offsets(self._onlooker.committed([TopicPartition(*key) for key in keys], LOOKUP_SECONDS))

    def close(self) -> None:
        """The library releases an admin client with its last reference."""
        self._client.poll(0)
        with self._onlooker_lock, self._errors.converted():
            if self._onlooker is not None:
                self._onlooker.close()
                self._onlooker = None

    def _offsets(
        self,
        keys: Collection[Key],
        specs: list[Any],
        timeout: float,
        at_least: int,
        isolation: IsolationLevel = IsolationLevel.READ_COMMITTED,
    ) -> list[dict[Key, int]]:
        """For each of `specs`, the offsets of the partitions that answered about all of them."""
        partitions = {key: TopicPartition(*key) for key in keys}
        asked = [
            self._client.list_offsets(
                dict.fromkeys(partitions.values(), spec), isolation_level=isolation, request_timeout=timeout
            )
            for spec in specs
        ]
        found = {}
        failure = ClientError("no partition leader answered")
        for key, partition in partitions.items():
            try:
                with self._errors.converted():
                    found[key] = [futures[partition].result().offset for futures in asked]
            except ClientError as error:
                failure = error
        self._client.poll(0)
        # After a change of leader the library keeps asking the old one, until it is made to read the metadata.
        with contextlib.suppress(KafkaException):
            for topic in {key[0] for key in keys if key not in found}:
                self._client.list_topics(topic, timeout)
        if len(found) < at_least:
            raise failure
        return [{key: offsets[index] for key, offsets in found.items()} for index in range(len(specs))]

    def _await_controller(self, futures: Collection[Future[Any]]) -> None:
        """The library waits for a dead controller for ever, unless it is made to read the metadata."""
        while wait(futures, _NUDGE_SECONDS).not_done:
            self._read_metadata(_NUDGE_SECONDS)

    def _read_metadata(self, timeout: float) -> bool:
        with contextlib.suppress(KafkaException):
            self._client.list_topics(self._topic, timeout)
            return True
        return False

    def _await_connection(self) -> None:
        deadline, patience = time.monotonic() + self._timeout, _NUDGE_SECONDS
        while not self._read_metadata(patience):
            patience = min(2 * patience, max(deadline - time.monotonic(), _NUDGE_SECONDS))
            self._client.poll(0)
            latest = self._errors.latest
            cause = f" ({self._errors.convert(latest)})" if latest else ""
            if latest and latest.code() == KafkaError._AUTHENTICATION:
                raise RefusedError(LOGIN_REFUSED + cause)
            if latest and latest.code() == KafkaError._SSL:
                raise ClientError(HANDSHAKE_FAILED + cause)
            if time.monotonic() > deadline:
                raise ClientError(NO_BROKER + cause)


def _id(uuid: Any) -> str:
    """In the form that kafka-python gives, since one group may use both."""
    halves = uuid.get_most_significant_bits(), uuid.get_least_significant_bits()
    return "".join(f"{half % 2**64:016x}" for half in halves) if any(halves) else ""


def _code(error: BaseException | None) -> int | None:
    return int(error.args[0].code()) if isinstance(error, KafkaException) else None

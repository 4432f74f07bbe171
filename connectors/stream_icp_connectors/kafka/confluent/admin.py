"""Topic administration with confluent-kafka."""

import contextlib
import time
from collections.abc import Collection, Mapping
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from stream_icp_connectors.kafka.client import (
    HANDSHAKE_FAILED,
    LOGIN_REFUSED,
    NO_BROKER,
    Bounds,
    ClientError,
    Key,
    Layout,
    RefusedError,
)
from stream_icp_connectors.kafka.confluent.errors import ConfluentErrors

_HIDDEN = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.UNKNOWN_TOPIC_OR_PART)


class ConfluentAdmin:
    def __init__(self, config: dict[str, Any], errors: ConfluentErrors, timeout: float) -> None:
        self._errors = errors
        self._timeout = timeout
        with errors.converted():
            self._client = AdminClient(config)
        self._await_connection()

    def layouts(self, topics: Collection[str]) -> dict[str, Layout]:
        futures = self._client.describe_topics(TopicCollection(list(topics)), request_timeout=self._timeout)
        layouts = {}
        for name, future in futures.items():
            with self._errors.converted():
                if _code(future.exception()) != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    partitions = future.result().partitions
                    layouts[name] = Layout(len(partitions), len(partitions[0].replicas))
        return layouts

    def create(self, name: str, layout: Layout, config: Mapping[str, str]) -> None:
        wanted = NewTopic(name, layout.partitions, layout.replicas, config=dict(config))
        future = self._client.create_topics([wanted], request_timeout=self._timeout)[name]
        with self._errors.converted():
            if _code(future.exception()) != KafkaError.TOPIC_ALREADY_EXISTS:
                future.result()

    def configs(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        resources = [ConfigResource(ResourceType.TOPIC, name) for name in topics]
        configs = {}
        for resource, future in self._client.describe_configs(resources, request_timeout=self._timeout).items():
            with self._errors.converted():
                if _code(future.exception()) not in _HIDDEN:
                    configs[resource.name] = {name: entry.value for name, entry in future.result().items()}
        return configs

    def bounds(self, keys: Collection[Key], timeout: float) -> dict[Key, Bounds]:
        starts, ends = (
            self._client.list_offsets(
                {TopicPartition(*key): spec for key in keys},
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=timeout,
            )
            for spec in (OffsetSpec.earliest(), OffsetSpec.latest())  # type: ignore[no-untyped-call]
        )
        bounds = {}
        failure = ClientError("no partition leader answered")
        for partition, end in ends.items():
            try:
                with self._errors.converted():
                    found = Bounds(starts[partition].result().offset, end.result().offset)
                    bounds[partition.topic, partition.partition] = found
            except ClientError as error:
                failure = error
        self._client.poll(0)
        if unanswered := {key[0] for key in keys if key not in bounds}:
            # After a change of leader the library keeps asking the old one, until it is made to read the metadata.
            with contextlib.suppress(KafkaException):
                for topic in unanswered:
                    self._client.list_topics(topic, timeout)
        if not bounds:
            raise failure
        return bounds

    def close(self) -> None:
        """The library releases an admin client with its last reference."""
        self._client.poll(0)

    def _await_connection(self) -> None:
        deadline = time.monotonic() + self._timeout
        answer = self._client.describe_cluster(request_timeout=self._timeout)
        while not answer.done() or answer.exception():
            self._client.poll(0.02)
            latest = self._errors.latest
            cause = f" ({self._errors.convert(latest)})" if latest else ""
            if latest and latest.code() == KafkaError._AUTHENTICATION:
                raise RefusedError(LOGIN_REFUSED + cause)
            if latest and latest.code() == KafkaError._SSL:
                raise ClientError(HANDSHAKE_FAILED + cause)
            if time.monotonic() > deadline:
                raise ClientError(NO_BROKER + cause)


def _code(error: BaseException | None) -> int | None:
    return int(error.args[0].code()) if isinstance(error, KafkaException) else None

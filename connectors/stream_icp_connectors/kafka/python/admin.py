"""Topic administration with kafka-python."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.protocol.consumer import OffsetSpec

from stream_icp.streaming.connector import Checkpoint
from stream_icp_connectors.kafka.bounded import within
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Bounds, Key, Layout
from stream_icp_connectors.kafka.python.errors import PythonErrors
from stream_icp_connectors.kafka.python.reader import from_offsets


class PythonAdmin:
    def __init__(self, config: dict[str, Any], errors: PythonErrors, timeout: float) -> None:
        self._errors = errors
        self._timeout = timeout
        self._client = errors.connect(KafkaAdminClient, config)

    def layouts(self, topics: Collection[str], timeout: float | None = None) -> dict[str, Layout]:
        layouts = {}
        for topic in self._ask(lambda: self._client.describe_topics(list(topics)), timeout or self._timeout):
            if self._succeeded(topic, errors.UnknownTopicOrPartitionError):
                partitions = topic["partitions"]
                topic_id = str(topic.get("topic_id") or "").replace("-", "")
                layouts[topic["name"]] = Layout(len(partitions), len(partitions[0]["replica_nodes"]), topic_id)
        return layouts

    def create(self, name: str, layout: Layout, config: Mapping[str, str]) -> None:
        wanted = {name: {"num_partitions": layout.partitions, "replication_factor": layout.replicas, "configs": config}}
        [topic] = self._ask(lambda: self._client.create_topics(wanted, raise_errors=False), self._timeout)["topics"]
        self._succeeded(topic, errors.TopicAlreadyExistsError)

    def configs(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        resources = [ConfigResource("topic", name) for name in topics]
        found = self._ask(lambda: self._client.describe_configs(resources, config_filter="all"), self._timeout)
        return {
            topic: {name: entry["value"] for name, entry in entries.items()}
            for topic, entries in found.get("topic", {}).items()
        }

    def bounds(self, keys: Collection[Key], timeout: float) -> dict[Key, Bounds]:
        starts, ends = (
            self._offsets(keys, spec, "read_committed", timeout) for spec in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
        )
        return {key: Bounds(starts[key], ends[key]) for key in keys}

    def log_ends(self, keys: Collection[Key], timeout: float) -> dict[Key, int]:
        return self._offsets(keys, OffsetSpec.LATEST, "read_uncommitted", timeout)

    def offsets_at(self, keys: Collection[Key], unix_ms: int, timeout: float) -> dict[Key, int]:
        found = self._offsets(keys, unix_ms, "read_committed", timeout)
        return {key: offset for key, offset in found.items() if offset >= 0}

    def checkpoints(self, group: str, keys: Collection[Key]) -> dict[Key, Checkpoint]:
        return from_offsets(self._ask(lambda: self._client.list_group_offsets({group: keys}), LOOKUP_SECONDS)[group])

    def close(self) -> None:
        with self._errors.converted():
            self._client.close()

    def _offsets(self, keys: Collection[Key], spec: object, isolation: str, timeout: float) -> dict[Key, int]:
        wanted = {TopicPartition(*key): spec for key in keys}
        found = self._ask(lambda: self._client.list_partition_offsets(wanted, isolation, timeout * 1000), timeout)
        return {(p.topic, p.partition): found[p].offset for p in wanted}

    def _ask(self, request: Callable[[], Any], timeout: float) -> Any:
        with self._errors.converted():
            return within(timeout, request)

    def _succeeded(self, topic: Mapping[str, Any], harmless: type) -> bool:
        """Whether the answer about one topic has no error; any but the harmless one is raised."""
        error = errors.for_code(topic["error_code"])
        if error not in (errors.NoError, harmless):
            with self._errors.converted():
                raise error(topic.get("error_message") or topic["name"])
        return error is errors.NoError

"""Topic administration with kafka-python."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.protocol.consumer import OffsetSpec

from stream_icp_connectors.kafka.bounded import within
from stream_icp_connectors.kafka.client import Bounds, Key, Layout
from stream_icp_connectors.kafka.python.errors import PythonErrors


class PythonAdmin:
    def __init__(self, config: dict[str, Any], errors: PythonErrors, timeout: float) -> None:
        self._errors = errors
        self._timeout = timeout
        self._client = errors.connect(KafkaAdminClient, config)

    def layouts(self, topics: Collection[str]) -> dict[str, Layout]:
        layouts = {}
        for topic in self._ask(lambda: self._client.describe_topics(list(topics)), self._timeout):
            if self._succeeded(topic, errors.UnknownTopicOrPartitionError):
                partitions = topic["partitions"]
                layouts[topic["name"]] = Layout(len(partitions), len(partitions[0]["replica_nodes"]))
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
        partitions = [TopicPartition(*key) for key in keys]

        def offsets(spec: object) -> Any:
            return self._client.list_partition_offsets(
                dict.fromkeys(partitions, spec), "read_committed", timeout * 1000
            )

        starts, ends = self._ask(lambda: (offsets(OffsetSpec.EARLIEST), offsets(OffsetSpec.LATEST)), timeout)
        return {(p.topic, p.partition): Bounds(starts[p].offset, ends[p].offset) for p in partitions}

    def close(self) -> None:
        with self._errors.converted():
            self._client.close()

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

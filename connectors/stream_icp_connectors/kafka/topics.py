"""The topics around one input topic: that they exist, and what they take."""

import contextlib
import logging
import time
from collections.abc import Mapping

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Output
from stream_icp_connectors.kafka.client import Admin, ClientError, Key, Layout, SizeLimits
from stream_icp_connectors.kafka.options import KafkaOptions

logger = logging.getLogger(__name__)

_KAFKA_DEFAULT_LIMIT = 1_048_588
_LARGEST_MESSAGE = 32 << 20
_LARGEST_BATCH = 512 << 10
_OTHER_FIELDS = 16 << 10
_FRAMING = 512
"""Room for the batch and record headers around a value."""


class Topics:
    def __init__(self, options: KafkaOptions, admin: Admin) -> None:
        self._options = options
        self._admin = admin
        self.outputs = options.outputs
        self._create_missing()
        self.refresh()

    def refresh(self) -> None:
        """Read the outputs' partition counts and size limits anew."""
        names = list(self.outputs.values())
        layouts, configs = self._admin.layouts(names), self._admin.configs(names)
        limits = {}
        for output, name in self.outputs.items():
            if name not in layouts:
                raise ClientError(f"the topic {name} does not exist")
            config = configs.get(name, {})
            if "compact" in config.get("cleanup.policy", ""):
                raise InputError(f"The topic {name} is compacted, but outputs have no keys: set cleanup.policy=delete.")
            limits[output] = _limit(config)
        self._layouts, self._limits = layouts, limits

    def destination(self, output: Output, input_partition: int) -> Key:
        name = self.outputs[output]
        return name, input_partition % self._layouts[name].partitions

    def record_limit(self, output: Output) -> int:
        return self._limits[output] - _FRAMING

    @property
    def size_limits(self) -> SizeLimits:
        smallest, largest = min(self._limits.values()), max(self._limits.values())
        return SizeLimits(message=max(largest, _KAFKA_DEFAULT_LIMIT), batch=min(smallest - _FRAMING, _LARGEST_BATCH))

    def _create_missing(self) -> None:
        options = self._options
        found = self._admin.layouts([*options.inputs, *self.outputs.values()])
        if options.topic not in found:
            raise InputError(f"The topic {options.topic} does not exist at {options.bootstrap}.")
        wanted = dict.fromkeys(self.outputs.values(), found[options.topic])
        if options.labels:
            # One partition keeps labels in order, so that the last one for an id wins.
            wanted[options.labels_topic] = Layout(1, found[options.topic].replicas)
        missing = {name: layout for name, layout in wanted.items() if name not in found}
        if not missing:
            return
        advice = f"Create these topics: {', '.join(missing)}."
        if not options.create_topics:
            raise InputError(f"{advice} They are missing, and kafka.create_topics is false.")
        largest_input = _limit(self._admin.configs([options.topic]).get(options.topic, {}))
        for name, layout in missing.items():
            try:
                self._create(name, layout, largest_input)
            except ClientError as error:
                raise InputError(f"{advice} The cluster would not: {error}.") from None
        deadline = time.monotonic() + options.connect_timeout
        while len(self._admin.layouts(missing)) < len(missing) and time.monotonic() < deadline:
            time.sleep(0.05)
        logger.info("Created the topics %s.", ", ".join(missing))

    def _create(self, name: str, layout: Layout, largest_input: int) -> None:
        """Flags and dead letters get room for a whole input message in Base64, unless the cluster's policy forbids."""
        if name in (self.outputs[Output.FLAGS], self.outputs[Output.DEAD_LETTERS]):
            with contextlib.suppress(ClientError):
                self._admin.create(name, layout, {"max.message.bytes": str(largest_input * 4 // 3 + _OTHER_FIELDS)})
                return
        self._admin.create(name, layout, {})


def _limit(config: Mapping[str, str]) -> int:
    return min(int(config.get("max.message.bytes", _KAFKA_DEFAULT_LIMIT)), _LARGEST_MESSAGE)

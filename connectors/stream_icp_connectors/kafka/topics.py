"""The topics around one input topic: that they exist, and what they take."""

import contextlib
import logging
import time
from collections.abc import Collection, Mapping, Sequence

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Output
from stream_icp_connectors.kafka.changelog import NEW_GROUP
from stream_icp_connectors.kafka.client import Admin, ClientError, Key, Layout, Records, SizeLimits
from stream_icp_connectors.kafka.options import KafkaOptions

logger = logging.getLogger(__name__)

_KAFKA_DEFAULT_LIMIT = 1_048_588
_LARGEST_MESSAGE = 32 << 20
_LARGEST_BATCH = 512 << 10
_OTHER_FIELDS = 16 << 10
_SMALL_BATCH = 16 << 10
_SMALLEST_BATCH = 1 << 10
_FRAMING = 128
"""What a batch of one record takes besides that record's key, value and headers."""
_BESIDE_VALUE = 1024
"""Kept free beside the largest value, for the framing and a usual key and trace headers."""
_SMALL_SEGMENTS = {"segment.bytes": str(32 << 20), "segment.ms": str(3_600_000)}
"""Kafka never compacts the newest segment, so small ones keep a restore short."""


class Topics:
    def __init__(self, options: KafkaOptions, admin: Admin) -> None:
        self._options = options
        self._admin = admin
        self._outputs = options.outputs
        self.written = list(self._outputs.values())
        self._guessed_limits: dict[str, int] = {}
        self._largest_batch = _LARGEST_BATCH
        found = admin.layouts([*options.inputs, *self.written])
        if options.topic not in found:
            raise InputError(f"The topic {options.topic} does not exist at {options.bootstrap}.")
        self.input = found[options.topic]
        wanted = dict.fromkeys(self.written, self.input)
        if options.labels:
            # One partition keeps labels in order, so that the last one for an id wins.
            wanted[options.labels_topic] = Layout(1, self.input.replicas)
        found |= self._create_missing({name: layout for name, layout in wanted.items() if name not in found})
        self._labels_ids = {layout.id for name, layout in found.items() if name == options.labels_topic}
        self.refresh(self._options.connect_timeout)

    def add_changelog(self) -> Layout:
        """Write the group's changelog too from now on."""
        name = self._options.changelog_topic
        found = self._admin.layouts([name]) or self._create_missing({name: self.input})
        self.require_copartitioned(self.input, found[name])
        self.written = [*self._outputs.values(), name]
        self.refresh(self._options.connect_timeout)
        return found[name]

    def require_copartitioned(self, events: Layout, changelog: Layout) -> None:
        options = self._options
        if events.partitions != changelog.partitions:
            raise InputError(
                f"The topic {options.topic} has {events.partitions} partitions, but its profiles in "
                f"{options.changelog_topic} have {changelog.partitions}. When the partition count changes, entities "
                f"move away from their profiles. {NEW_GROUP}"
            )

    def labels_replaced(self, layout: Layout) -> bool:
        """True once for each new topic under the name of the labels topic."""
        known = layout.id in self._labels_ids
        self._labels_ids.add(layout.id)
        return not known

    def refresh(self, patience: float = 0) -> None:
        """Read the written topics' partition counts and size limits anew."""
        layouts, configs = self._await(self.written, patience), self._admin.configs(self.written)
        limits = {}
        for name in self.written:
            config = configs.get(name, {})
            self._check_cleanup(name, config.get("cleanup.policy"))
            if "max.message.bytes" in config:
                self._guessed_limits.pop(name, None)
                limits[name] = _limit(config)
            else:
                limits[name] = self._guessed_limits.setdefault(name, _KAFKA_DEFAULT_LIMIT)
        self._layouts, self._limits = layouts, limits

    def learn_from_refused(self, records: Sequence[Records]) -> None:
        """The brokers found these too large, so a limit that this worker may not read is lower than it guessed."""
        guessed = [each for each in records if each.destination[0] in self._guessed_limits]
        if not guessed:
            return
        batch = self.size_limits.batch
        size, name = max((max(map(len, filter(None, each.values)), default=0), each.destination[0]) for each in guessed)
        if size > batch:
            self._guessed_limits[name] = max(size * 3 // 4, _SMALLEST_BATCH)
        else:
            self._largest_batch = max(min(batch // 2, _SMALL_BATCH - _FRAMING), _SMALLEST_BATCH // 2)
        logger.warning(
            "Kafka refused records as too large, so smaller ones are sent. Grant DescribeConfigs on %s, so that "
            "this worker can read the size limit.",
            ", ".join(sorted({each.destination[0] for each in guessed})),
        )

    def destination(self, output: Output, input_partition: int) -> Key:
        name = self._outputs[output]
        return name, input_partition % self._layouts[name].partitions

    def record_limit(self, output: Output) -> int:
        limit = self._limits[self._outputs[output]]
        return limit - min(_BESIDE_VALUE, limit // 4)

    def room(self, name: str) -> int:
        """For one record's key, value and headers together."""
        return self._limits[name] - _FRAMING

    @property
    def size_limits(self) -> SizeLimits:
        smallest, largest = min(self._limits.values()), max(self._limits.values())
        return SizeLimits(max(largest, _KAFKA_DEFAULT_LIMIT), min(smallest - _FRAMING, self._largest_batch))

    def _check_cleanup(self, name: str, policy: str | None) -> None:
        if name in self._outputs.values():
            if "compact" in (policy or ""):
                raise InputError(f"The topic {name} is compacted, which would drop outputs: set cleanup.policy=delete.")
        elif policy is None:
            logger.warning("This worker may not read the cleanup.policy of %s, which must be compact.", name)
        elif policy != "compact":
            raise InputError(f"The topic {name} would delete profiles as they age: set cleanup.policy=compact.")

    def _create_missing(self, missing: Mapping[str, Layout]) -> dict[str, Layout]:
        options = self._options
        if not missing:
            return {}
        advice = f"Create these topics: {', '.join(missing)}."
        if options.changelog_topic in missing:
            advice += f" Profiles need cleanup.policy=compact and {self.input.partitions} partitions."
        if not options.create_topics:
            raise InputError(f"{advice} They are missing, and kafka.create_topics is false.")
        largest_input = _limit(self._admin.configs([options.topic]).get(options.topic, {}))
        for name, layout in missing.items():
            try:
                self._create(name, layout, largest_input)
            except ClientError as error:
                raise InputError(f"{advice} The cluster would not: {error}.") from None
        created = self._await(missing, options.connect_timeout)
        logger.info("Created the topics %s.", ", ".join(missing))
        return created

    def _await(self, names: Collection[str], seconds: float) -> dict[str, Layout]:
        """The brokers learn of a new topic one by one, so one may deny it after another has shown it."""
        deadline, found = time.monotonic() + seconds, self._admin.layouts(names)
        while missing := [name for name in names if name not in found]:
            if time.monotonic() >= deadline:
                raise ClientError(f"the topic {missing[0]} does not exist")
            time.sleep(0.05)
            found |= self._admin.layouts(missing)
        return found

    def _create(self, name: str, layout: Layout, largest_input: int) -> None:
        """Flags and dead letters get room for a whole input message in Base64, unless the cluster's policy forbids."""
        needed, wanted = {}, {}
        if name == self._options.changelog_topic:
            needed, wanted = {"cleanup.policy": "compact"}, _SMALL_SEGMENTS
        elif name in (self._outputs[Output.FLAGS], self._outputs[Output.DEAD_LETTERS]):
            wanted = {"max.message.bytes": str(largest_input * 4 // 3 + _OTHER_FIELDS)}
        if wanted:
            with contextlib.suppress(ClientError):
                self._admin.create(name, layout, needed | wanted)
                return
        self._admin.create(name, layout, needed)


def _limit(config: Mapping[str, str]) -> int:
    return min(int(config.get("max.message.bytes", _KAFKA_DEFAULT_LIMIT)), _LARGEST_MESSAGE)

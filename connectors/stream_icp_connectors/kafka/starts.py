"""Where a partition starts when the group has no offset for it, and whether that would repeat an earlier run.

The owner of partition 0 commits the start of every partition at once, and the other workers wait for it. So a group
with only some offsets is never a first deployment halfway through: the other partitions were added later.
"""

import contextlib
import logging
import secrets
import time
from collections.abc import Collection
from datetime import datetime

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Checkpoint, Headers, Output
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Admin, Client, ClientError, Key, Reader, RefusedError
from stream_icp_connectors.kafka.options import KafkaOptions

logger = logging.getLogger(__name__)

_START = "start:"
_SIGNATURE = "stream-icp-source"
_RECENT_WINDOWS = 1000
_SEARCH_SECONDS = 20.0


def start_word(checkpoint: Checkpoint) -> str | None:
    """`None` unless this is a start. A start has a word when its offsets may repeat an earlier run's."""
    return checkpoint.metadata.removeprefix(_START) if checkpoint.metadata.startswith(_START) else None


def signature(scope: str, topic_id: str, partition: int) -> Headers:
    """The header by which a window record still tells who wrote it when the group's offsets are gone."""
    return [(_SIGNATURE, f"{scope} {topic_id}:{partition}".encode())]


class Starts:
    def __init__(self, options: KafkaOptions, client: Client, admin: Admin) -> None:
        self._options, self._client, self._admin = options, client, admin
        self._said: set[str] = set()
        self.saw_replacement = False
        """Whether this worker saw the input topic replaced, and has not read the new one yet."""

    def choose(self, reader: Reader, missing: Collection[int]) -> dict[Key, Checkpoint]:
        """The starts to commit, given this worker's partitions without an offset. Empty when that is another's job."""
        options = self._options
        if not (layout := self._admin.layouts([options.topic]).get(options.topic)):
            return {}
        everything = [(options.topic, number) for number in range(layout.partitions)]
        held = reader.committed(everything, LOOKUP_SECONDS).keys()
        keys = [key for key in everything if key not in held and (not held or key[1] in missing)]
        if not keys or not (held or 0 in missing):
            return {}
        sources = self._earlier_sources({number for _, number in keys})
        ran = bool(sources) or (not held and self._other_traces())
        replaced = self.saw_replacement or (bool(sources) and layout.id not in sources and not options.start)
        if reader.committed(keys, LOOKUP_SECONDS):
            return {}
        if replaced:
            self._warn("The topic %s was created anew, so it is read from its beginning.", options.topic)
        elif ran and not options.start:
            raise InputError(self._refusal([] if not held else keys))
        elif ran:
            self._warn("The group %s ran before but has lost its offsets; --start applies.", options.group_id)
        elif not held:
            self._warn_of_other_writers()
        start = options.start if (ran or not held) and not replaced else None
        metadata = _START + (secrets.token_hex(3) if ran or replaced else "")
        return {key: Checkpoint(offset, metadata) for key, offset in self._offsets(keys, start).items()}

    def _offsets(self, keys: list[Key], start: str | datetime | None) -> dict[Key, int]:
        bounds = self._admin.bounds(keys, LOOKUP_SECONDS)
        if len(bounds) < len(keys):
            raise ClientError("a partition has no leader")
        offsets = {key: each.start if start in (None, "earliest") else each.end for key, each in bounds.items()}
        if isinstance(start, datetime):
            offsets |= self._admin.offsets_at(keys, max(0, round(start.timestamp() * 1000)), LOOKUP_SECONDS)
        return offsets

    def _earlier_sources(self, numbers: Collection[int]) -> set[str]:
        """The ids of the input topics from which this group's recent windows of these partitions came."""
        prefix, sources = f"{self._options.scope} ".encode(), set()
        with contextlib.suppress(RefusedError):  # reading an output is a permission that a worker need not have
            for value in self._signatures():
                topic_id, _, number = value.removeprefix(prefix).decode(errors="replace").partition(":")
                if value.startswith(prefix) and number.isdecimal() and int(number) in numbers:
                    sources.add(topic_id)
        return sources

    def _signatures(self) -> set[bytes]:
        unread = self._filled(self._options.outputs[Output.WINDOWS])
        found: set[bytes] = set()
        if not unread:
            return found
        deadline = time.monotonic() + _SEARCH_SECONDS
        with contextlib.closing(self._client.scanner()) as scanner:
            scanner.assign({key: max(start, end - _RECENT_WINDOWS) for key, (start, end) in unread.items()})
            while any((scanner.position(key) or 0) < end for key, (_, end) in unread.items()):
                if time.monotonic() > deadline:
                    raise ClientError("the latest window records cannot be read")
                found.update(scanner.header_values(_SIGNATURE, 0.05))
        return found

    def _other_traces(self) -> bool:
        options = self._options
        if options.ran_before and options.ran_before(options.scope):
            return True
        with contextlib.suppress(RefusedError):  # a group without profiles needs no right to their topic
            return bool(self._filled(options.changelog_topic))
        return False

    def _filled(self, topic: str) -> dict[Key, tuple[int, int]]:
        """The bounds of a topic's partitions that hold something."""
        if not (layout := self._admin.layouts([topic]).get(topic)):
            return {}
        bounds = self._admin.bounds([(topic, number) for number in range(layout.partitions)], LOOKUP_SECONDS)
        return {key: each for key, each in bounds.items() if each.start < each.end}

    def _warn_of_other_writers(self) -> None:
        scores = self._options.outputs[Output.SCORES]
        if self._filled(scores):
            self._warn(
                "The group %s is new, but %s already holds records, so its readers may get events twice. "
                "A shadow group needs its own --output-prefix.",
                *(self._options.group_id, scores),
            )

    def _warn(self, message: str, *names: str) -> None:
        """A choice is made again after each failure to commit it."""
        if message not in self._said:
            self._said.add(message)
            logger.warning(message, *names)

    def _refusal(self, keys: list[Key]) -> str:
        where = ", ".join(f"{topic}:{number}" for topic, number in keys) or self._options.topic
        return (
            f"The group {self._options.group_id} has run before, but has no offsets for {where}: they expired or were "
            "deleted, or the topic was created anew. Starting over could repeat every output, so say where to start, "
            "with --start earliest, latest or a time."
        )

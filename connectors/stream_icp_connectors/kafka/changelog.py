"""The compacted topic that holds a group's profiles, one partition for each of the input's.

Every checkpoint names the changelog's id and the offset at which this run's records begin. So a group that starts over,
or whose offsets were reset, ignores the profiles that already count the events it is about to read.
"""

import logging
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Checkpoint, ProfileChanges
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Admin, Client, Layout, Scanner
from stream_icp_connectors.kafka.starts import start_word

logger = logging.getLogger(__name__)

NEW_GROUP = "Use a new --group with --start; its profiles begin from the history that the model was fitted on."
_NOTE = "\nprofiles:"
_CHUNK = 20_000


def without_note(checkpoint: Checkpoint) -> Checkpoint:
    """The checkpoint as the processor wrote it."""
    return Checkpoint(checkpoint.offset, checkpoint.metadata.partition(_NOTE)[0])


def read_note(checkpoint: Checkpoint) -> tuple[str, int] | None:
    """The changelog's id, and the offset at which this run's records begin, once a worker has committed them."""
    topic_id, _, first = checkpoint.metadata.partition(_NOTE)[2].partition(":")
    return (topic_id, int(first)) if first else None


def changelog_deleted(name: str) -> InputError:
    return InputError(f"The topic {name} was deleted, and the group's profiles with it. {NEW_GROUP}")


@dataclass(slots=True)
class _Restore:
    position: int
    end: int
    began: float
    records: int = 0


class Changelog:
    def __init__(self, name: str, layout: Layout, client: Client, admin: Admin) -> None:
        self.name, self.layout = name, layout
        self._client, self._admin = client, admin
        self._scanner: Scanner | None = None
        self._scanning: set[int] = set()
        self._firsts: dict[int, int] = {}
        self.restoring: dict[int, _Restore] = {}

    def with_note(self, number: int, checkpoint: Checkpoint) -> Checkpoint:
        return Checkpoint(checkpoint.offset, f"{checkpoint.metadata}{_NOTE}{self.layout.id}:{self._firsts[number]}")

    def require_same(self, topic_id: str) -> None:
        if topic_id != self.layout.id:
            raise changelog_deleted(self.name)

    def begin(self, checkpoints: Mapping[int, Checkpoint]) -> None:
        """Start to restore these partitions.

        The goal lies past the records of open transactions: the one that wrote a checkpoint may not yet be marked as
        committed here, and a read_committed reader gets there only once every such transaction has ended.
        """
        ends = self._admin.log_ends([(self.name, number) for number in checkpoints], LOOKUP_SECONDS)
        for number, checkpoint in checkpoints.items():
            first = end = ends[self.name, number]
            if note := read_note(checkpoint):
                topic_id, first = note
                self.require_same(topic_id)
            elif end and start_word(checkpoint) != "":  # a new group can only have left aborted records
                logger.warning(
                    "The profiles of partition %d begin again from history: the group started over or its offset was "
                    "reset, so those in %s no longer match it.",
                    *(number, self.name),
                )
            self._firsts[number] = first
            self._scanning.discard(number)
            self.restoring.pop(number, None)
            if first < end:
                self.restoring[number] = _Restore(first, end, time.monotonic())

    def keep_only(self, numbers: Collection[int]) -> None:
        for number in self.restoring.keys() - numbers:
            del self.restoring[number]

    def read(self, timeout: float) -> list[ProfileChanges]:
        """The next records of the partitions in `restoring`, which each leaves when it is complete."""
        if not self.restoring:
            self.close()
            return []
        scanner = self._scanner = self._scanner or self._client.scanner()
        if self._scanning != self.restoring.keys():
            scanner.assign({(self.name, number): each.position for number, each in self.restoring.items()})
            self._scanning = set(self.restoring)
        changes = []
        for batch in scanner.read(_CHUNK, timeout):
            changes.append(ProfileChanges(batch.partition, batch.keys, batch.values))  # type: ignore[arg-type]
            self.restoring[batch.partition].position = batch.offsets[-1] + 1
            self.restoring[batch.partition].records += len(batch.offsets)
        for number, each in list(self.restoring.items()):
            if max(each.position, scanner.position((self.name, number)) or 0) >= each.end:
                del self.restoring[number]
                seconds = time.monotonic() - each.began
                logger.info("Restored %d profile records of partition %d in %.1f s.", each.records, number, seconds)
        return changes

    def close(self) -> None:
        scanner, self._scanner, self._scanning = self._scanner, None, set()
        if scanner:
            scanner.close()

"""Read a group's profiles while its workers go on writing them.

Profiles are of use only with the offset that they have counted up to. A worker commits both in one transaction, but
the two topics show it at different moments. So a restore ends at a *cut*: an end of the changelog that was read
between two readings of one and the same offset.
"""

from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress

from stream_icp.streaming.connector import Checkpoint, ProfileChanges
from stream_icp_connectors.kafka.changelog import changelog_deleted, read_note
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Admin, Client, ClientError, RefusedError
from stream_icp_connectors.kafka.options import KafkaOptions

_CHUNK = 20_000


class LiveRestore:
    """Once it is `done`, `checkpoints` holds those that its profiles belong to, and `ends` where it stopped."""

    def __init__(
        self, options: KafkaOptions, client: Client, admin: Admin, checkpoints: Mapping[int, Checkpoint]
    ) -> None:
        self._options, self._admin, self._name = options, admin, options.changelog_topic
        self.checkpoints = dict(checkpoints)
        notes = {number: note for number, each in checkpoints.items() if (note := read_note(each))}
        self._positions = {number: first for number, (_, first) in notes.items()}
        self._uncut = deque(notes)
        self.ends: dict[int, int] = {}
        self._opened = ExitStack()
        if not notes:
            return
        layout = admin.layouts([self._name], LOOKUP_SECONDS).get(self._name)
        if layout is None or any(topic_id != layout.id for topic_id, _ in notes.values()):
            raise changelog_deleted(self._name)
        ends = admin.log_ends([(self._name, number) for number in notes], LOOKUP_SECONDS)
        self.ends = {number: end for (_, number), end in ends.items()}
        with ExitStack() as opened:
            self._onlooker = opened.enter_context(closing(client.reader([options.topic])))  # only a poll would join
            self._scanner = opened.enter_context(closing(client.scanner()))
            self._scanner.assign({(self._name, number): first for number, first in self._positions.items()})
            self._opened = opened.pop_all()

    @property
    def done(self) -> bool:
        return not self._uncut and self._is_at_ends()

    def read(self, timeout: float) -> list[ProfileChanges]:
        """The next records. A cut is looked for only near the end, or compaction could thin what lies before it."""
        if self._uncut and self._is_at_ends():
            timeout = 0
            self._uncut.rotate()
            if self._cut(self._uncut[0]):
                self._uncut.popleft()
        changes = []
        for batch in self._scanner.read(_CHUNK, timeout):
            number = batch.partition
            self._positions[number] = batch.offsets[-1] + 1
            if number not in self._uncut:
                batch = batch.take([at for at, offset in enumerate(batch.offsets) if offset < self.ends[number]])
            changes.append(ProfileChanges(number, batch.keys, batch.values))  # type: ignore[arg-type]
        return changes

    def close(self) -> None:
        with suppress(ClientError):
            self._opened.close()

    def _is_at_ends(self) -> bool:
        return all(
            max(self._positions[number], self._scanner.position((self._name, number)) or 0) >= end
            for number, end in self.ends.items()
        )

    def _cut(self, number: int) -> bool:
        """Try to find a partition's cut.

        With no transaction open in the changelog, all that the first offset stands for lies before its end. And the
        second reading waits for open transactions, so one that has records before that end would have moved the offset.
        """
        events, changelog = (self._options.topic, number), (self._name, number)
        before = self._admin.checkpoints(self._options.group_id, [events]).get(events)
        written = self._admin.log_ends([changelog], LOOKUP_SECONDS)[changelog]
        end = self._admin.bounds([changelog], LOOKUP_SECONDS)[changelog].end
        try:
            after = self._onlooker.committed([events], LOOKUP_SECONDS).get(events)
        except RefusedError:
            raise
        except ClientError as error:
            raise ClientError(f"an unfinished transaction may hold the group's offsets ({error})") from None
        if before is None or after is None or before.offset != after.offset or end < written:
            return False
        self.checkpoints[number], self.ends[number] = after, end
        return True

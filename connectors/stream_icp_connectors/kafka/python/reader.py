"""A group member with kafka-python."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition
from kafka.coordinator.assignors.cooperative_sticky import CooperativeStickyAssignor
from kafka.structs import MemberState

from stream_icp.streaming.connector import Checkpoint
from stream_icp_connectors.kafka.client import Fetched, Key
from stream_icp_connectors.kafka.python.errors import PythonErrors
from stream_icp_connectors.kafka.python.scanner import PythonScanner

_END = "\0"
"""confluent-kafka ends metadata with this, and without it reads on into other memory. A group may use both clients."""
_JOIN_SECONDS = 0.1


def to_offsets(checkpoints: Mapping[Key, Checkpoint]) -> dict[Any, Any]:
    return {
        TopicPartition(*key): OffsetAndMetadata(offset, metadata and metadata + _END, -1)
        for key, (offset, metadata) in checkpoints.items()
    }


def from_offsets(found: Mapping[Any, Any]) -> dict[Key, Checkpoint]:
    return {
        (p.topic, p.partition): Checkpoint(point.offset, (point.metadata or "").removesuffix(_END))
        for p, point in found.items()
        if point.offset >= 0
    }


class _Assignor(CooperativeStickyAssignor):  # type: ignore[misc]
    """Notices when the member has missed the assignment of a generation."""

    skipped = False
    _applied = 0

    def on_assignment(self, assignment: Any, generation: int) -> None:
        super().on_assignment(assignment, generation)
        self.skipped |= generation not in (self._applied, self._applied + 1)
        self._applied = generation


def _keep_finished_joins(coordinator: Any) -> None:
    """The library forgets a join that completes between two polls and starts another, which can go on for ever."""
    join, complete = coordinator._do_join_and_sync_async, coordinator._on_join_complete_async
    finished: dict[tuple[int, str], bytes] = {}

    def generation() -> tuple[int, str]:
        return coordinator._generation.generation_id, coordinator._generation.member_id

    async def join_once() -> bytes:
        # A join that new metadata caused removes its own cause, and no later poll would wait for its result.
        coordinator.rejoin_needed = True
        if (assignment := finished.get(generation())) is None:
            assignment = await join()
            finished[generation()] = assignment
        return assignment

    async def take_up(*arguments: object) -> None:
        finished.clear()
        await complete(*arguments)

    coordinator._do_join_and_sync_async, coordinator._on_join_complete_async = join_once, take_up


class PythonReader(PythonScanner, ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, config: dict[str, Any], topics: Sequence[str], errors: PythonErrors, timeout: float) -> None:
        self.membership: Any = None
        self._timeout_ms = timeout * 1000
        self._fetched = Fetched()
        self._assignor = _Assignor()
        super().__init__(config | {"partition_assignment_strategy": [self._assignor]}, errors)
        _keep_finished_joins(self._consumer._coordinator)
        self._consumer.subscribe(topics, listener=self)

    def poll(self, max_messages: int, timeout: float) -> Fetched:
        fetched = self._fetched = Fetched()
        if self._consumer._coordinator.need_rejoin():
            # The library takes up the result of a join only while it waits.
            timeout = max(timeout, _JOIN_SECONDS)
        fetched.batches = self.read(max_messages, timeout)
        self._note_membership()
        return fetched

    def committed(self, keys: Collection[Key], timeout: float) -> dict[Key, Checkpoint]:
        with self._errors.converted():
            # The public committed() takes one round trip for each partition.
            partitions = [TopicPartition(*key) for key in keys]
            coordinator = self._consumer._coordinator
            # An answer left over from a call that timed out may be out of date by now.
            coordinator._offset_fetch_futures.pop(frozenset(partitions), None)
            found = coordinator.fetch_committed_offsets(partitions, timeout * 1000)
        return from_offsets(found)

    def pause(self, keys: Collection[Key]) -> None:
        self._consumer.pause(*self._assigned(keys))

    def resume_at(self, key: Key, offset: int) -> None:
        with self._errors.converted():
            self._consumer.seek(TopicPartition(*key), offset)
            self._consumer.resume(*self._assigned([key]))

    def commit(self, checkpoints: Mapping[Key, Checkpoint]) -> None:
        with self._errors.converted():
            self._consumer.commit(to_offsets(checkpoints), self._timeout_ms)

    def on_partitions_assigned(self, assigned: Collection[Key]) -> None:
        self._fetched.gained.update((topic, number) for topic, number in assigned)

    def on_partitions_revoked(self, revoked: Collection[Key]) -> None:
        self._fetched.lose([(topic, number) for topic, number in revoked])

    def on_partitions_lost(self, lost: Collection[Key]) -> None:
        self.on_partitions_revoked(lost)
        # Otherwise the member claims them when it joins again.
        self._assignor.member_assignment = None

    def _assigned(self, keys: Collection[Key]) -> set[Any]:
        return {TopicPartition(*key) for key in keys}.intersection(self._consumer.assignment())

    def _note_membership(self) -> None:
        """Keep the last generation whose assignment was applied. Generation -1 would escape fencing."""
        current, previous = self._consumer.group_metadata(), self.membership
        if current.state != MemberState.STABLE or current.generation_id <= 0:
            return
        self.membership = current
        if previous and (previous.member_id != current.member_id or self._assignor.skipped):
            # Another member may have had the partitions meanwhile. In mid-rebalance the library does not report that.
            self.on_partitions_assigned(self._consumer.assignment())
        self._assignor.skipped = False

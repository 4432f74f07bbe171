"""A group member with kafka-python."""

import contextlib
import logging
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, OffsetAndMetadata, TopicPartition, errors
from kafka.coordinator.assignors.cooperative_sticky import CooperativeStickyAssignor
from kafka.structs import MemberState

from stream_icp.errors import StreamICPError
from stream_icp.streaming.connector import Batch, Checkpoint
from stream_icp_connectors.kafka.client import ClientError, Fetched, Key, RefusedError
from stream_icp_connectors.kafka.python.errors import PythonErrors

logger = logging.getLogger(__name__)

_END = "\0"
"""confluent-kafka ends metadata with this, and without it reads on into other memory. A group may use both clients."""
_JOIN_MS = 500
_UNREADABLE = (errors.CorruptRecordError, errors.UnsupportedCodecError)


def to_offsets(checkpoints: Mapping[Key, Checkpoint]) -> dict[Any, Any]:
    return {
        TopicPartition(*key): OffsetAndMetadata(offset, metadata and metadata + _END, -1)
        for key, (offset, metadata) in checkpoints.items()
    }


class _Assignor(CooperativeStickyAssignor):  # type: ignore[misc]
    """Notices when the member has missed the assignment of a generation."""

    skipped = False
    _applied = 0

    def on_assignment(self, assignment: Any, generation: int) -> None:
        super().on_assignment(assignment, generation)
        self.skipped |= generation not in (self._applied, self._applied + 1)
        self._applied = generation


class PythonReader(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, config: dict[str, Any], topics: Sequence[str], errors: PythonErrors, timeout: float) -> None:
        self.membership: Any = None
        self._errors = errors
        self._timeout_ms = timeout * 1000
        self._fetched = Fetched()
        self._assignor = _Assignor()
        self._consumer = errors.connect(KafkaConsumer, config | {"partition_assignment_strategy": [self._assignor]})
        self._consumer.subscribe(topics, listener=self)

    def poll(self, max_messages: int, timeout: float) -> Fetched:
        fetched = self._fetched = Fetched()
        timeout_ms = timeout * 1000
        if self._consumer._coordinator.need_rejoin():
            # The library forgets a join that completes between two polls, and starts another.
            timeout_ms = max(timeout_ms, _JOIN_MS)
        for partition, records in self._records(max_messages, timeout_ms).items():
            offsets, values = [record.offset for record in records], [record.value for record in records]
            sent_at = records[0].timestamp / 1000 if (records[0].timestamp or 0) > 0 else None
            fetched.batches.append(Batch(partition.topic, partition.partition, offsets, values, sent_at=sent_at))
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
        return {
            (p.topic, p.partition): Checkpoint(point.offset, (point.metadata or "").removesuffix(_END))
            for p, point in found.items()
        }

    def seek(self, key: Key, offset: int) -> None:
        with self._errors.converted():
            self._consumer.seek(TopicPartition(*key), offset)

    def position(self, key: Key) -> int | None:
        with contextlib.suppress(errors.KafkaError):
            position: int | None = self._consumer.position(TopicPartition(*key), timeout_ms=0)
            return position
        return None

    def commit(self, checkpoints: Mapping[Key, Checkpoint]) -> None:
        with self._errors.converted():
            self._consumer.commit(to_offsets(checkpoints), self._timeout_ms)

    def close(self) -> None:
        with self._errors.converted():
            self._consumer.close(autocommit=False, timeout_ms=2000)

    def on_partitions_assigned(self, assigned: Collection[Key]) -> None:
        self._fetched.gained.update((topic, number) for topic, number in assigned)

    def on_partitions_revoked(self, revoked: Collection[Key]) -> None:
        self._fetched.lose([(topic, number) for topic, number in revoked])

    def on_partitions_lost(self, lost: Collection[Key]) -> None:
        self.on_partitions_revoked(lost)
        # Otherwise the member claims them when it joins again.
        self._assignor.member_assignment = None

    def _records(self, max_messages: int, timeout_ms: float) -> Any:
        try:
            with self._errors.converted():
                try:
                    return self._consumer.poll(timeout_ms, max_messages)
                except _UNREADABLE as error:
                    raise StreamICPError(f"Cannot read from Kafka: {error}.") from None
        except RefusedError:
            raise
        except ClientError as error:
            logger.debug("A poll failed: %s.", error)
            time.sleep(timeout_ms / 1000)
            return {}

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

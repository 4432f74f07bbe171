"""The partitions that a worker holds: starting each from its checkpoint, and committing its next one."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from stream_icp.errors import InputError
from stream_icp.feedback.store import Store
from stream_icp.screening.queue import CaseQueue
from stream_icp.screening.stream import Stream
from stream_icp.screening.tally import GroupTally
from stream_icp.screening.window import Window
from stream_icp.streaming.checkpoint import FRESH, AlarmState, read_state
from stream_icp.streaming.connector import Checkpoint, Connector, Polled, Status
from stream_icp.streaming.contexts import Contexts
from stream_icp.streaming.outputs.transaction import OutputTransaction
from stream_icp.streaming.partition import Partition
from stream_icp.streaming.profiles import PartitionProfiles
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

_MOST_PARTITIONS = 1024


def ran_before(store: Store, scope: str) -> bool:
    """Whether a worker on this store has committed under `scope`."""
    return store.pins.any_of(f"{scope}/{number}" for number in range(_MOST_PARTITIONS))


class Partitions:
    """A deleted topic takes its checkpoints with it. So each window is also remembered as it was last committed."""

    def __init__(
        self,
        store: Store,
        connector: Connector,
        settings: StreamSettings,
        contexts: Contexts,
        profiles: PartitionProfiles | None,
    ) -> None:
        self._store, self._connector, self._settings = store, connector, settings
        self._contexts, self._profiles = contexts, profiles
        self._held: dict[int, Partition] = {}
        self._committed: dict[int, tuple[Checkpoint, Window | None]] = {}
        self._restarted: dict[int, str] = {}
        self._seen: dict[int, Checkpoint] = {}
        self.group = GroupTally()

    def __iter__(self) -> Iterator[Partition]:
        return iter(self._held.values())

    def __getitem__(self, number: int) -> Partition:
        return self._held[number]

    def reassign(self, polled: Polled, status: Status, transaction: OutputTransaction) -> None:
        """Drop revoked partitions, and start assigned ones from their checkpoints."""
        self._follow_group(polled, status)
        if self._profiles:
            self._profiles.restore(polled)
        for number in (*polled.revoked, *polled.restoring):
            self._held.pop(number, None)
        for number in status.others.keys() - self._held.keys() - polled.assigned.keys():
            if number in self._committed and status.others[number] != self._committed[number][0]:
                del self._committed[number]
                self._restarted.pop(number, None)
        self._restarted |= polled.restarted
        for number, checkpoint in polled.assigned.items():
            self._start(number, checkpoint, transaction)

    def checkpoint(self, transaction: OutputTransaction, alarms: AlarmState) -> None:
        """Add the changelog's records and the new checkpoints to the commit."""
        if self._profiles and transaction.closed:
            self._profiles.log(self._held, transaction)
        used = {each.window.partition: each.window for each in transaction.closed}
        for number, partition in self._held.items():
            if partition.needs_checkpoint(alarms):
                partition.changed = False
                checkpoint = transaction.commit.events[number] = partition.checkpoint(alarms)
                transaction.afterwards.append(partial(self._remember, partition, checkpoint))
                if window := partition.stream.window or used.get(number):
                    self._pin(partition, window.context.scorer.number, transaction)

    def forget(self) -> None:
        """Drop all partitions, which a failed commit has left ahead of their checkpoints."""
        self._held.clear()

    def _follow_group(self, polled: Polled, status: Status) -> None:
        """Take in the tallies of other workers' partitions. One that was ours keeps our own until it has moved on."""
        for number, checkpoint in {**status.others, **status.checkpoints}.items():
            if number not in self._held and checkpoint != self._seen.get(number):
                with suppress(InputError):  # a newer release, in the middle of an upgrade
                    read_state(checkpoint).tell(self.group, number)
            self._seen[number] = checkpoint
        unread = (number for number, (position, end) in status.progress.items() if position < end)
        self.group.behind = {*status.behind, *unread, *(batch.partition for batch in polled.events)}

    def _start(self, number: int, checkpoint: Checkpoint | None, transaction: OutputTransaction) -> None:
        state, run = read_state(checkpoint), self._restarted.get(number)
        last, window = self._committed.get(number, (None, None))
        if restarted := run is not None and run != state.run:
            state = replace(FRESH, tally=read_state(last).tally, run=run)
        else:
            self._committed.pop(number, None)
        profiles = cases = None
        if self._profiles:
            state, profiles, cases = self._profiles.start(number, state, restarted)
        offset = checkpoint.offset if checkpoint else 0
        stream = Stream(self._settings, profiles, CaseQueue(self.group, number, state.tally, cases), number, state.run)
        partition = self._held[number] = Partition(number, offset, state, stream)
        if state.emitted:
            partition.rebuild(state, self._contexts.of(state))
        elif restarted:
            if window is not None:
                logger.warning("The input of window %s is gone, so it is closed with what it has", window.name)
            partition.stream.window, partition.changed = window, True
            partition.close("recovered", transaction)

    def _remember(self, partition: Partition, checkpoint: Checkpoint) -> None:
        window = partition.stream.window
        self._committed[partition.number] = checkpoint, window and window.as_it_is()
        self._restarted.pop(partition.number, None)

    def _pin(self, partition: Partition, version: int, transaction: OutputTransaction) -> None:
        """Keep the version of an open window from being pruned, even while no worker runs."""
        scope = self._connector.scope
        if scope is None or self._settings.frozen or version == partition.pinned:
            return
        holder, partition.pinned = f"{scope}/{partition.number}", version
        self._store.pins.add(holder, version)
        transaction.afterwards.append(partial(self._store.pins.release_others, holder, version))

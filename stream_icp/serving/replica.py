"""A read-only copy of all that a group remembers, kept up to date from its topic."""

import logging
import time
from bisect import bisect_left
from threading import Lock
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stream_icp.features.entities import times_and_keys
from stream_icp.features.profiles import Profiles
from stream_icp.inputs.rejection import RegistryUnavailableError
from stream_icp.observer import Observer
from stream_icp.screening.cases import Cases
from stream_icp.screening.events import Events
from stream_icp.screening.screen import NextEvents, Screened, screen
from stream_icp.serving.outlook import GroupOutlook, Outlook
from stream_icp.serving.state import broken_amounts
from stream_icp.streaming.alarms import Alarms
from stream_icp.streaming.case_log import CaseTail
from stream_icp.streaming.checkpoint import read_state
from stream_icp.streaming.connector import Batch, Polled, ProfileChanges
from stream_icp.streaming.contexts import Contexts
from stream_icp.streaming.follower import Follower
from stream_icp.streaming.group import GroupCheck
from stream_icp.streaming.profiles import PartitionProfiles
from stream_icp.streaming.settings import StreamSettings
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

CAUGHT_UP_SECONDS = 2.0
"""A replica has caught up once it is at most so stale."""
_AT_ONCE = 500
"""Requests wait while so many of the topic's events are counted."""
_GATHER_SECONDS = 0.05
"""Counting costs much for each batch and little for each event, so the topic's events may wait this long."""
_LOOK_SECONDS = 1.0
"""While Kafka brings no checkpoints, new versions and reports are still taken up."""


class _Memory(NamedTuple):
    """A copy of what the worker of one partition remembers."""

    profiles: Profiles
    cases: Cases
    tail: CaseTail


class Replica:
    """Screens each request as the next event of its partition, on a trial copy of its entity's profile and case.

    Profiles follow from the events alone. Cases also depend on what is left of a budget, so the replica's own count
    only until their window closes, and the changelog then has the last word.

    When the group starts over, the earlier copies answer until the new ones have caught up.
    """

    is_the_record = False

    def __init__(
        self,
        follower: Follower,
        contexts: Contexts,
        settings: StreamSettings,
        alarms: Alarms,
        group: GroupCheck,
        observer: Observer,
    ) -> None:
        self.lock, self.context = Lock(), contexts.current()
        self._follower, self._settings, self._alarms, self._group = follower, settings, alarms, group
        entities = self.context.scorer.schema.entities
        self._profiles = None
        if entities and entities.entity:
            self._profiles = PartitionProfiles(follower, settings.max_profiles, observer)
        self._outlook, self._outlooks = GroupOutlook(contexts, settings), dict[int, Outlook]()
        self._following: dict[int, _Memory] = {}
        self._answering = self._following
        self._checkpoints = follower.checkpoints
        self._pending = Polled()
        self._complete_at: float | None = None
        self._looks, self._warnings = Throttle(_LOOK_SECONDS), Throttle()

    @property
    def stale_seconds(self) -> float | None:
        return None if self._complete_at is None else time.monotonic() - self._complete_at

    def screen(self, events: Events) -> list[Screened]:
        schema, parts = self.context.scorer.schema, []
        times, keys = times_and_keys(schema, events.rows) if schema.entities else (None, np.empty((0, 0)))
        for at, offset in enumerate(events.offsets):
            one = slice(at, at + 1)
            entity = int(keys[at, 0]) if self._profiles else 0
            number = self._partition_of(entity)
            outlook, memory = self._outlooks[number], self._answering.get(number)
            profiles, cases = (memory.profiles, memory.cases) if memory else (None, Cases())
            if profiles is not None:
                profiles.rebase((outlook.open or outlook.next).context.scorer.version.profiles)
                profiles = profiles.trial(entity)
            trial = outlook.stream(self._settings, profiles, cases.trial(entity), None if times is None else times[one])
            parts.append(NextEvents(*trial, Events([offset], events.ids[one], events.rows.take(one)), offset + 1))
        return screen(parts)

    def keep_up(self) -> None:
        if not self._pending.events:
            self._pending = self._follower.poll(_AT_ONCE, _GATHER_SECONDS)
            if self._profiles and (self._pending.restoring or not self._following):
                self._restore(self._profiles, self._pending)
                self._pending = Polled()
        if self._follower.checkpoints is not self._checkpoints or self._looks.admits(time.monotonic()):
            self._look()
        batches, changes = self._pending.events, self._pending.profiles
        count = sum(len(each.values) for each in batches) + sum(len(each.values) for each in changes)
        try:
            while batches:
                self._count(batches)
        except RegistryUnavailableError as error:
            if self._warnings.admits(time.monotonic()):
                logger.warning("The topic's events wait, so answers grow stale. %s", error)
            time.sleep(_GATHER_SECONDS)
            return
        self._take_cases(changes)
        self._note_progress()
        if 0 < count < _AT_ONCE // 2:
            time.sleep(_GATHER_SECONDS)

    def _partition_of(self, entity: int) -> int:
        """The one that has met the entity. Keys have no known format, so a new entity gets the latest window's."""
        for number, memory in self._answering.items():
            if memory.profiles.has(entity):
                return number
        return max(self._outlooks, key=self._recency)

    def _recency(self, number: int) -> tuple[float, bool]:
        """A partition that has had few events may not yet know how long the stream was unobserved."""
        memory = self._answering.get(number)
        return self._outlooks[number].state.opened, memory is not None and memory.profiles.beginning.settled

    def _restore(self, held: PartitionProfiles, polled: Polled) -> None:
        self._following = {}
        held.restore(polled)
        for number, checkpoint in polled.assigned.items():
            _, profiles, cases = held.start(number, read_state(checkpoint), restarted=False)
            self._following[number] = _Memory(profiles, cases, CaseTail())

    def _look(self) -> None:
        checkpoints = self._checkpoints = self._follower.checkpoints
        now = time.time()
        self._group.check({number: each for number, each in checkpoints.items() if each}, now)
        if outlooks := self._outlook.look(checkpoints, now):
            with self.lock:
                self._outlooks, self.context = outlooks, outlooks[0].next.context

    def _count(self, batches: list[Batch]) -> None:
        """Count the last batch, or as much of it as lies in closed windows, and take that off the list."""
        batch = batches[-1]
        memory, checkpoint = self._following[batch.partition], self._checkpoints[batch.partition]
        closed = bisect_left(batch.offsets, checkpoint.offset) if checkpoint else 0
        self._screen(batch.part(0, closed or None), memory.profiles, Cases() if closed else memory.cases)
        batches.pop()
        if 0 < closed < len(batch.offsets):
            batches.append(batch.part(closed))

    def _screen(self, batch: Batch, profiles: Profiles, cases: Cases) -> None:
        outlook = self._outlooks[batch.partition]
        if outlook.open and batch.offsets[0] < outlook.state.emitted:  # the checkpoint has counted what these spend
            unspent = replace(outlook.open.progress, cases=0, blocked_cases=0)
            outlook = outlook._replace(open=outlook.open._replace(progress=unspent))
        with self.lock:
            scorer = self.context.scorer
            decoded = scorer.read(batch.values)
            if not decoded.kept:
                return
            events = Events([batch.offsets[at] for at in decoded.kept], decoded.ids, decoded.rows)
            times, _ = times_and_keys(scorer.schema, events.rows)
            stream, context = outlook.stream(self._settings, profiles, cases, times)
            broken = broken_amounts(self._alarms.amounts, context, events)
            screen([NextEvents(stream, context, events, batch.offsets[-1] + 1, broken)])
            stream.close("time")  # which forgets the cases that are over

    def _take_cases(self, changes: list[ProfileChanges]) -> None:
        with self.lock:
            for number, _, values in changes:
                memory = self._following[number]
                for entity, suspicion in memory.tail.read(values):
                    memory.cases.overrule(entity, suspicion)

    def _note_progress(self) -> None:
        complete_at = self._follower.complete_at
        with self.lock:
            if self._profiles:
                self._profiles.tidy()
            if complete_at is None or complete_at == self._complete_at:
                return
            is_new = self._complete_at is None or self._answering is not self._following
            if is_new and time.monotonic() - complete_at > CAUGHT_UP_SECONDS:
                return
            self._answering, self._complete_at = self._following, complete_at
        if is_new:
            logger.info("Caught up with the group")

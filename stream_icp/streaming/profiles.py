"""The profiles and the open cases of a worker's partitions, and their changelog."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from msgspec.structs import replace

from stream_icp.durations import in_words
from stream_icp.errors import InputError
from stream_icp.features.keys import Keys
from stream_icp.features.profiles import Profiles, States, beginning_after, changelog, rebuilt_after
from stream_icp.features.unobserved import Beginning
from stream_icp.observer import Name, Observer
from stream_icp.plurals import counted
from stream_icp.screening.cases import Cases
from stream_icp.streaming.case_log import CaseLog, is_case
from stream_icp.streaming.checkpoint import PartitionState
from stream_icp.streaming.connector import Connector, Polled, ProfileChanges
from stream_icp.streaming.follower import Follower
from stream_icp.streaming.outputs.transaction import OutputTransaction
from stream_icp.streaming.partition import Partition
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_MANY_LATE = 100
_START_ANEW = "To go on from the profiles that history left, run a new --group with --start."


class PartitionProfiles:
    """The changelog holds each profile as it was at the partition's checkpoint; a rebuild computes the rest again."""

    def __init__(self, connector: Connector | Follower, limit: int, observer: Observer) -> None:
        self._limit, self._observer = limit, observer
        self._held: dict[int, Profiles] = {}
        self._case_logs: dict[int, CaseLog] = {}
        self._logged = connector.scope is not None
        self._throttle = Throttle()
        self._moved_to_disk = 0
        self.partitions = 1
        if self._logged:
            keep_profiles: Callable[[], int] | None = getattr(connector, "keep_profiles", None)
            if keep_profiles is None:
                raise InputError(
                    "This model was fitted with --entity, and this connector cannot store profiles: it has no "
                    "`keep_profiles`. Fit without --entity; --watch works with any connector."
                )
            self.partitions = keep_profiles()

    def restore(self, polled: Polled) -> None:
        """Forget the partitions that are gone, and take in what the changelog gives back."""
        for number in polled.revoked:
            self._held.pop(number, None)
            self._case_logs.pop(number, None)
        for number in polled.restoring:
            self._held[number], self._case_logs[number] = Profiles(None), CaseLog()
        for number, keys, values in polled.profiles:
            self._case_logs[number].restore(keys, values)
            self._held[number].restore(keys, [None if is_case(value) else value for value in values])
            self._fit_in_memory()

    def start(self, number: int, state: PartitionState, restarted: bool) -> tuple[PartitionState, Profiles, Cases]:
        """Check a partition's restored profiles against its checkpoint, and return them with its cases."""
        if not self._logged or number not in self._held:
            self._held[number], self._case_logs[number] = Profiles(None), CaseLog()
        profiles, restored, cases = self._held[number], len(self._held[number]), self._case_logs[number].cases()
        if not self._logged:
            return state, profiles, cases
        if state.partitions not in (0, self.partitions):
            raise InputError(
                f"The topic had {counted(state.partitions, 'partition')} when this group's profiles were made, and "
                f"now has {self.partitions}, so entities have moved away from their profiles. {_START_ANEW}"
            )
        if state.logged and not restored:
            raise InputError(f"The changelog has lost the profiles of partition {number}. {_START_ANEW}")
        if restored and not state.partitions and not restarted:
            logger.error(
                "The offset of partition %d was not committed with its profiles. If it was moved back, events that "
                "are read again count twice in them. %s",
                *(number, _START_ANEW),
            )
        logger.info("Partition %d has %s from the changelog", number, counted(restored, "profile"))
        if not (state.partitions or restored):
            state = replace(state, beginning=Beginning())
        profiles.beginning = state.beginning or Beginning(settled=True)
        profiles.rebuilt_at = state.rebuilt_at
        return replace(state, partitions=self.partitions), profiles, cases

    def log(self, partitions: Mapping[int, Partition], transaction: OutputTransaction) -> None:
        """Add the cases and profiles that closed windows have changed to the commit, and those that expired."""
        changes = transaction.commit.profiles
        closed: dict[int, list[tuple[Keys, States]]] = defaultdict(list)
        for window, _, events, _, _, cases, _ in transaction.closed:
            if cases and self._logged:
                changes.append(ProfileChanges(window.partition, *self._case_logs[window.partition].records(cases)))
            if events is not None and events.hashes is not None and events.profiles is not None:
                closed[window.partition].append((events.hashes[:, :1], events.profiles))
        for number, windows in closed.items():
            profiles, state = self._held[number], partitions[number].state
            entities, states = map(np.concatenate, zip(*windows, strict=True))
            if beginning := beginning_after(states):
                transaction.afterwards.append(partial(_tell_of_unobserved_time, number, beginning))
            if self._logged:
                keys, values = changelog(entities, states)
                changes.append(ProfileChanges(number, keys, [*values]))
                changes += [ProfileChanges(number, *profiles.log_memos(each)) for _, each in windows]
                partitions[number].state = replace(
                    state,
                    logged=state.logged or bool(keys),
                    beginning=beginning or state.beginning,
                    rebuilt_at=rebuilt_after(states) or state.rebuilt_at,
                )
            if (expired := profiles.expire()) and self._logged:
                changes.append(ProfileChanges(number, expired, [None] * len(expired)))
            if profiles.late >= _MANY_LATE:
                profiles.late = 0
                self._warn_of_disorder(transaction.now)
        self._fit_in_memory()
        transaction.afterwards.append(self._report)

    def tidy(self) -> None:
        """For a reader that logs nothing: delete the profiles that have expired, and keep to the limit."""
        for profiles in self._held.values():
            profiles.expire()
        self._fit_in_memory()
        self._report()

    def _fit_in_memory(self) -> None:
        """If there are too many profiles in memory, each partition keeps an equal share."""
        if self._in_memory() > self._limit:
            share = max(1, self._limit // len(self._held))
            self._moved_to_disk += sum(profiles.held.fit(share) for profiles in self._held.values())

    def _in_memory(self) -> int:
        return sum(len(profiles.held.in_memory) for profiles in self._held.values())

    def _report(self) -> None:
        self._observer.gauge(Name.PROFILES, self._in_memory())
        self._observer.count(Name.DROPPED_PROFILES_TOTAL, self._moved_to_disk)
        self._moved_to_disk = 0

    def _warn_of_disorder(self, now: float) -> None:
        if self._throttle.admits(now):
            logger.warning(
                "Many events came over a day behind their entity's latest. Each counts as if no time had passed, "
                "which looks like a burst: send events in time order."
            )


def _tell_of_unobserved_time(partition: int, beginning: Beginning) -> None:
    if beginning.settled and beginning.unobserved:
        since, until = beginning.unobserved
        logger.info(
            "Partition %d begins %s after its version's profiles end. That time does not count as silence.",
            *(partition, in_words(until - since)),
        )

"""The profiles of a worker's partitions, and their changelog."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from weakref import WeakKeyDictionary

import numpy as np
from msgspec.structs import replace

from stream_icp.errors import InputError
from stream_icp.features.entities import changelog
from stream_icp.features.profiles import Profiles
from stream_icp.store.version import Version
from stream_icp.streaming.checkpoint import PartitionState
from stream_icp.streaming.connector import Connector, Polled, ProfileChanges
from stream_icp.streaming.observer import Observer
from stream_icp.streaming.outputs.transaction import OutputTransaction
from stream_icp.streaming.partition import Partition
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_MANY_LATE = 100
_START_ANEW = "To go on from the profiles that history left, run a new --group with --start."


class PartitionProfiles:
    """The changelog holds each profile as it was at the partition's checkpoint; a rebuild computes the rest again."""

    def __init__(self, connector: Connector, limit: int, observer: Observer) -> None:
        self._limit, self._observer = limit, observer
        self._histories: WeakKeyDictionary[Profiles, int] = WeakKeyDictionary()
        self._held: dict[int, Profiles] = {}
        self._logged = connector.scope is not None
        self._throttle = Throttle()
        self.partitions = 1
        if self._logged:
            keep_profiles: Callable[[], int] | None = getattr(connector, "keep_profiles", None)
            if keep_profiles is None:
                raise InputError(
                    "This model was fitted with --entity, and this connector cannot store profiles: it has no "
                    "`keep_profiles`. Fit without --entity; --watch works with any connector."
                )
            self.partitions = keep_profiles()

    def of(self, partition: int, version: Version) -> Profiles:
        """A partition's profiles, in which an entity not yet seen has the profile that this version's history left."""
        profiles = self._held[partition]
        if self._histories.get(profiles) != version.number:
            self._histories[profiles] = version.number
            profiles.rebase(version.profiles)
        return profiles

    def restore(self, polled: Polled) -> None:
        """Forget the partitions that are gone, and take in what the changelog gives back."""
        for number in polled.revoked:
            self._held.pop(number, None)
        for number in polled.restoring:
            self._held[number] = self._fresh()
        for number, keys, values in polled.profiles:
            self._held[number].restore(keys, values)

    def start(self, number: int, state: PartitionState, restarted: bool) -> PartitionState:
        """Check a partition's restored profiles against its checkpoint, and return the state to go on with."""
        if not self._logged:
            self._held[number] = self._fresh()
            return state
        if number not in self._held:
            self._held[number] = self._fresh()
        restored = len(self._held[number])
        if state.partitions not in (0, self.partitions):
            raise InputError(
                f"The topic had {state.partitions} partitions when this group's profiles were made, and now has "
                f"{self.partitions}, so entities have moved away from their profiles. {_START_ANEW}"
            )
        if state.logged and not restored:
            raise InputError(f"The changelog has lost the profiles of partition {number}. {_START_ANEW}")
        if restored and not state.partitions and not restarted:
            logger.error(
                "The offset of partition %d was not committed with its profiles. If it was moved back, events that "
                "are read again count twice in them. %s",
                *(number, _START_ANEW),
            )
        logger.info("Partition %d has %d profiles from the changelog", number, restored)
        return replace(state, partitions=self.partitions)

    def log(self, partitions: Mapping[int, Partition], transaction: OutputTransaction) -> None:
        """Add the profiles that closed windows have changed to the commit, and then those that have expired."""
        changes = transaction.commit.profiles
        closed = defaultdict(list)
        for window, (_, events, _) in transaction.closed if self._logged else ():
            if events is not None and events.hashes is not None and events.profiles is not None:
                closed[window.partition].append((events.hashes[:, :1], events.profiles))
        for number, windows in closed.items():
            keys, values = changelog(*map(np.concatenate, zip(*windows, strict=True)))
            changes.append(ProfileChanges(number, keys, [*values]))
            state = partitions[number].state
            partitions[number].state = replace(state, logged=state.logged or bool(keys))
        dropped = 0
        for number in {window.partition for window, _ in transaction.closed}:
            profiles = self._held[number]
            profiles.limit, before = max(1, self._limit // len(self._held)), profiles.dropped
            if (expired := profiles.expire()) and self._logged:
                changes.append(ProfileChanges(number, expired, [None] * len(expired)))
            dropped += profiles.dropped - before
            if profiles.late >= _MANY_LATE:
                profiles.late = 0
                self._warn_of_disorder(transaction.now)
        held = sum(map(len, self._held.values()))
        transaction.afterwards.append(lambda: self._observer.profiles_counted(held, dropped))

    def _warn_of_disorder(self, now: float) -> None:
        if self._throttle.admits(now):
            logger.warning(
                "Many events came over a day behind their entity's latest. Each counts as if no time had passed, "
                "which looks like a burst: send events in time order."
            )

    def _fresh(self) -> Profiles:
        return Profiles(None, self._limit)

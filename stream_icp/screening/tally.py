"""What each partition has counted for `online`, and the sum of that over the group. A tally is a stored format.

An event *would open a case* at a threshold if it passes, and no recent event of its entity has. Tallies count such
events at every threshold of two grids, one of p-values and one of priorities. Old counts fade.
"""

from collections.abc import Collection
from typing import NamedTuple

import msgspec
import numpy as np

from stream_icp import policy
from stream_icp.conformal.arrays import Floats, Ints
from stream_icp.conformal.online import GRID
from stream_icp.features.decay import DAY
from stream_icp.screening.settings import Priority
from stream_icp.screening.terms import OnlineTerms

PRIORITY_GRID = 0.001 * 1.6 ** np.arange(90)
"""Like the grid of p-values, it begins with the loosest threshold."""

_LONGEST_STEP = policy.BUCKET_DAYS * DAY
_AHEAD_IN_A_ROW, _BEHIND_IN_A_ROW = 5, 100


def cases_by_p_value(thresholds: Floats, p_values: Floats, earlier: Floats) -> Ints:
    """How many events would open a case at each threshold, given the smallest `earlier` p-value of each's entity."""
    passing, joining = np.sort(p_values), np.sort(np.maximum(p_values, earlier))
    return passing.searchsorted(thresholds, "right") - joining.searchsorted(thresholds, "right")


def cases_by_priority(thresholds: Floats, priorities: Floats, earlier: Floats) -> Ints:
    """The same for priorities, of which the highest pass."""
    return cases_by_p_value(-thresholds, -priorities, -earlier)


class Counts(msgspec.Struct, frozen=True, array_like=True):
    """The cases that would have opened at each threshold of a grid, among so many events and in so many days."""

    cases: bytes
    """As 32-bit floats, since Kafka takes only 4,096 bytes with an offset."""
    events: float = 0.0
    days: float = 0.0

    @property
    def array(self) -> Floats:
        return np.frombuffer(self.cases, "<f4").astype(np.float64)

    def plus(self, cases: Ints, events: int, days: float, halvings: float) -> "Counts":
        """These counts, faded, and a window's."""
        kept = 0.5**halvings
        total = (self.array * kept + cases).astype("<f4").tobytes()
        return Counts(total, self.events * kept + events, self.days * kept + days)


NO_P_VALUES, NO_PRIORITIES = Counts(bytes(4 * len(GRID))), Counts(bytes(4 * len(PRIORITY_GRID)))


class StreamTime(msgspec.Struct, frozen=True, array_like=True):
    """How far a partition's events have got. A few wrong times must neither fill the budget nor stop it filling."""

    now: float
    strays: int = 0
    """How many events in a row were days away from `now`."""

    def after(self, times: Floats) -> tuple["StreamTime", float]:
        """The time after one or more events, and the days that have passed. A leap counts as a bucketful at most."""
        now, strays, passed = self.now, self.strays, 0.0
        earliest, latest = float(times.min()), float(times.max())
        all_near = now - _LONGEST_STEP <= earliest and latest <= now + _LONGEST_STEP
        for time in [latest] if all_near else times.tolist():
            if abs(time - now) <= _LONGEST_STEP:
                now, strays, passed = max(now, time), 0, passed + max(time - now, 0.0)
            elif strays + 1 < (_AHEAD_IN_A_ROW if time > now else _BEHIND_IN_A_ROW):
                strays += 1
            else:
                now, strays, passed = time, 0, passed + _LONGEST_STEP * (time > now)
        return StreamTime(now, strays), passed / DAY


class PartitionTally(msgspec.Struct, frozen=True, omit_defaults=True):
    """What one partition's closed windows add to its group's counts and accounts."""

    time: StreamTime | None = None
    by_p_value: Counts = NO_P_VALUES
    by_priority: Counts = NO_PRIORITIES
    priority: Priority = "suspicion"
    """What `by_priority` has counted."""
    cases: int = 0
    """All that the partition has ever opened."""
    group_cases: int = 0
    """All that the group had opened when `by_p_value` last faded."""
    balance: float = 0.0
    block_balance: float = 0.0
    bucket: float = 0.0
    """In days of the budget, so that it keeps its meaning when the budget changes."""
    terms: OnlineTerms | None = None
    """Those of the last window, which tell a replica what the group is asked for while no window is open."""

    def counts_by(self, priority: Priority) -> Counts:
        return self.by_priority if priority == self.priority else NO_PRIORITIES


class Accounts(NamedTuple):
    """The group's accounts, and the partitions that take part in its traffic."""

    partitions: list[int]
    cases: int
    balance: float
    block_balance: float
    bucket: float


class GroupTally:
    """The latest known tally of each partition of a group. A file is a group of one.

    In a backlog, partitions can be days apart. So nothing here takes them to be at the same time: the group's days
    are the mean of its partitions' days, and each partition fills the bucket by its share of the days that it has read.
    """

    def __init__(self) -> None:
        self.tallies: dict[int, PartitionTally] = {}
        self.in_open_windows: dict[int, float] = {}
        """The days of budget that each partition's open window has spent."""
        self.behind: Collection[int] = ()
        """The partitions that have events to read."""
        self.at_ceiling = False
        """Whether the ceiling held back the last window that this process opened."""

    @property
    def bucket(self) -> float:
        """The days of budget that are left."""
        filled = sum(each.bucket for each in self.tallies.values())
        return policy.FIRST_BUCKET_DAYS + filled - sum(self.in_open_windows.values())

    def accounts(self, partition: int) -> Accounts:
        """As one partition sees them. Another that has been silent for days leaves its share to the rest."""
        own, tallies = self.tallies[partition].time, self.tallies.values()
        since = own.now - _LONGEST_STEP if own else -np.inf
        heard = {number for number, each in self.tallies.items() if each.time and each.time.now >= since}
        return Accounts(
            sorted({partition, *heard, *self.behind}),
            sum(each.cases for each in tallies),
            policy.FIRST_BALANCE + sum(each.balance for each in tallies),
            policy.FIRST_BALANCE + sum(each.block_balance for each in tallies),
            self.bucket,
        )

    def by_p_value(self, accounts: Accounts) -> tuple[Floats, float]:
        """The cases at each threshold, and the events that they were among."""
        cases, events = np.zeros(len(GRID)), 0.0
        for tally in self._of(accounts):
            kept = 0.5 ** policy.level_halvings(0.0, accounts.cases - tally.group_cases)
            cases, events = cases + kept * tally.by_p_value.array, events + kept * tally.by_p_value.events
        return cases, events

    def by_priority(self, accounts: Accounts, priority: Priority) -> tuple[Floats, float, float]:
        """The cases at each threshold, and the events and the days that they were among."""
        counts = [tally.counts_by(priority) for tally in self._of(accounts)]
        cases, days = np.sum([each.array for each in counts], axis=0), sum(each.days for each in counts)
        return cases, sum(each.events for each in counts), days / len(accounts.partitions)

    def _of(self, accounts: Accounts) -> list[PartitionTally]:
        return [self.tallies[number] for number in accounts.partitions if number in self.tallies]

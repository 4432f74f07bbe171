"""One stream's part in its group's queue of cases."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.screening.cases import CaseChanges, Cases
from stream_icp.screening.ranking import Ranked
from stream_icp.screening.rule import SlowRule, WindowCounts
from stream_icp.screening.tally import GroupTally, PartitionTally
from stream_icp.screening.terms import OnlineProgress
from stream_icp.screening.triage import Triaged, triage

_NOTHING = PartitionTally()


class CaseQueue:
    """A partition's open cases and its tally, which it keeps up to date in the `group`. Without one it is alone."""

    def __init__(
        self,
        group: GroupTally | None = None,
        partition: int = 0,
        tally: PartitionTally | None = None,
        cases: Cases | None = None,
    ) -> None:
        self._group, self._partition, self._cases = group or GroupTally(), partition, cases or Cases()
        self._group.tallies[partition] = tally or _NOTHING
        self._group.in_open_windows.pop(partition, None)

    @property
    def tally(self) -> PartitionTally | None:
        """As it was when the last window closed, if `online` has closed any."""
        tally = self._group.tallies[self._partition]
        return None if tally == _NOTHING else tally

    def open(self, rule: SlowRule) -> OnlineProgress:
        """Fix a new window's thresholds."""
        thresholds = rule.thresholds(self._group, self._partition)
        self._group.at_ceiling = thresholds.at_ceiling
        return OnlineProgress.at_start(rule.terms, thresholds)

    def decide(
        self,
        rule: SlowRule,
        progress: OnlineProgress,
        counts: WindowCounts,
        events: Ranked,
        names: tuple[Sequence[Any], Sequence[int]],
    ) -> tuple[Triaged, OnlineProgress, WindowCounts]:
        triaged, progress, counts = triage(rule, progress, counts, self._cases, events, names)
        self._group.in_open_windows[self._partition] = progress.days_of_budget
        return triaged, progress, counts

    def close(self, rule: SlowRule, progress: OnlineProgress, counts: WindowCounts, times: Floats) -> CaseChanges:
        """Add a window to the tally. Return what it changed of the open cases."""
        tally = rule.settle(self._group, self._partition, progress, counts, times[np.isfinite(times)])
        self._group.tallies[self._partition] = tally
        self._group.in_open_windows.pop(self._partition, None)
        if tally.time and not tally.time.strays:  # or the time is in doubt
            self._cases.forget_old(tally.time.now, rule.terms.cases)
        return self._cases.take_changes()

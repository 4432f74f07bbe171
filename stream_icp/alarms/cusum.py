"""The cumulative sums behind the drift alarm."""

from dataclasses import dataclass

from stream_icp.alarms.cycles import WEEK

EVIDENCE = 14.0
"""The log-likelihood ratio that raises a sum, where history shows no cycle."""


@dataclass(slots=True)
class CumulativeSum:
    """Evidence of drift, added up block by block and held at zero or above, so that a quiet past earns no credit.

    It is raised from when it reaches `limit`, over `patience` slots of time or more, until it is zero again.
    """

    limit: float
    patience: int = 0
    evidence: float = 0.0
    first_slot: int | None = None
    raised: bool = False

    def add(self, step: float, slot: int) -> bool:
        if self.evidence + step > 0:
            # The cap keeps a long drift from holding the alarm up long after its end.
            self.evidence = min(self.evidence + step, self.limit + EVIDENCE)
            self.raised |= self._slots_until(slot) >= self.patience and self.evidence >= self.limit
        else:
            self.clear()
        return self.raised

    def clear(self) -> None:
        self.evidence, self.first_slot, self.raised = 0.0, None, False

    def _slots_until(self, slot: int) -> int:
        """The time since the sum left zero. Slots that it met would not do: a sparse or coarse clock meets few."""
        if slot == WEEK:
            return 0
        if self.first_slot is None:
            self.first_slot = slot
        return min((slot - self.first_slot) % WEEK, (self.first_slot - slot) % WEEK)

    def succeed(self, earlier: "CumulativeSum") -> None:
        # A refit answers a raised sum. However high a cycle has put the limit, it then clears soon if drift has ended.
        most = 2 * EVIDENCE if earlier.raised else self.limit + EVIDENCE
        self.evidence = min(earlier.evidence * self.limit / earlier.limit, most)
        self.first_slot, self.raised = earlier.first_slot, earlier.raised

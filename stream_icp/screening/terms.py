"""What `online` decides a window by, and how far it has got. Checkpoints hold all of it: this is a stored format."""

import msgspec

from stream_icp.conformal.online import OnlineState
from stream_icp.screening.settings import Priority


class OnlineTerms(msgspec.Struct, frozen=True, omit_defaults=True):
    """The settings and the price that hold for one window, whatever changes meanwhile."""

    alpha: float
    confidence: float | None
    allowance: float
    price: float
    fraud_rate: float | None = None
    cases: float = 0.0
    """Flags of one entity that are at most so many seconds apart are one case."""
    budget: float | None = None
    priority: Priority = "suspicion"
    block: float | None = None


class Tier(msgspec.Struct, frozen=True, omit_defaults=True):
    """What it takes to be flagged for review, or to be blocked, and what that is expected to cost for each event."""

    threshold: float = 0.0
    """The largest p-value that passes. For reviews under a budget it is the least priority instead."""
    false_flags: float = 0.0
    false_cases: float = 0.0


class Thresholds(msgspec.Struct, frozen=True, omit_defaults=True):
    """What the whole group's counts allowed when a window opened."""

    review: Tier = Tier()
    block: Tier = Tier()
    room: int = 0
    """How many cases the window may open for review, under a budget."""
    at_ceiling: bool = False
    """Whether the ceiling stops a looser threshold."""


class OnlineProgress(msgspec.Struct, frozen=True, omit_defaults=True):
    """What has been decided in an open window."""

    terms: OnlineTerms
    state: OnlineState
    """The accounts of the rule that formats 2 and 3 decided by. Their workers need the field to take a window over."""
    flagged: int = 0
    expected_false: float = 0.0
    thresholds: Thresholds | None = None
    """A window that an earlier release opened has none."""
    cases: int = 0
    blocked_cases: int = 0
    """Those of `cases` that a block opened."""
    held_back: int = 0
    """How many events would have opened a case, had the budget not been spent."""
    expected_false_cases: float = 0.0

    @classmethod
    def at_start(cls, terms: OnlineTerms, thresholds: Thresholds | None) -> "OnlineProgress":
        """Of a window that has decided nothing yet."""
        return cls(terms, OnlineState(), thresholds=thresholds)

    @property
    def reviews(self) -> int:
        """The cases that count against a budget."""
        return self.cases - self.blocked_cases

    @property
    def days_of_budget(self) -> float:
        return self.reviews / self.terms.budget if self.terms.budget else 0.0

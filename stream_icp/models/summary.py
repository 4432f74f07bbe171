"""What was selected and why, for `fit` to print and the store to keep."""

from enum import StrEnum

from msgspec import Struct

FEW_CALIBRATION_INLIERS = "Little will be flagged unless outliers are common."
"""How the warning about a small calibration set begins."""


class Kind(StrEnum):
    ONE_CLASS = "one-class"
    BINARY = "binary"
    BLEND = "blend"
    OUTLIER = "outlier"
    """A one-class model trained on the outliers, for u1."""


class Role(StrEnum):
    NONE = ""
    KNOWN = "known outliers"
    UNKNOWN = "unknown kinds"
    BOTH = "known outliers, unknown kinds"
    U1 = "u1"
    CONTENDER = "contender"
    LEFT_OUT = "left out"


class Entry(Struct, frozen=True):
    """One line of the leaderboard."""

    name: str
    kind: Kind
    value: float | None = None
    error: float | None = None
    """The standard error of `value`."""
    cost: float | None = None
    """Estimated microseconds per event."""
    role: Role = Role.NONE
    note: str = ""


class Summary(Struct, frozen=True, kw_only=True):
    preset: str
    seed: int
    training_inliers: int
    calibration_inliers: int = 0
    outliers: int
    criterion: str
    """What `Entry.value` measures. Higher is better."""
    leaderboard: list[Entry]
    selected: list[str]
    weighted: bool = False
    unknown_share: float = 0.0
    informativeness: float | None = None
    """Mean u1 of the inliers times log(1 + outliers). Below 1, u1 tells inliers from outliers."""
    expected_recall: float | None = None
    """Estimated from held-out outliers, for windows of 1,000 with 2% outliers at level 0.1."""
    weak: bool = False
    """Little will be flagged, and a warning says why."""
    reasons: list[str] = []
    warnings: list[str] = []


def best_first(entries: list[Entry]) -> list[Entry]:
    """Models for s0, then models for u1, then those left out; each by value."""
    return sorted(
        entries,
        key=lambda entry: (entry.role is Role.LEFT_OUT, entry.kind is Kind.OUTLIER, -(entry.value or 0.0)),
    )

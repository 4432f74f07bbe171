"""The JSON records of the four outputs. Their fields are public: add, never rename or remove."""

from typing import Any, Literal

import msgspec

ClosedBy = Literal["count", "time", "end", "recovered"]


class ScoreRecord(msgspec.Struct, gc=False):
    """One for each scored event."""

    id: Any
    p_value: float
    p_inlier: float
    p_outlier: float | None
    model: int
    window: str
    position: int | str


class OnlineScoreRecord(ScoreRecord, gc=False):
    """A score under `online`, which decides each event at once."""

    flagged: bool
    threshold: float


class FlagRecord(msgspec.Struct, omit_defaults=True):
    """One for each flagged event. `event` is null, and `event_omitted` says why, when the output cannot hold it."""

    id: Any
    p_value: float
    model: int
    window: str
    position: int | str
    event: Any
    event_omitted: str | None = None
    reasons: list[Any] | None = None
    case: Any = None
    opens_case: bool | None = None
    action: Literal["review", "block"] | None = None
    priority: float | None = None
    """Only `online` gives these four."""


class WindowRecord(msgspec.Struct):
    """One for each closed window."""

    window: str
    size: int
    flagged: int
    alpha: float
    procedure: str
    model: int
    closed_by: ClosedBy
    min_flags: int
    expected_false: float = 0.0

    def forecast(self) -> float:
        """How many false cases to expect. Under a window procedure, each flag is a case."""
        return self.expected_false


class OnlineWindowRecord(WindowRecord):
    """A window under `online`, which gathers flags into cases."""

    cases: int = 0
    expected_false_cases: float = 0.0
    blocked_cases: int = 0
    held_back: int = 0

    def forecast(self) -> float:
        return self.expected_false_cases


class DeadLetter(msgspec.Struct, omit_defaults=True):
    """One for each unusable message. `value_base64` holds its bytes, cut short only when `truncated`."""

    cause: str
    detail: str
    source: str
    partition: int
    offset: int
    size: int
    value_base64: bytes | None
    line: int | None = None
    text: str | None = None
    truncated: bool = False
    sha256: str | None = None

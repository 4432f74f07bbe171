"""The settings of a processor."""

from pydantic import Field

from stream_icp.conformal.procedures import Procedure
from stream_icp.feedback.settings import StoreSettings


class StreamSettings(StoreSettings):
    """How events are grouped and closed, and when labels start a refit."""

    alpha: float = Field(default=0.1, gt=0, lt=1)
    window: int = Field(default=1000, ge=1)
    window_seconds: float = Field(default=60, gt=0)
    procedure: Procedure = Procedure.CONDITIONAL
    confidence: float | None = Field(default=None, ge=0.5, lt=1)
    allowance: float = Field(default=100, ge=0)
    """False flags for each million events that `online` may spend while it finds nothing."""
    reasons: int = Field(default=0, ge=0, le=20)
    redact: tuple[str, ...] = ()
    """Fields to mask in flags."""
    max_profiles: int = Field(default=2_000_000, ge=1)
    batch_size: int = Field(default=5000, ge=1)

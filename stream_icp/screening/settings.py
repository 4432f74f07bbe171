"""The settings that decisions depend on."""

from pydantic import BaseModel, ConfigDict, Field

from stream_icp.conformal.procedures import Procedure


class ScreenSettings(BaseModel):
    """How events are grouped and decided, and how many reasons a flag gets."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    alpha: float = Field(default=0.1, gt=0, lt=1)
    window: int = Field(default=1000, ge=1)
    window_seconds: float = Field(default=60, gt=0)
    procedure: Procedure = Procedure.CONDITIONAL
    confidence: float | None = Field(default=None, ge=0.5, lt=1)
    allowance: float = Field(default=100, ge=0)
    """False flags for each million events that `online` may spend while it finds nothing."""
    reasons: int = Field(default=0, ge=0, le=20)

    @property
    def online(self) -> bool:
        return self.procedure is Procedure.ONLINE

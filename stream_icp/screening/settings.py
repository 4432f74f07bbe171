"""The settings that decisions depend on."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from stream_icp.conformal.procedures import Procedure
from stream_icp.durations import Duration
from stream_icp.errors import InputError
from stream_icp.inputs.schema import Schema

Priority = Literal["suspicion", "money"]

_DAY = 86_400


class ScreenSettings(BaseModel):
    """How events are grouped and decided, and how many reasons a flag gets."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    alpha: float = Field(default=0.1, gt=0, lt=1)
    window: int = Field(default=1000, ge=1)
    window_seconds: float = Field(default=60, gt=0)
    procedure: Procedure = Procedure.CONDITIONAL
    """Unless it is given, `for_model` may choose `online` instead."""
    confidence: float | None = Field(default=None, ge=0.5, lt=1)
    allowance: float = Field(default=100, ge=0)
    """False flags for each million events that `online` may spend while it finds nothing."""
    cases: Duration | None = None
    budget: float | None = Field(default=None, gt=0, le=1e9)
    priority: Priority = "suspicion"
    block: float | None = Field(default=None, gt=0, lt=1)
    reasons: int = Field(default=0, ge=0, le=20)

    @property
    def online(self) -> bool:
        return self.procedure is Procedure.ONLINE

    def case_seconds(self, schema: Schema) -> float:
        """How close together two flags of an entity must be to make one case."""
        if not (schema.entities and schema.entities.entity):
            return 0.0
        return _DAY if self.cases is None else self.cases

    def with_procedure(self, defaults_to_online: bool) -> Self:
        """These settings with the procedure that they or the model imply."""
        if "procedure" not in self.model_fields_set and (self._of_queue() or defaults_to_online):
            return self.model_copy(update={"procedure": Procedure.ONLINE})
        return self

    def for_model(self, *, has_entity: bool, has_amount: bool, defaults_to_online: bool) -> Self:
        """As `with_procedure`, but any setting that could have no effect is an error."""
        settings = self.with_procedure(defaults_to_online)
        if not settings.online and (unused := [*self._of_queue(), *["confidence"] * (self.confidence is not None)]):
            raise InputError(f"--{unused[0]} is for --procedure online, and the procedure is {self.procedure}.")
        if self.cases and not has_entity:
            raise InputError("--cases gathers the flags of one entity, so the model must be fitted with --entity.")
        if self.priority == "money" and not has_amount:
            raise InputError("--priority money needs each payment's amount, so the model must be fitted with --amount.")
        if self.block and self.budget is None and self.block >= self.alpha:
            raise InputError(f"--block {self.block:g} must be below --alpha {self.alpha:g}, or all flags are blocks.")
        return settings

    def _of_queue(self) -> list[str]:
        """The given settings that only `online` has."""
        asked = {
            "budget": self.budget is not None,
            "block": self.block is not None,
            "priority": self.priority == "money",
            "cases": self.cases is not None,
        }
        return [name for name, given in asked.items() if given]

"""The keyword arguments of `Screener`, which are the commands' settings."""

import difflib
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from stream_icp.errors import InputError
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.settings import ReadSettings
from stream_icp.models.settings import FitSettings
from stream_icp.models.toolbox import explain
from stream_icp.screening.settings import ScreenSettings
from stream_icp.training.history.settings import HistorySettings


class RunArguments(ScreenSettings, ReadSettings):
    """The settings of `run` that say how events are read and decided."""

    time_format: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        for name in given.keys() - cls.model_fields.keys():
            near = "".join(f" Did you mean `{each}`?" for each in difflib.get_close_matches(name, cls.model_fields, 1))
            raise InputError(f"This method of Screener has no setting `{name}`.{near}")
        try:
            arguments = cls(**{name: _plain(value) for name, value in given.items() if value is not None})
        except ValidationError as error:
            raise InputError(f"The settings cannot be used: {explain(error)}.") from None
        return arguments

    @property
    def reading(self) -> ReadOptions:
        return ReadOptions(**{name: getattr(self, name) for name in (*ReadSettings.model_fields, "time_format")})


class FitArguments(RunArguments, FitSettings, HistorySettings):
    """Those, and the settings of `fit`."""

    model: Path | None = None

    @property
    def fitting(self) -> FitSettings:
        return FitSettings(**{name: getattr(self, name) for name in FitSettings.model_fields})


def _plain(value: Any) -> Any:
    return value.total_seconds() if isinstance(value, timedelta) else value

"""Durations as settings write them: 90s, 15m, 12h or 7d."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

_UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}


def seconds(value: Any) -> Any:
    """Read a duration. Text needs its unit, since a bare 7 might mean days; a number is seconds.

    >>> seconds("90s"), seconds("1.5h"), seconds("0")
    (90.0, 5400.0, 0.0)
    """
    if not isinstance(value, str):
        return value
    if value.strip() == "0":
        return 0.0
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([dhms])", value.strip())):
        raise ValueError("write a duration as 90s, 15m, 12h or 7d")
    return float(match[1]) * _UNITS[match[2]]


def written(duration: float) -> str:
    """A duration in the largest unit that divides it.

    >>> written(604_800), written(90)
    ('7d', '90s')
    """
    unit = next((unit for unit, size in _UNITS.items() if duration >= size and duration % size == 0), "s")
    return f"{duration / _UNITS[unit]:.10g}{unit}"


Duration = Annotated[float, BeforeValidator(seconds), Field(ge=0, allow_inf_nan=False)]

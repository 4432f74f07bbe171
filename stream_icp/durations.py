"""Durations and moments as settings write them, such as 90s, 7d or 2025-06-30T12:00Z, and in plain words."""

import re
import time
from datetime import UTC, datetime
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from stream_icp.plurals import counted

_UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}
_WORDS = {"day": 86_400, "hour": 3_600, "minute": 60}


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


def in_words(duration: float) -> str:
    """A duration as a person would say it, rounded.

    >>> [in_words(each) for each in (864_000, 216_000, 86_400, 129_600, 3_600, 600, 42.3)]
    ['10 days', '2.5 days', '24 hours', '36 hours', '60 minutes', '10 minutes', '42 seconds']
    """
    unit, size = next(((unit, size) for unit, size in _WORDS.items() if duration >= 2 * size), ("second", 1))
    count = duration / size
    number = f"{count:,.0f}" if count >= 10 else f"{round(count, 1):g}"
    return f"{number} {unit}" + "s" * (number != "1")


def about(seconds: float) -> str:
    """A length of time in the largest unit that counts at least two.

    >>> about(1), about(90), about(86_400), about(1e6)
    ('1 second', '90 seconds', '24 hours', '12 days')
    """
    units = (("day", 86_400), ("hour", 3_600), ("minute", 60))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("second", 1))
    return counted(round(seconds / length), name)


Duration = Annotated[float, BeforeValidator(seconds), Field(ge=0, allow_inf_nan=False)]


def read_moment(text: str) -> datetime:
    """Read ISO 8601, or Unix time in seconds or milliseconds. Without a zone it is UTC, and a date is its midnight.

    >>> [read_moment(text).timestamp() for text in ("2001-09-09T01:46:40", "1000000000", "1000000000500")]
    [1000000000.0, 1000000000.0, 1000000000.5]
    """
    text = text.strip()
    if re.fullmatch(r"\d{10}(\.\d+)?|\d{13}", text):
        return datetime.fromtimestamp(float(text) / (1000 if float(text) >= 1e10 else 1), UTC)
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def utc(moment: float) -> str:
    """A Unix time as `read_moment` reads it.

    >>> utc(86_400.5)
    '1970-01-02T00:00:00Z'
    """
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(min(max(moment, -1e10), 2.5e11)))  # an event may have any

"""Times as --time-format states them: a strptime pattern, or a unit that is counted."""

import re
import time
from contextlib import suppress
from datetime import UTC, datetime

from stream_icp.errors import InputError

UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "%s": 1.0, "m": 60.0, "min": 60.0}
UNITS |= {"h": 3600.0, "d": 86_400.0}
"""Seconds in each."""

_SAMPLE = datetime(2011, 11, 11, 11, 11, 11, tzinfo=UTC)
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%D": "%m/%d/%y", "%R": "%H:%M"}
_CLOCK_START = re.compile(r"[ T]*(?=%[HI])")
_LONGEST = 100


def checked_format(stated: str) -> str:
    """A unit, or a pattern in the form that strptime takes; or `InputError`."""
    if stated.strip().lower() in UNITS:
        return stated.strip().lower()
    pattern = re.sub("%.", lambda found: _SHORTHANDS.get(found[0], found[0]), stated.strip())
    with suppress(ValueError, re.error):
        if "%" in pattern and datetime.strptime(_SAMPLE.strftime(pattern), pattern):
            return pattern
    raise InputError(
        f"--time-format must be a strptime pattern such as '%m%d%H%M%S', or one of the units ns, us, ms, s, m, h "
        f"and d, not {stated!r}."
    )


def split_format(stated: str | None) -> tuple[str | None, str | None]:
    """The formats of a date and of a time of day that stand in two columns. A unit is the time of day's.

    >>> split_format("%Y%m%d %H%M"), split_format("%d/%m"), split_format("h")
    (('%Y%m%d', '%H%M'), ('%d/%m', None), (None, 'h'))
    """
    if stated is None or stated in UNITS:
        return None, stated
    date, *clock = _CLOCK_START.split(stated, maxsplit=1)
    return date or None, clock[0] if clock else None


def has_day(pattern: str) -> bool:
    """Whether a pattern tells the day, rather than only the time of day."""
    return re.search("%[djcxUWV]", pattern) is not None


def lacks_year(pattern: str) -> bool:
    """Whether a pattern tells the day but not the year, as ISO 8583's do."""
    return has_day(pattern) and re.search("%[YyGcx]", pattern) is None


def scaled(count: float, unit: str) -> float:
    """Seconds. Dividing keeps 1,500 ms the same number as 1.5 s."""
    size = UNITS[unit]
    return count * size if size >= 1 else count / round(1 / size)


class TimePattern:
    """A reader of times that follow a strptime pattern. Without an offset they are UTC.

    A pattern without a year needs `year_lag`: each time is put in the twelve months that began so many seconds ago.
    Those months move on with the clock, so that New Year and a worker that runs for years need nothing.
    """

    def __init__(self, pattern: str, year_lag: float = 0.0) -> None:
        self._pattern, self._year_lag, self._lacks_year = pattern, year_lag, lacks_year(pattern)
        sample = _SAMPLE.strftime(pattern)
        self._digits = len(sample) if sample.isdigit() and "%f" not in pattern else 0

    def seconds(self, text: str) -> float | None:
        """Unix seconds, or those since midnight if the pattern has no day. `None` if the text does not follow it."""
        if len(text) > _LONGEST:
            return None
        text = text.strip()
        if (digits := text.removesuffix(".0")).isdigit():
            text = digits.zfill(self._digits)  # as a number, 0301 has lost its zero
        if not self._lacks_year:
            return _parse(text, self._pattern) if has_day(self._pattern) else self._in_year(text, 1970)
        start = time.time() - self._year_lag
        year = time.gmtime(start).tm_year
        seconds = self._in_year(text, year)
        return seconds if seconds is not None and seconds >= start else self._in_year(text, year + 1)

    def _in_year(self, text: str, year: int) -> float | None:
        return _parse(f"{text}|{year}", f"{self._pattern}|%Y")


def _parse(text: str, pattern: str) -> float | None:
    try:
        moment = datetime.strptime(text, pattern)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None

"""Times as --time-format states them: a strptime pattern, or a unit that is counted."""

import re
import time
from contextlib import suppress
from datetime import UTC, datetime

from stream_icp.errors import InputError
from stream_icp.inputs.conventions import UnreadableError

UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "%s": 1.0, "m": 60.0, "min": 60.0}
UNITS |= {"h": 3600.0, "d": 86_400.0}
"""Seconds in each."""

_SAMPLE = datetime(2011, 11, 11, 11, 11, 11, tzinfo=UTC)
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%D": "%m/%d/%y", "%R": "%H:%M", "%e": "%d"}
_CLOCK_START = re.compile(r"[ T]*(?=%[HI])")
_ZONE_NAME = re.compile(r"[A-Za-z][A-Za-z_/]*")
_NAMES_OF_UTC = ("UTC", "GMT", "Z")
_OTHER_ZONE = (
    "names a time zone other than UTC or GMT, and such a name may stand for several offsets; write the time in UTC, or "
    "with its offset, which --time-format reads with %z"
)
_LEAP_YEAR = 366 * 86_400
_LONGEST = 100


def checked_format(stated: str) -> str:
    """A unit, or a pattern in the form that strptime takes; or `InputError`."""
    if stated.strip().lower() in UNITS:
        return stated.strip().lower()
    pattern = _replaced(stated.strip(), _SHORTHANDS)
    with_year = f"{pattern}|%Y" if lacks_year(pattern) else pattern  # strptime takes no day without its year
    with suppress(ValueError, re.error):
        if "%" in pattern and datetime.strptime(_SAMPLE.strftime(with_year), with_year):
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

    strptime would take for `%Z` the names of the machine's own zone, and read them as UTC. Here it is a name of UTC,
    or any name beside an offset. Another raises `UnreadableError`.
    """

    def __init__(self, pattern: str, year_lag: float = 0.0) -> None:
        self._pattern = _replaced(pattern, {"%Z": "UTC"})
        self._year_lag, self._lacks_year = year_lag, lacks_year(pattern)
        self._names_zone = self._pattern != pattern
        sample = _SAMPLE.strftime(pattern)
        self._digits = len(sample) if sample.isdigit() and "%f" not in pattern else 0

    def seconds(self, text: str) -> float | None:
        """Unix seconds, or those since midnight if the pattern has no day. `None` if the text does not follow it."""
        if len(text) > _LONGEST:
            return None
        text = text.strip()
        if (digits := text.removesuffix(".0")).isdigit():
            text = digits.zfill(self._digits)  # as a number, 0301 has lost its zero
        seconds = self._read(text)
        return self._read_other_zone(text) if seconds is None and self._names_zone else seconds

    def _read_other_zone(self, text: str) -> float | None:
        """The zone's name is the word in whose place UTC makes the text follow the pattern."""
        for name in _ZONE_NAME.finditer(text):
            if (seconds := self._read(f"{text[: name.start()]}UTC{text[name.end() :]}")) is not None:
                if name[0].upper() not in _NAMES_OF_UTC and "%z" not in self._pattern:
                    raise UnreadableError(_OTHER_ZONE)
                return seconds
        return None

    def _read(self, text: str) -> float | None:
        if not has_day(self._pattern):
            return self._in_year(text, 1970)
        if not self._lacks_year:
            moment = _parse(text, self._pattern)
            return moment.timestamp() if moment else None
        start = time.time() - self._year_lag
        first_year = time.gmtime(start).tm_year
        for year in (first_year, first_year + 1):
            if (seconds := self._in_year(text, year)) is not None and start <= seconds < start + _LEAP_YEAR:
                return seconds
        return None  # such as a leap day, in twelve months that have none

    def _in_year(self, text: str, year: int) -> float | None:
        """strptime would read day 366 of a common year as the next New Year's Day."""
        moment = _parse(f"{text}|{year}", f"{self._pattern}|%Y")
        return moment.timestamp() if moment and moment.year == year else None


def _replaced(pattern: str, directives: dict[str, str]) -> str:
    return re.sub("%.", lambda found: directives.get(found[0], found[0]), pattern)


def _parse(text: str, pattern: str) -> datetime | None:
    try:
        moment = datetime.strptime(text, pattern)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)

"""Timestamps as people write them. Nothing here depends on the machine's locale or time zone."""

import re
from datetime import UTC, datetime, timedelta
from itertools import repeat
from operator import sub
from typing import Any

ORDERS = ("dmy", "mdy", "ymd")

_LONGEST = 64
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = 25569  # 1 January 1970 as a spreadsheet's day number
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}

_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:$|[T ][0-9]{2}:)|[0-9]{8}T")
_DATE_WITH_ZONE = re.compile(r"(\d{4}-\d\d-\d\d)(?:Z|[-+](?:0\d|1[0-4]):[0-5]\d)", re.ASCII)
_CLOCK = re.compile(
    r"(?:^|,? +|t)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? *(?:([ap])\.?m\.?)?"
    r" *(?:z|utc|gmt)? *(?:([-+])(\d\d):?(\d\d)?)?$",
    re.ASCII,
)
_AFTER_OFFSET = re.compile(r"(:\d\d(?:[.,]\d+)? ?(?:(?:GMT|UTC)?[-+]\d\d:?\d\d|Z))(?: [A-Z(+-]| m=|\[).*", re.ASCII)
"""Go, Java and JavaScript go on to name the zone, which the offset has settled."""
_YEAR_AFTER_CLOCK = re.compile(r"(.*\d) (\d\d?:\d\d.*) (\d{4})", re.ASCII)
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})\2(\d{1,2})", re.ASCII)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)", re.ASCII)
_DAY_MONTH = re.compile(r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>[a-z]+)[.,]?[-/ ]?(?P<y>\d{4}|\d\d)", re.ASCII)
_MONTH_DAY = re.compile(r"(?P<m>[a-z]+)\.?[-/ ](?P<d>\d{1,2})(?:st|nd|rd|th)?,?[-/ ](?P<y>\d{4}|\d\d)", re.ASCII)


def date_readings(text: str) -> dict[str, float]:
    """Unix seconds under each order of day, month and year that gives any. Without an offset, a time is UTC.

    >>> list(date_readings("01/02/2024")), list(date_readings("1/31/2024 9:30 PM"))
    (['dmy', 'mdy'], ['mdy'])
    """
    if len(text) > 2 * _LONGEST or len(text := _AFTER_OFFSET.sub(r"\1", text.strip())) > _LONGEST:
        return {}
    if (moment := iso_seconds(text)) is not None:
        return dict.fromkeys(ORDERS, moment)
    text = " ".join(text.lower().split())
    if found := _YEAR_AFTER_CLOCK.fullmatch(text):
        text = f"{found[1]} {found[3]} {found[2]}"
    seconds = 0.0
    if clock := _CLOCK.search(text):
        if (since_midnight := _clock_seconds(clock)) is None:
            return {}
        seconds, text = since_midnight, text[: clock.start()]
        if not text:
            return dict.fromkeys(ORDERS, seconds)
    return {order: day + seconds for order, parts in _calendar(text).items() if (day := _midnight(*parts)) is not None}


def clock_seconds(text: str) -> float | None:
    """Seconds since midnight from a time of day alone, such as 9:30 PM; `None` from anything else."""
    clock = _CLOCK.fullmatch(text.strip().lower()) if len(text) <= _LONGEST else None
    return _clock_seconds(clock) if clock else None


def iso_seconds(text: str) -> float | None:
    """Unix seconds from an ISO 8601 date, with or without a time; `None` from anything else.

    A date alone is that day in UTC whatever zone follows it, so that a time of day beside it moves by one offset only.

    >>> iso_seconds("1970-01-02"), iso_seconds("1970-01-02Z"), iso_seconds("1970-01-02+01:00")
    (86400.0, 86400.0, 86400.0)
    """
    if len(text) > _LONGEST or not _ISO.match(text):
        date = _DATE_WITH_ZONE.fullmatch(text)
        return iso_seconds(date[1]) if date else None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return (moment - (_EPOCH if moment.tzinfo else _NAIVE_EPOCH)).total_seconds()


def all_iso_seconds(texts: list[Any]) -> list[float] | None:
    """`iso_seconds` of many texts at once, if it reads them all, and all or none have an offset."""
    try:
        if max(map(len, texts)) > _LONGEST or not all(map(_ISO.match, texts)):
            return None
        moments = list(map(datetime.fromisoformat, texts))
        return list(
            map(timedelta.total_seconds, map(sub, moments, repeat(_EPOCH if moments[0].tzinfo else _NAIVE_EPOCH)))
        )
    except (TypeError, ValueError):
        return None


def number_as_time(value: float) -> float | None:
    """Unix seconds from a count of seconds, ms, µs or ns since 1970, from 20240131[093000] or a spreadsheet day."""
    if 20_000 <= value < 80_000:
        return float(round((value - _SPREADSHEET_EPOCH) * 86_400))
    if (19e6 <= value < 22e6 or 19e12 <= value < 22e12) and value == int(value):
        digits = str(int(value))
        return iso_seconds(f"{digits[:8]}T{digits[8:] or '00'}")
    for unit in (1, 1e3, 1e6, 1e9):
        if 1e8 <= value / unit < 1e10:
            return value / unit
    return None


def iso(seconds: float) -> str:
    """Unix seconds as an ISO 8601 date and time in UTC."""
    return (_NAIVE_EPOCH + timedelta(seconds=seconds)).isoformat()


def _clock_seconds(clock: re.Match[str]) -> float | None:
    hour, minute, second = (int(part or 0) for part in clock.group(1, 2, 3))
    fraction, half, sign, offset_hours, offset_minutes = clock.group(4, 5, 6, 7, 8)
    if hour > (12 if half else 23) or minute > 59 or second > 60:
        return None
    if half:
        hour = hour % 12 + 12 * (half == "p")
    offset = (int(offset_hours or 0) * 60 + int(offset_minutes or 0)) * (-60 if sign == "-" else 60)
    return hour * 3600 + minute * 60 + second - offset + float(f"0.{(fraction or '0')[:6]}")


def _calendar(text: str) -> dict[str, tuple[str, str, str]]:
    """The year, month and day under each order."""
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    if found := _YEAR_FIRST.fullmatch(text):
        return dict.fromkeys(ORDERS, (found[1], found[3], found[4]))
    if found := _YEAR_LAST.fullmatch(text):
        first, gap, second, last = found.groups()
        if gap == "." and len(last) == 2 and len(first + second) < 4:
            return {}  # a version, such as 1.2.10
        year_first = {"ymd": (first, second, last)} if len(first) == len(last) else {}
        return {"dmy": (last, second, first), "mdy": (last, first, second), **year_first}
    if (found := _DAY_MONTH.fullmatch(text) or _MONTH_DAY.fullmatch(text)) and found["m"] in _MONTHS:
        return dict.fromkeys(ORDERS, (found["y"], str(_MONTHS[found["m"]]), found["d"]))
    return {}


def _midnight(year: str, month: str, day: str) -> float | None:
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        start = datetime(century + int(year), int(month), int(day))
    except ValueError:
        return None
    return (start - _NAIVE_EPOCH).total_seconds() if 1 < start.year < 9999 else None

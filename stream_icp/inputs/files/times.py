"""How history writes the time of its events, and whether what comes of reading it so is plausible."""

import shlex
import time
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.inputs.dates import clock_seconds, date_readings
from stream_icp.inputs.files.columns import as_text, read_numbers
from stream_icp.inputs.files.kinds import ColumnStudy
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import quoted
from stream_icp.inputs.schema import Field
from stream_icp.inputs.time_formats import UNITS, has_day, lacks_year, split_format

_DAY = 86_400
_YEAR = 365 * _DAY
_LEAP_YEAR_START = 946_684_800  # 2000, in which every day of the calendar exists
_PLAUSIBLE = (631_152_000, 4_102_444_800)  # 1990 to 2100
_LONGEST_SPAN = 5 * _YEAR
_SAMPLE = 200


def time_field(table: Table, column: str) -> Field:
    """The field of the events' time. How a column is written is syntax, so every row may speak."""
    at = table.find(column, "for --time")
    if ("time", at) not in table.memo:
        table.memo["time", at] = _time_field(table, at)
    field: Field = table.memo["time", at]
    return field


def label_time_field(table: Table, column: int, rows: NDArray[np.intp], events: Field) -> Field:
    """The field of the label times in some rows: like the events' time, unless they are dates of another form."""
    alike = Field(table.names[column], events.kind, time_format=events.time_format, year_lag=events.year_lag)
    if events.kind == "number":
        return alike
    if events.time_format:
        with suppress(InputError):
            read_numbers(table, column, alike, table.options.missing, rows)
            return alike
    return ColumnStudy(table, column, rows).as_time()


def event_times(table: Table, column: str) -> NDArray[np.float64]:
    """Each row's time in seconds, or NaN. A reading that cannot be what the user means is an error."""
    at, field = table.find(column, "for --time"), time_field(table, column)
    times = read_numbers(table, at, field, table.options.missing)
    if field.time_format is None and not np.isnan(times).all():
        _check_numbers(table, at, times[~np.isnan(times)])
    if field.clock is None and _holds_clocks(table, at) and (dates := _beside(table, at, clocks=False)):
        raise InputError(
            f"{table.source}: column {quoted(field.name)} holds only the time of day, so all days would be one. "
            f"Give the date first: --time {shlex.quote(dates)} --time {shlex.quote(field.name)}"
        )
    return times


def time_notes(table: Table, field: Field) -> list[str]:
    """What was assumed about the events' time."""
    name, at = quoted(field.name), table.find(field.name, "")
    if field.year_lag:
        year = time.gmtime(np.nanmax(read_numbers(table, at, field, table.options.missing))).tm_year
        return [f"Column {name} has no year, so history is taken to end in {year}, and events to follow it."]
    if field.kind == "number" and field.time_format is None:
        return [f"Column {name} is taken to count seconds; --time-format states another unit, such as ms."]
    if field.clock is None and _holds_dates(table, at) and (clocks := _beside(table, at, clocks=True)):
        flags = f"--time {shlex.quote(field.name)} --time {shlex.quote(clocks)}"
        return [f"Column {name} holds only dates. If {quoted(clocks)} is their time of day, give {flags}"]
    return []


def _time_field(table: Table, at: int) -> Field:
    name, stated, clock, clock_format = table.names[at], table.options.time_format, None, None
    if table.clock is not None:
        clock = table.find(table.clock, "for --time")
        if clock == at or _holds_clocks(table, at):
            raise InputError("Given twice, --time names a column of dates first, and then one of times of day.")
        stated, clock_format = split_format(stated)
    if stated is None:
        study = ColumnStudy(table, at, np.arange(len(table)))
        field = study.as_time() if clock is None else study.dated()
    elif stated in UNITS:
        field = Field(name, "number", time_format=stated)
        seconds = read_numbers(table, at, field, table.options.missing)
        field = replace(field, kind="timestamp") if 2 * (seconds > _PLAUSIBLE[0]).sum() > len(seconds) else field
    elif not has_day(stated):
        raise InputError(f"--time-format {stated!r} has no day. If another column has the date, give --time twice.")
    else:
        field = Field(name, "timestamp", time_format=stated)
        field = _with_year(table, at, field) if lacks_year(stated) else field
    if clock is None:
        return field
    return replace(field, clock=table.names[clock], clock_format=clock_format or _six_digits(table, clock))


def _with_year(table: Table, at: int, field: Field) -> Field:
    """History is the shortest stretch that holds all its days, as lately as the calendar allows.

    A quarter of the rest of the year is left before it, for late events, and three quarters after it.
    """
    now = time.time()
    seconds = read_numbers(table, at, replace(field, year_lag=now - _LEAP_YEAR_START), table.options.missing)
    if not len(known := np.unique(seconds[~np.isnan(seconds)] - _LEAP_YEAR_START)):
        return field
    gaps = np.diff(known, append=known[0] + _YEAR + _DAY)
    rest, last = float(gaps.max()), float(known[gaps.argmax()])
    if rest < 14 * _DAY:
        raise InputError(
            f"{table.source}: the times in column {quoted(field.name)} have no year and cover all of one, so their "
            "order cannot be told. Add the year, or give at most eleven months."
        )
    year = time.gmtime(now).tm_year
    ends = [datetime(each, 1, 1, tzinfo=UTC).timestamp() + last for each in range(year, year - 6, -1)]
    fields = [replace(field, year_lag=now - (end + 0.75 * rest - _YEAR)) for end in ends if end < now + 3 * _DAY]
    for each in fields:
        with suppress(InputError):  # 29 February needs a leap year
            read_numbers(table, at, each, table.options.missing)
            return each
    return fields[0]


def _check_numbers(table: Table, at: int, times: NDArray[np.float64]) -> None:
    """Refuse plain numbers that do not count seconds, nor any unit since 1970."""
    try:
        numbers = read_numbers(table, at, Field(table.names[at], "number"), table.options.missing)
    except InputError:
        return
    where, numbers = f"{table.source}: the numbers in column {quoted(table.names[at])}", numbers[~np.isnan(numbers)]
    first, last = np.quantile(times, [0.01, 0.99])
    plausible = _PLAUSIBLE[0] < first and last < _PLAUSIBLE[1]
    read_as_date = plausible and (19e6 <= np.median(numbers) < 22e6 or 19e12 <= np.median(numbers) < 22e12)
    if _spell_a_clock(numbers) and not read_as_date:
        raise InputError(
            f"{where} never end in 60 to 99, so they spell a date or a time of day rather than count seconds. "
            "Say how with --time-format, such as '%m%d%H%M%S'. If another column has the date, give --time twice."
        )
    if last - first > _LONGEST_SPAN and not plausible:
        raise InputError(
            f"{where} would make history span {(last - first) / _YEAR:,.0f} years. Say what they count with "
            "--time-format: ms, us or ns; s if that span is right; or a pattern such as '%m%d%H%M%S'."
        )


def _spell_a_clock(numbers: NDArray[np.float64]) -> bool:
    """Whether the last two digits that vary stay below 60. By chance, twenty endings do so once in 27,000 times."""
    if (numbers != np.floor(numbers)).any() or not 1e4 <= numbers.max() < 2**53:
        return False
    while not (numbers % 100).any():
        numbers = numbers // 100
    endings = np.unique(numbers % 100)
    return len(endings) >= 20 and endings.max() < 60


def _six_digits(table: Table, column: int) -> str | None:
    """The pattern of times of day such as 093000. Fewer digits could be hours and minutes, or count seconds."""
    cells = as_text(table.columns[column])
    return "%H%M%S" if cells.str.contains(r"^\d{6}(?:\.0)?$").any() else None


def _cells(table: Table, column: int) -> list[str]:
    if table.columns[column].dtype.is_nested():
        return []
    cells = as_text(table.columns[column].gather_every(len(table) // _SAMPLE + 1))
    return [cell for cell in cells.unique() if cell]


def _holds_clocks(table: Table, column: int) -> bool:
    cells = _cells(table, column)
    return 2 * sum(clock_seconds(cell) is not None for cell in cells) > max(len(cells), 2)


def _holds_dates(table: Table, column: int) -> bool:
    """Whether a column holds several dates, without a time of day."""
    cells = [cell if len(cell) != 8 or not cell.isdigit() else f"{cell}T00" for cell in _cells(table, column)]
    days = [seconds for cell in cells for seconds in list(date_readings(cell).values())[:1]]
    return 2 * len(days) > max(len(cells), 2) and not any(seconds % _DAY for seconds in days)


def _beside(table: Table, at: int, *, clocks: bool) -> str | None:
    """The name of the nearest other column that holds times of day, or else dates."""
    others = sorted(set(range(len(table.names))) - {at}, key=lambda column: abs(column - at))
    holds = _holds_clocks if clocks else _holds_dates
    return next((table.names[column] for column in others if holds(table, column)), None)

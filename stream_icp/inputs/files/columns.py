"""The values of a table's column. Polars reads the plain ones; each other spelling goes to a `ValueReader` once."""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.inputs.conventions import PROGRAM_DELIMITERS, AmbiguousError, DayOrder, DecimalMark, UnreadableError
from stream_icp.inputs.dates import all_iso_seconds, date_readings
from stream_icp.inputs.files.rounding import without_rounded
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import quoted
from stream_icp.inputs.numerals import TWO_WAYS, number_readings
from stream_icp.inputs.schema import Field
from stream_icp.inputs.values import HAS_CLOCK, ValueReader
from stream_icp.inputs.words import SIMPLE, unquote, word

_ENOUGH = 200
_SLICE = 20_000
_ADVICE = {
    "number": ". Correct it, or give --missing if it stands for no value",
    "boolean": ". Correct it, give --missing if it stands for no value, or name the column with --category at fit",
    "timestamp": ". Correct it, or give --missing if it stands for no value. --time-format says how --time is written",
}


def as_text(series: pl.Series) -> pl.Series:
    """The column as text, with a missing value as an empty string."""
    return series.cast(pl.String).fill_null("")


def distinct(series: pl.Series) -> tuple[list[str], NDArray[np.intp]]:
    """The different cells in order of first appearance, and the place of each row's cell among them."""
    text = as_text(series)
    cells = text.unique(maintain_order=True)
    codes = text.replace_strict(cells, pl.int_range(len(cells), eager=True), return_dtype=pl.Int64)
    return cells.to_list(), codes.to_numpy().astype(np.intp)


def read_categories(table: Table, column: int, field: Field, missing: tuple[str, ...]) -> NDArray[np.object_]:
    """The canonical spelling of each cell, or `None`."""
    reader = ValueReader(field, missing, DecimalMark(None), DayOrder(None))
    _refuse_lists(table, column)
    words = spellings(without_rounded(table, column), unquoted=field.unquoted)
    cells, codes = distinct(words)
    return np.array([None if cell in reader.missing else cell for cell in cells], dtype=object)[codes]


def spellings(series: pl.Series, *, unquoted: bool) -> pl.Series:
    """`word` of each cell. Codes and card numbers, of which there may be millions, need only small letters."""
    text = as_text(series)
    simple = text.str.contains(SIMPLE)
    odd = text.filter(~simple).unique()
    words = pl.Series([word(unquote(cell) if unquoted else cell) for cell in odd], dtype=pl.String)
    return text.str.to_lowercase().zip_with(simple, text.replace(odd, words))


def read_numbers(
    table: Table, column: int, field: Field, missing: tuple[str, ...], rows: NDArray[np.intp] | None = None
) -> NDArray[np.float64]:
    """The value of each cell (of `rows`), or NaN. The first unreadable cell is an error."""
    reader = ValueReader(field, missing, decimal_mark(table, column), day_order(table, column, field))
    rows = np.arange(len(table)) if rows is None else rows
    if field.clock is None:
        return _numbers(table, column, reader, rows)
    midnights, clock = _numbers(table, column, reader, rows), table.find(field.clock, "for the time of day")
    if (timed := midnights % 900 > 0).any():
        raise table.error(int(rows[timed.argmax()]), column, HAS_CLOCK)
    return midnights + _by_cell(table, clock, rows, reader.time_of_day, "")


def _numbers(table: Table, column: int, reader: ValueReader, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    series, field = _flat(table, column).gather(rows), reader.field
    values = np.full(len(series), np.nan)
    special = field.unscaled or field.time_format or (series.dtype == pl.Boolean and field.kind == "number")
    if field.kind != "timestamp" and not special:
        values = plain_numbers(series, reader.mark)
        values[np.isin(values, list(reader.sentinels))] = np.nan
    if len(rest := np.flatnonzero(~np.isfinite(values))):
        values[rest] = _by_cell(table, column, rows[rest], reader.number, _ADVICE[field.kind], iso=reader.takes_iso)
    values += 0.0  # -0.0 becomes 0.0
    return values


def _by_cell(
    table: Table, column: int, rows: NDArray[np.intp], read: Callable[[str], float], advice: str, *, iso: bool = False
) -> NDArray[np.float64]:
    """Read each different cell once; with `iso`, all at once if they are all in ISO 8601."""
    cells, codes = distinct(_flat(table, column).gather(rows))
    if iso and cells and (seconds := all_iso_seconds(cells)) is not None:
        return np.array(seconds)[codes]
    values = np.empty(len(cells))
    for at, cell in enumerate(cells):
        try:
            values[at] = read(cell)
        except UnreadableError as error:
            problem = str(error) if isinstance(error, AmbiguousError) else f"{error}{advice}"
            raise table.error(int(rows[np.argmax(codes == at)]), column, problem) from None
    return values[codes]


def plain_numbers(series: pl.Series, mark: DecimalMark) -> NDArray[np.float64]:
    """The cells that are digits with at most a sign, a decimal mark and an exponent; NaN elsewhere."""
    if series.dtype == pl.String and not mark.takes_plain_numbers:
        series = series.set(series.str.contains(".", literal=True).fill_null(False), None)
        if mark.settled == ",":
            series = series.str.replace(",", ".", literal=True)
    return series.cast(pl.Float64, strict=False).to_numpy(writable=True)


def decimal_mark(table: Table, column: int) -> DecimalMark:
    """What the column, and else the file, shows about its decimal mark. That is syntax, so every row may speak."""
    if table.delimiter is None:
        # Text among typed values is read as it would be in a message.
        return DecimalMark(table.options.decimal if table.columns[column].dtype == pl.String else None)
    if "marks" not in table.memo:
        whole = DecimalMark(table.options.decimal)
        table.memo["marks"] = [
            DecimalMark(table.options.decimal, point_is_usual=table.delimiter in PROGRAM_DELIMITERS, wider=whole)
            for _ in table.names
        ]
        for mark, series in zip(table.memo["marks"], table.columns, strict=True):
            filled = series.head(_SLICE).filter(series.head(_SLICE) != "").head(_ENOUGH)
            if 2 * sum(bool(number_readings(cell)) for cell in filled) < len(filled):
                mark.wider = None  # a stray number among words says nothing about the file
            for cell in _telling(series):
                mark.observe(number_readings(cell))
            mark.wider = whole
    marks: list[DecimalMark] = table.memo["marks"]
    return marks[column]


def day_order(table: Table, column: int, field: Field) -> DayOrder:
    """What the column shows about its order of day and month."""
    order = DayOrder(table.options.date_order, field.date_order)
    series = table.columns[column]
    if field.kind == "timestamp" and series.dtype == pl.String and not order.stated:
        for day in series.str.extract(r"(?:^|\s)(\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4})").drop_nulls().unique():
            order.observe(date_readings(day))
    return order


def _telling(series: pl.Series) -> list[str]:
    """Some cells that only one decimal mark can read."""
    cells: list[str] = []
    for start in range(0, len(series), _SLICE):
        part = series.slice(start, _SLICE)
        part = part.filter(part.str.contains("[.,]"))
        cells += part.filter(~part.str.contains(TWO_WAYS)).head(_ENOUGH).to_list()
        if len(cells) >= _ENOUGH:
            break
    return cells


def _flat(table: Table, column: int) -> pl.Series:
    _refuse_lists(table, column)
    return table.columns[column]


def _refuse_lists(table: Table, column: int) -> None:
    if table.columns[column].dtype.is_nested():
        raise InputError(f"{table.source}: Column {quoted(table.names[column])} holds lists, not single values.")

"""A spreadsheet as CSV, so that its title rows, totals and cells of text are read by the same rules."""

import codecs
import csv
import io
import logging
import zlib
from collections.abc import Collection, Iterable
from datetime import date, time, timedelta
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

from python_calamine import CalamineError

from stream_icp.errors import InputError
from stream_icp.inputs.files.limits import Limits
from stream_icp.inputs.files.sheets import Sheet, Workbook
from stream_icp.inputs.names import loose_key, name_key, quoted
from stream_icp.inputs.options import ReadOptions

logger = logging.getLogger(__name__)

_HEAD = 50
_LONG = 1e15
"""Spreadsheets keep 15 digits of a number, and put zeros in place of the rest."""
_LISTED = 5
# zipfile raises RuntimeError for a password and for a compression that it lacks.
_DAMAGED = (CalamineError, BadZipFile, zlib.error, ParseError, OSError, EOFError, RuntimeError, ValueError)


def workbook_csv(content: bytes, name: str, options: ReadOptions, named: Collection[str]) -> bytes:
    """One sheet, row for row, with the delimiter and decimal mark that the options expect.

    Without --sheet, it is the largest of the visible ones that have most of the `named` columns.
    """
    limits = Limits(name)
    if (sheet := _sheet(content, limits, options.sheet, named)) is None:
        return b""
    if sheet.strays:
        listed = ", ".join(sheet.strays[:_LISTED])
        more = f" and {len(sheet.strays) - _LISTED:,} more" if len(sheet.strays) > _LISTED else ""
        logger.warning(
            "%s, sheet %s: Cells that stand alone, far from the table, are left out: %s%s.",
            *(name, quoted(sheet.name), listed, more),
        )
    limits.take_table(rows=max(sheet.rows, default=0), cells=len(sheet.rows) * len(sheet.columns))
    rounded = {at for at in sheet.columns if _is_rounded(row.get(at) for row in sheet.rows.values())}
    text, mark, written = io.StringIO(), options.decimal or ".", 0
    writer = csv.writer(text, delimiter=options.delimiter or ",", lineterminator="\n")
    for number, row in sheet.rows.items():
        text.write("\n" * (number - written))  # so that a line has the number of its row
        writer.writerow([_cell(row[at], mark, at in rounded) if at in row else "" for at in sheet.columns])
        written = number + 1
    return codecs.BOM_UTF8 + text.getvalue().encode()


def _sheet(content: bytes, limits: Limits, stated: str | None, named: Collection[str]) -> Sheet | None:
    name = limits.source
    try:
        book = Workbook(content, limits)
        if stated is not None:
            if not (found := [each for each in book.names if name_key(each) == name_key(stated)]):
                raise InputError(f"{name} has no sheet {quoted(stated)}, only {', '.join(map(quoted, book.names))}.")
            return book.sheet(stated if stated in found else found[0])
        sheets = [sheet for sheet in map(book.sheet, book.visible) if sheet.rows]
    except InputError:
        raise
    except _DAMAGED as error:
        if "Cell limit" in str(error):  # the binary formats are not packed
            raise InputError(f"{name} has a sheet whose cells lie too far apart; save it as .xlsx or CSV.") from None
        raise InputError(
            f"{name} is a ZIP archive, or an Excel workbook that is damaged or locked; unpack it, or save it as CSV."
        ) from None
    if not sheets:
        return None
    chosen = max(sheets, key=lambda sheet: (_columns_among(sheet, named), len(sheet.rows) * len(sheet.columns)))
    if len(sheets) > 1:
        logger.warning(
            "%s has %d sheets, and only %s is read; --sheet names another.", name, len(sheets), quoted(chosen.name)
        )
    return chosen


def _columns_among(sheet: Sheet, named: Collection[str]) -> int:
    """How many of the names stand in one row near the top, with some value below them."""
    keys, rows, most = set(map(loose_key, named)), sheet.rows.values(), 0
    for number, row in enumerate(islice(rows, _HEAD), 1):
        columns = [at for at, cell in row.items() if type(cell) is str and loose_key(cell) in keys]
        most = max(most, sum(any(at in below for below in islice(rows, number, None)) for at in columns))
    return most


def _is_rounded(column: Iterable[Any]) -> bool:
    long = {value for value in column if type(value) in (int, float) and value >= _LONG}
    return len(long) > 2 and all(float(f"{value:.14E}") == value for value in long)


def _cell(value: Any, mark: str, rounded: bool) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, date | time):
        return value.isoformat()
    if type(value) not in (int, float):
        return " ".join(str(value).splitlines())
    if abs(value) >= (_LONG if rounded else 2**53):
        return f"{value:.14E}".replace(".", mark)
    return str(int(value)) if value == int(value) else repr(value).replace(".", mark)

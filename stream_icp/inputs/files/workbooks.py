"""A spreadsheet as CSV, so that its title rows, totals and cells of text are read by the same rules."""

import codecs
import csv
import io
import logging
from collections.abc import Collection
from datetime import date, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from stream_icp.errors import InputError
from stream_icp.inputs.names import loose_key, name_key, quoted
from stream_icp.inputs.options import ReadOptions

logger = logging.getLogger(__name__)

_HEAD = 50
_LONG = 1e15
"""Spreadsheets keep 15 digits of a number, and put zeros in place of the rest."""


def workbook_csv(content: bytes, name: str, options: ReadOptions, named: Collection[str]) -> bytes:
    """One sheet, row for row, with the delimiter and decimal mark that the options expect.

    Without --sheet, it is the largest of the visible ones that have most of the `named` columns.
    """
    rows = _sheet(content, name, options.sheet, named)
    rounded = {at for at, column in enumerate(zip(*rows, strict=True)) if _is_rounded(column)}
    text, mark = io.StringIO(), options.decimal or "."
    writer = csv.writer(text, delimiter=options.delimiter or ",", lineterminator="\n")
    writer.writerows([_cell(value, mark, at in rounded) for at, value in enumerate(row)] for row in rows)
    return codecs.BOM_UTF8 + text.getvalue().encode()


def _sheet(content: bytes, name: str, stated: str | None, named: Collection[str]) -> list[list[Any]]:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        if stated is not None:
            names = [each.name for each in listed]
            if not (found := [each for each in names if name_key(each) == name_key(stated)]):
                raise InputError(f"{name} has no sheet {quoted(stated)}, only {', '.join(map(quoted, names))}.")
            return book.get_sheet_by_name(stated if stated in found else found[0]).to_python(skip_empty_area=False)
        visible = (book.get_sheet_by_name(each.name) for each in listed if each.visible == SheetVisibleEnum.Visible)
        if not (sheets := [sheet for sheet in visible if sheet.height]):
            return []
        chosen = max(sheets, key=lambda sheet: (_columns_among(sheet, named), sheet.height * sheet.width))
        rows = chosen.to_python(skip_empty_area=False)
    except (CalamineError, OSError):
        raise InputError(
            f"{name} is a ZIP archive, or an Excel workbook that is damaged or locked; unpack it, or save it as CSV."
        ) from None
    if len(sheets) > 1:
        logger.warning(
            "%s has %d sheets, and only %s is read; --sheet names another.", name, len(sheets), quoted(chosen.name)
        )
    return rows


def _columns_among(sheet: CalamineSheet, named: Collection[str]) -> int:
    """How many of the names stand in one row near the top, with some value below them."""
    keys, rows, most = set(map(loose_key, named)), sheet.to_python(), 0
    for number, row in enumerate(rows[:_HEAD], 1):
        columns = [at for at, cell in enumerate(row) if type(cell) is str and loose_key(cell) in keys]
        most = max(most, sum(any(below[at] != "" for below in rows[number:]) for at in columns))
    return most


def _is_rounded(column: tuple[Any, ...]) -> bool:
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

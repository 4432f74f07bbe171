"""A spreadsheet as CSV, so that its title rows, totals and cells of text are read by the same rules."""

import codecs
import csv
import io
import logging
from datetime import date, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from stream_icp.errors import InputError
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import ReadOptions

logger = logging.getLogger(__name__)

_LONG = 1e15
"""Spreadsheets keep 15 digits of a number, and put zeros in place of the rest."""


def workbook_csv(content: bytes, name: str, options: ReadOptions) -> bytes:
    """The largest visible sheet, row for row, with the delimiter and decimal mark that the options expect."""
    rows = _largest_sheet(content, name)
    rounded = {at for at, column in enumerate(zip(*rows, strict=True)) if _is_rounded(column)}
    text, mark = io.StringIO(), options.decimal or "."
    writer = csv.writer(text, delimiter=options.delimiter or ",", lineterminator="\n")
    writer.writerows([_cell(value, mark, at in rounded) for at, value in enumerate(row)] for row in rows)
    return codecs.BOM_UTF8 + text.getvalue().encode()


def _largest_sheet(content: bytes, name: str) -> list[list[Any]]:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [
            sheet
            for each in book.sheets_metadata
            if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
            if (sheet := book.get_sheet_by_name(each.name)).height
        ]
        largest = max(sheets, key=lambda sheet: sheet.height * sheet.width, default=None)
        rows = largest.to_python(skip_empty_area=False) if largest else []
    except (CalamineError, OSError):
        raise InputError(
            f"{name} is a ZIP archive, or an Excel workbook that is damaged or locked; unpack it, or save it as CSV."
        ) from None
    if largest and len(sheets) > 1:
        logger.warning("%s has %d sheets; only the largest, %s, is read.", name, len(sheets), quoted(largest.name))
    return rows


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

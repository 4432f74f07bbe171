"""The filled cells of a workbook's sheets, without those that have strayed far from the table."""

import io
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from statistics import median
from typing import Any
from zipfile import ZipFile

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from stream_icp.inputs.files.limits import Limits
from stream_icp.inputs.files.packing import WIDTH, Place, holds_data, packed

Cells = dict[int, dict[int, Any]]
"""Values by row and then by column, both counted from 0."""

_FAR = 20
"""So many empty rows, or columns, part a stray cell from the table."""
_MOST_STRAYS = 20
"""More cells than this together are data, wherever they stand."""
_XML_COST = 6
"""The bytes of memory that it takes to read a byte of a workbook's XML."""


@dataclass(frozen=True, slots=True)
class Sheet:
    """The table on one sheet."""

    name: str
    rows: Cells
    """In order, and only those that hold something."""
    columns: list[int]
    """Those that hold something."""
    strays: list[str]
    """The addresses of the cells that were left out."""


class Workbook:
    """An Excel or OpenDocument file."""

    def __init__(self, content: bytes, limits: Limits) -> None:
        self._limits = limits
        self._places: dict[str, list[Place]] = {}
        if content.startswith(b"PK"):
            with ZipFile(io.BytesIO(content)) as archive:
                size = sum(member.file_size for member in archive.infolist() if holds_data(member.filename))
                limits.take(_XML_COST * size)
                smaller, self._places = packed(archive)
            content = smaller or content
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        listed = [each for each in self._book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        self.names = [each.name for each in listed]
        self.visible = [each.name for each in listed if each.visible == SheetVisibleEnum.Visible]

    def sheet(self, name: str) -> Sheet:
        """Read one of `names`."""
        sheet = self._book.get_sheet_by_name(name)
        cells = self._unpacked(sheet, self._places[name]) if name in self._places else _filled(sheet)
        stray_columns = _stray_lines(Counter(chain.from_iterable(cells.values())))
        strays = [(row, column) for row, values in cells.items() for column in stray_columns.intersection(values)]
        for row, column in strays:
            del cells[row][column]
        stray_rows = _stray_lines({row: len(values) for row, values in cells.items() if values})
        strays += [(row, column) for row in stray_rows for column in cells.pop(row)]
        rows = {row: cells[row] for row in sorted(cells) if cells[row]}
        columns = sorted(set(chain.from_iterable(rows.values())))
        return Sheet(name, rows, columns, [_address(*stray) for stray in sorted(strays)])

    def _unpacked(self, sheet: CalamineSheet, places: list[Place]) -> Cells:
        cells: Cells = defaultdict(dict)
        for packed_row, values in _filled(sheet).items():
            for packed_column, value in values.items():
                row, column, height, width = places[packed_row * WIDTH + packed_column]
                if height == width == 1:
                    cells[row][column] = value
                    continue
                self._limits.take_table(rows=height * (row not in cells), cells=height * width)
                for repeated in range(row, row + height):
                    cells[repeated].update(dict.fromkeys(range(column, column + width), value))
        return cells


def _filled(sheet: CalamineSheet) -> Cells:
    if sheet.start is None:
        return {}
    _, left = sheet.start  # the rows come from the sheet's first, but the columns from the first that is filled
    return {
        row: {column: value for column, value in enumerate(values, left) if value != ""}
        for row, values in enumerate(sheet.iter_rows())
        if values.count("") < len(values)
    }


def _stray_lines(filled: Mapping[int, int]) -> set[int]:
    """Of rows or columns with so many `filled` cells, those that are far from the table and too empty to be of it."""
    groups = _groups(filled)
    if len(groups) < 2:
        return set()
    table = max(groups, key=lambda group: sum(filled[line] for line in group))
    usual = median(filled[line] for line in table)
    strays: set[int] = set()
    for group in groups:
        counts = [filled[line] for line in group]
        is_scant = sum(counts) <= _MOST_STRAYS and 2 * max(counts) <= usual
        if group is not table and (is_scant or sum(counts) == 1):
            strays.update(group)
    return strays


def _groups(lines: Iterable[int]) -> list[list[int]]:
    """The lines in order, parted wherever many between them are empty."""
    groups: list[list[int]] = []
    for line in sorted(lines):
        if not groups or line - groups[-1][-1] > _FAR:
            groups.append([])
        groups[-1].append(line)
    return groups


def _address(row: int, column: int) -> str:
    """A cell's name in a spreadsheet.

    >>> _address(0, 0), _address(1_048_575, 16_383)
    ('A1', 'XFD1048576')
    """
    letters, number = "", column + 1
    while number:
        number, letter = divmod(number - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"

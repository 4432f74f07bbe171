"""Moving the filled cells of a workbook's sheets side by side, and noting where they stood.

Calamine holds the whole rectangle around a sheet's cells, at 32 bytes for each place in it, so one cell far from the
others costs gigabytes. Of a packed sheet it holds only the cells, and it still does all the reading of their values.
"""

import html
import io
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

WIDTH = 1000
"""The cells in each row of a packed sheet."""

_SPARSE = 4
"""A sheet of Excel's is packed if its rectangle has so many places for each value."""

_ATTRIBUTES = rb"""((?:[^>"'/]++|"[^"]*+"|'[^']*+')*+)"""
_EXCEL_START = re.compile(rb"<(\w+:|)sheetData\s*>")
_EXCEL_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)([0-9]+)["']""")
_USUAL_PLACE = re.compile(rb'<c r="([A-Z]+)[0-9]')
_OPEN_TABLE = re.compile(rb"<table:table(?=\s)" + _ATTRIBUTES + rb">(.*?)</table:table>", re.DOTALL)
_OPEN_ITEM = re.compile(
    rb"<table:(table-row|table-cell|covered-table-cell)(?=[\s/>])" + _ATTRIBUTES + rb"(/?)>",
)
_OPEN_NAME = re.compile(rb"""\stable:name\s*=\s*(["'])(.*?)\1""", re.DOTALL)
_OPEN_REPEATS = re.compile(rb"""\stable:number-(?:rows|columns)-repeated\s*=\s*["']([0-9]+)["']""")


class Place(NamedTuple):
    """Where a cell stood, counted from 0. OpenDocument writes a block of equal cells as one."""

    row: int
    column: int
    height: int = 1
    width: int = 1


def packed(archive: ZipFile) -> tuple[bytes | None, dict[str, list[Place]]]:
    """The workbook with sheets packed, or `None` if none needs it, and the places of each packed sheet's cells."""
    places: dict[str, list[Place]] = {}
    changed: dict[str, bytes] = {}
    if "content.xml" in archive.namelist():
        changed["content.xml"] = _OPEN_TABLE.sub(lambda table: _pack_open(table, places), archive.read("content.xml"))
    for sheet, member in _excel_sheets(archive):
        xml = archive.read(member)
        if (start := _EXCEL_START.search(xml)) and not _is_dense(xml):
            changed[member] = _pack_excel(xml, start, places.setdefault(sheet, []))
    if not changed:
        return None, places
    with ZipFile(file := io.BytesIO(), "w") as copy:
        for member in filter(holds_data, archive.namelist()):
            copy.writestr(member, changed.pop(member) if member in changed else archive.read(member))
    return file.getvalue(), places


def holds_data(member: str) -> bool:
    """Whether a member of the archive is read at all, unlike a picture or a pivot table's copy of the data."""
    return member.lower().endswith((".xml", ".rels", ".bin", "mimetype")) and "pivotCache" not in member


def _excel_sheets(archive: ZipFile) -> Iterator[tuple[str, str]]:
    """The name of each sheet, and its member of the archive."""
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= members.keys():
        return
    relations = ElementTree.fromstring(archive.read(members["xl/_rels/workbook.xml.rels"]))
    targets = {relation.get("Id"): relation.get("Target", "") for relation in relations}
    for sheet in ElementTree.fromstring(archive.read(members["xl/workbook.xml"])).iterfind(".//{*}sheet"):
        relation = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        target = targets.get(relation, "").lower().removeprefix("/").removeprefix("xl/")
        if member := members.get(f"xl/{target}"):
            yield sheet.get("name", ""), member


def _is_dense(xml: bytes) -> bool:
    """Whether a sheet is written the usual way, with its rows in order, and fills enough of its rectangle."""
    columns = _USUAL_PLACE.findall(xml)
    if not columns or len(columns) != xml.count(b"<c ") + xml.count(b"<c>"):
        return False
    last = _EXCEL_PLACE.search(xml, xml.rfind(b"<c "))
    height, width = int(last[2]) if last else 0, max(map(_column, set(columns))) + 1
    return 0 < height * width <= _SPARSE * xml.count(b"</c>")


def _pack_excel(xml: bytes, start: re.Match[bytes], places: list[Place]) -> bytes:
    """A row or a cell that does not say where it stands follows the one before it."""
    prefix = start[1]
    end = xml.rindex(b"</%ssheetData" % prefix)
    items = re.compile(rb"<%s(row|c)(?=[\s/>])%s(/?)>" % (prefix, _ATTRIBUTES))
    cells, row, column = [], -1, -1
    for item in items.finditer(xml, start.end(), end):
        tag, attributes, empty = item.groups()
        stated = _EXCEL_PLACE.search(attributes)
        if tag == b"row":
            row, column = int(stated[2]) - 1 if stated else row + 1, -1
            continue
        column = _column(stated[1]) if stated else column + 1
        if not empty:
            places.append(Place(int(stated[2]) - 1 if stated else row, column))
            content = xml[item.end() : xml.index(b"</%sc>" % prefix, item.end())]
            cells.append(b"<%sc%s>%s</%sc>" % (prefix, _EXCEL_PLACE.sub(b"", attributes), content, prefix))
    return xml[: start.end()] + _in_rows(cells, prefix + b"row") + xml[end:]


def _pack_open(table: re.Match[bytes], sheets: dict[str, list[Place]]) -> bytes:
    name, xml = _OPEN_NAME.search(table[1]), table[2]
    places = sheets.setdefault(html.unescape(name[2].decode()), []) if name else []
    cells, row, column, height = [], 0, 0, 0
    for item in _OPEN_ITEM.finditer(xml):
        tag, attributes, empty = item.groups()
        repeats = int(stated[1]) if (stated := _OPEN_REPEATS.search(attributes)) else 1
        if tag == b"table-row":
            row, column, height = row + height, 0, repeats
            continue
        if not empty or b"office:" in attributes:
            places.append(Place(row, column, height, repeats))
            content = b"" if empty else xml[item.end() : xml.index(b"</table:%s>" % tag, item.end())]
            cells.append(b"<table:table-cell%s>%s</table:table-cell>" % (_OPEN_REPEATS.sub(b"", attributes), content))
        column += repeats
    return b"<table:table%s>%s</table:table>" % (table[1], _in_rows(cells, b"table:table-row"))


def _in_rows(cells: list[bytes], tag: bytes) -> bytes:
    rows = (b"".join(cells[start : start + WIDTH]) for start in range(0, len(cells), WIDTH))
    return b"".join(b"<%s>%s</%s>" % (tag, row, tag) for row in rows)


@lru_cache(maxsize=1 << 14)
def _column(letters: bytes) -> int:
    """The place of a column, from 0 for A."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number - 1

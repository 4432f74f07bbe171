"""Workbooks with cells far from their table."""

import io
import re
import zipfile
from datetime import datetime

import openpyxl
import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.files.history import to_rows
from stream_icp.inputs.schema import Field, Schema
from tests.inputs.samples import events_of, table_of

MODEL = Schema((Field("amount", "number"), Field("at", "timestamp"), Field("shop", "category")), "fraud", "id")
HEADER = ["id", "amount", "at", "shop", "fraud"]
ROWS = [[n, n + 0.5, datetime(2024, 1, 1 + n % 28, 9), f"a<{n % 3}>" if n % 4 else None, n % 2] for n in range(300)]
AS_CSV = "".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in [HEADER, *ROWS])
SHEET = "xl/worksheets/sheet1.xml"


def excel(cells, rows=(HEADER, *ROWS), elsewhere=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    for address, value in (elsewhere or {}).items():
        book.create_sheet("Notes")[address] = value
    book.save(file := io.BytesIO())
    return file.getvalue()


def rewritten(content, change):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == SHEET else old.read(name))
    return file.getvalue()


def open_cell(value, repeats=1):
    start = f'<table:table-cell table:number-columns-repeated="{repeats}"'
    if value is None:
        return f"{start}/>"
    if isinstance(value, str):
        text = value.replace("<", "&lt;")
        return f'{start} office:value-type="string"><text:p>{text}</text:p></table:table-cell>'
    if isinstance(value, datetime):
        return f'{start} office:value-type="date" office:date-value="{value.isoformat()}"/>'
    return f'{start} office:value-type="float" office:value="{value}"><text:p>{value}</text:p></table:table-cell>'


def open_row(cells, repeats=1):
    return f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'


def open_document(below="", rows=(HEADER, *ROWS)):
    """As LibreOffice writes it, each row ends in a repeated empty cell."""
    body = "".join(open_row("".join(map(open_cell, row)) + open_cell(None, 16_384 - len(row))) for row in rows)
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="R&amp;D">{body}{below}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return file.getvalue()


EMPTY_TO_THE_LAST_ROW = open_row(open_cell(None, 16_384), 1_048_575 - 301)
CORNER = excel({"XFD1048576": "secret"})
WORKBOOKS = {
    "down": (excel({"A1048576": 7}), "A1048576"),
    "right": (excel({"XFD5": "secret"}), "XFD5"),
    "beside the header": (excel({"XFD1": "secret"}), "XFD1"),
    "corner": (CORNER, "XFD1048576"),
    "near": (excel({"B330": 12, "C330": "secret", "AZ7": 1}), "AZ7, B330, C330"),
    "another sheet": (excel({}, elsewhere={"XFD1048576": "secret"}), None),
    "dimension too large": (rewritten(excel({}), lambda xml: xml.replace(b"A1:E301", b"A1:XFD1048576")), None),
    "dimension too small": (rewritten(CORNER, lambda xml: xml.replace(b"A1:XFD1048576", b"A1")), "XFD1048576"),
    "implied places": (rewritten(CORNER, lambda xml: re.sub(rb' r="[A-C]?\d{1,3}"', b"", xml)), "XFD1048576"),
    "prefixed tags": (
        rewritten(CORNER, lambda xml: re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")),
        "XFD1048576",
    ),
    "open, repeated gaps": (open_document(EMPTY_TO_THE_LAST_ROW), None),
    "open, down": (open_document(EMPTY_TO_THE_LAST_ROW + open_row(open_cell(7))), "A1048576"),
    "open, corner": (
        open_document(EMPTY_TO_THE_LAST_ROW + open_row(open_cell(None, 16_383) + open_cell("secret"))),
        "XFD1048576",
    ),
}


@pytest.mark.parametrize("name", WORKBOOKS)
def test_history_events_and_labels_are_read_without_the_stray_cells(name, caplog):
    content, strays = WORKBOOKS[name]
    table, expected = table_of(content), to_rows(table_of(AS_CSV), MODEL)
    assert table.names == HEADER and to_rows(table, MODEL) == expected
    assert list(table.lines) == list(range(2, 302))
    assert re.findall(r"left out: (.*)\.", caplog.text) == ([strays] if strays else [])
    assert "secret" not in caplog.text
    events, _ = events_of(content, MODEL)
    assert events.rows == expected and not events.rejections
    labels, _ = events_of(content, MODEL, labelled=True)
    assert labels.ids == list(range(300)) and not labels.rejections


def test_a_whole_row_or_column_far_from_the_table_is_data(caplog):
    far_row = dict(zip(("A9000", "B9000", "C9000", "D9000", "E9000"), ROWS[1], strict=True))
    far_column = {"ZZ1": "score"} | {f"ZZ{row}": row for row in range(2, 302)}
    table = table_of(excel(far_row | far_column))
    assert table.names == [*HEADER, "score"]
    assert (len(table), table.lines[-1], table.columns[1][-1], table.columns[5][0]) == (301, 9000, "1.5", "2")
    assert not caplog.text


def test_opendocuments_repeated_values_are_all_read():
    table = table_of(open_document(open_row(open_cell(4, 2) + open_cell("x"), 3), rows=[["a", "b", "c"]]))
    assert [column.to_list() for column in table.columns] == [["4"] * 3, ["4"] * 3, ["x"] * 3]


def test_a_workbook_that_is_cut_short_is_called_damaged():
    for content in (CORNER[:-100], rewritten(CORNER, lambda xml: xml[:-200])):
        with pytest.raises(InputError, match="damaged"):
            table_of(content)

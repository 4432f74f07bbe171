"""History and events as warehouses and spreadsheets export them."""

import gzip
import io
from datetime import datetime

import fastavro
import openpyxl
import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.files.events import read_blocks, read_events
from stream_icp.inputs.files.history import ids, learn_schema, read_table, to_rows
from stream_icp.inputs.options import AUTOMATIC
from stream_icp.inputs.schema import Field, Schema
from tests.inputs.registry import avro_record
from tests.inputs.samples import (
    SCHEMA,
    as_csv,
    as_json_lines,
    as_parquet,
    events_of,
    flat,
    message,
    schema_of,
    stream,
    table_of,
    transactions,
)

EVENTS = transactions(48)
MODEL = schema_of(as_json_lines(EVENTS), "fraud", "id")
ROWS = to_rows(table_of(as_json_lines(EVENTS)), MODEL)


def as_avro(events, codec="deflate"):
    texts = dict.fromkeys(("id", "created_at", "currency", "merchant", "trace", "source"), "string")
    card = avro_record("Card", country="string", age="int")
    schema = avro_record(
        "T", **texts, amount="double", online="boolean", distance=["null", "float"], card=card, fraud="int"
    )
    fastavro.writer(file := io.BytesIO(), schema, events, codec, sync_interval=500)
    return file.getvalue()


def as_workbook(rows):
    book = openpyxl.Workbook()
    book.active.append(["Exported for review"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def assert_reads_as_the_events(location):
    table = read_table(stream(location) if isinstance(location, bytes) else location)
    assert learn_schema(table, None, "fraud", "id").fields == MODEL.fields
    decoded, _ = events_of(location, MODEL)
    assert to_rows(table, MODEL) == ROWS == decoded.rows
    assert ids(table, MODEL) == [event["id"] for event in EVENTS] == decoded.ids


@pytest.mark.parametrize(
    ("suffix", "save"),
    [
        (".snappy.parquet", as_parquet),
        (".csv.gz", lambda events: gzip.compress(as_csv(events).encode())),
        (".json", lambda events: as_json_lines(events).encode()),
        (".avro", as_avro),
    ],
)
def test_a_folder_or_pattern_of_parts(tmp_path, suffix, save):
    for number in range(12):
        (tmp_path / f"part-{number}{suffix}").write_bytes(save(EVENTS[4 * number : 4 * number + 4]))
    for name, content in {
        "_SUCCESS": b"",
        f".part-0{suffix}.crc": b"\1",
        f"part-99{suffix}": b"",
        "README.md": b"#",
    }.items():
        (tmp_path / name).write_bytes(content)
    assert_reads_as_the_events(tmp_path)
    assert_reads_as_the_events(tmp_path / "part-*")


def test_partition_folders_are_columns(tmp_path):
    for currency in ("EUR", "USD"):
        (folder := tmp_path / f"currency={currency}").mkdir()
        (folder / "part-0.csv").write_text("amount,online\n1.5,true\n")
    schema = Schema((Field("amount", "number"), Field("currency", "category")))
    for rows in (to_rows(read_table(tmp_path), schema), events_of(tmp_path, schema)[0].rows):
        assert rows.categories.tolist() == [["eur"], ["usd"]]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n3,4\noops,5\n"}, r"b\.csv, line 3: 'oops'"),
        ({"a.csv": "x,y\n1,2\n", "b.csv": "3,4\n5,6\n"}, "have its header"),
        ({"a.csv": "x,y\n1,2\n", "b.jsonl": '{"x": 1}'}, "mixes"),
        ({"a.csv": "x,y\n1,2\n", "_delta_log": ""}, "Delta table"),
    ],
)
def test_a_folder_that_is_not_one_table(tmp_path, files, cause):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        to_rows(read_table(tmp_path), Schema((Field("x", "number"),)))


@pytest.mark.parametrize("codec", ["null", "snappy"])
def test_an_avro_container(codec):
    assert_reads_as_the_events(content := as_avro(EVENTS, codec))
    with pytest.raises(InputError, match="cannot be read past row"):
        table_of(content[:-40])


def test_a_workbook_with_a_title_and_real_dates(caplog):
    rows = [flat(event) | {"created_at": datetime.fromisoformat(event["created_at"])} for event in EVENTS]
    assert_reads_as_the_events(as_workbook([["Payments"], [], list(rows[0]), *(list(row.values()) for row in rows)]))
    assert "only 'Data' is read" in caplog.text


def test_card_numbers_that_a_workbook_has_cut_to_fifteen_digits_are_refused():
    schema = Schema((Field("card", "category"),))

    def cards(step):
        table = table_of(as_workbook([["card", "n"], *([4702978022131130 + step * n, n] for n in range(4))]))
        return to_rows(table, schema).categories[:2, 0].tolist()

    assert cards(1) == ["4702978022131130", "4702978022131131"]
    with pytest.raises(InputError, match="spreadsheet has rounded"):
        cards(10)


@pytest.mark.parametrize("shop", ['The "Hub", Ltd', '"Hub"', 'a ", b', '5" disks', 'two\n"lines" here'])
def test_sparks_backslash_before_a_quote(shop):
    escaped = shop.replace('"', '\\"')
    content = f'amount,currency,online\n1,"{escaped}",true\n2,"C:\\",true\n'
    schema = Schema((Field("amount", "number"), Field("currency", "category")))
    for rows in (to_rows(table_of(content), schema), events_of(content, schema)[0].rows):
        assert rows.categories[:, 0].tolist() == [shop.lower().replace("\n", " "), "c:\\"]


def test_a_name_that_a_header_repeats_is_two_columns_unless_it_is_the_label():
    content = "Account,Account,y\na,b,0\nc,d,1\n"
    schema = schema_of(content, "y")
    assert [field.name for field in schema.fields] == ["Account", "Account.1"]
    assert events_of(content, schema)[0].rows.categories.tolist() == [["a", "b"], ["c", "d"]]
    with pytest.raises(InputError, match="2 columns named 'y'"):
        schema_of("x,y,y\n1,0,0\n2,1,1\n", "y")


def test_quotes_around_every_cell_are_not_part_of_it():
    quoted, bare = "sex,amount,y\n'M','1.5','0'\n'F','2.5','1'\n", "sex,amount,y\nM,1.5,0\nF,2.5,1\n"
    assert schema_of(quoted, "y") == (schema := schema_of(bare, "y"))
    assert (
        events_of(quoted, schema, labelled=True)[0].rows
        == to_rows(table_of(quoted), schema)
        == events_of(bare, schema)[0].rows
    )
    assert events_of(quoted, Schema((Field("sex", "category"),)))[0].rows.categories[0, 0] == "'m'"


def test_blocks_hold_the_records_and_origins_that_come_one_at_a_time():
    lines = [message(id=n, note="é" * 200) + b"\r" if n % 500 else [b"", b"\xff", b" "][n % 3] for n in range(1, 4000)]
    content = b"\n".join(lines)
    blocks = list(read_blocks(stream(content), SCHEMA, AUTOMATIC))
    records = [pair for block in blocks for pair in zip(block.values, block, strict=True)]
    assert records == list(read_events(stream(content), SCHEMA))
    assert [(o.line, o.raw) for _, o in records] == [(n, raw.rstrip()) for n, raw in enumerate(lines, 1) if raw.strip()]
    largest = max(blocks, key=len)
    assert 100 < len(largest) <= 1000
    assert largest[5:][0] == largest[5] == list(largest)[5]


def sheets(**tables):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in tables.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_the_named_columns_or_the_option_choose_the_sheet():
    content = sheets(
        Open=[["id", "amount", "fraud"], *([at, 1.5] for at in range(9))],
        Judged=[["id", "amount", "fraud"], [7, 2.5, 1]],
        Rates=[["currency", "rate"], *(["EUR", at] for at in range(30))],
    )
    assert len(read_table(stream(content), named=["fraud", "id"])) == 1
    assert events_of(content, labelled=True)[0].ids == [7]
    assert len(table_of(content)) == 30 and len(table_of(content, sheet="open")) == 9
    with pytest.raises(InputError, match="no sheet 'Closed', only 'Open', 'Judged', 'Rates'"):
        table_of(content, sheet="Closed")


@pytest.mark.parametrize("above", [["Number of the payment", "In euros", "Confirmed?"], ["ID", "In euros", "Fraud"]])
def test_the_named_columns_tell_the_header_from_descriptions_above_it(above):
    table = read_table(stream(sheets(Data=[above, ["id", "amount", "fraud"], [7, 2.5, 1]])), named=["fraud", "id"])
    assert (table.names, len(table)) == (["id", "amount", "fraud"], 1)

"""Where a file is ambiguous or damaged, a message names the cause, and an option settles what one can."""

import gzip

import numpy as np
import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.files.history import learn_schema, read_table, read_times, to_rows
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Field, Schema
from tests.inputs.samples import as_parquet, events_of, table_of, transactions

SHOP = Schema((Field("shop", "category"), Field("amount", "number")))
DAY = Schema((Field("day", "timestamp"),))


def history_rows(content, schema=SHOP, **options):
    return to_rows(table_of(content, **options), schema)


def event_rows(content, schema=SHOP, **options):
    decoded, _ = events_of(content, schema, **options)
    assert decoded.rejections == {}
    return decoded.rows


both = pytest.mark.parametrize("read", [history_rows, event_rows])


@both
@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("shop;amount\na;1.234\nb;2.500\nc;7\n", [1.234, 2.5, 7], [1234, 2500, 7]),
        ("shop\tamount\na\t1.234\nb\t2.500\nc\t7\n", [1.234, 2.5, 7], [1234, 2500, 7]),
        ("shop;amount\na;1,234\nb;2,500\nc;7\n", [1234, 2500, 7], [1.234, 2.5, 7]),
        ('shop,amount\na,"1,234"\nb,"2,500"\nc,7\n', [1234, 2500, 7], [1.234, 2.5, 7]),
    ],
)
def test_a_mark_that_reads_two_ways_needs_the_option(read, content, point, comma):
    with pytest.raises(InputError, match=r"line 2.*'amount'.*--decimal"):
        read(content)
    assert read(content, decimal=".").numbers[:, 0].tolist() == point
    assert read(content, decimal="comma").numbers[:, 0].tolist() == comma


@both
def test_another_row_or_column_settles_the_mark(read):
    assert read("shop;amount\na;1.234\nb;2,5\n").numbers[:, 0].tolist() == [1234, 2.5]
    schema = Schema((Field("fee", "number"), Field("amount", "number")))
    assert read("fee;amount\n0,5;1.234\n1,5;2.500\n", schema).numbers[:, 1].tolist() == [1234, 2500]


@both
def test_a_date_that_reads_two_ways_needs_the_option_or_another_row(read):
    content = "day,n\n01/02/1970,1\n02/01/1970,2\n"
    with pytest.raises(InputError, match=r"line 2.*'day'.*--date-order"):
        read(content, DAY)
    assert (read(content, DAY, date_order="dmy").numbers[:, 0] / 86_400).tolist() == [31, 1]
    assert (read(content + "01/13/1970,3\n", DAY).numbers[:, 0] / 86_400).tolist() == [1, 31, 12]


def test_a_row_far_down_an_event_file_settles_its_first_rows(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text("day,n\n" + "01/02/1970,1\n" * 1000 + "01/13/1970,1\n")
    assert event_rows(path, Schema((Field("day", "timestamp", "dmy"),))).numbers[0, 0] == 86_400


def test_an_event_file_that_leaves_the_date_order_open_is_read_as_history_was_with_a_warning(caplog):
    assert event_rows("day,n\n01/02/1970,1\n", Schema((Field("day", "timestamp", "dmy"),))).numbers[0, 0] == 31 * 86_400
    assert "--date-order" in caplog.text


@pytest.mark.parametrize(("encoding", "shop"), [("cp1251", "магазин"), ("gbk", "北京商店"), ("cp932", "ショップ")])
def test_a_code_page_that_is_not_western_needs_the_option(encoding, shop):
    content = f"shop,amount\nx,1\n{shop},2\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 3.*--encoding"):
        history_rows(content)
    assert "--encoding" in events_of(content, SHOP)[0].rejections[1].detail
    for read in history_rows, event_rows:
        assert read(content, encoding=encoding).categories[1, 0] == shop


@both
def test_a_guess_at_the_western_code_page_is_announced(read, caplog):
    assert read("shop,amount\ncafé,1\n".encode("cp1252")).categories[0, 0] == "café"
    assert "Windows-1252" in caplog.text


@both
@pytest.mark.parametrize("cells", [["-999", "-999.0", "none"], ["-9,5", "-9,50", "UNKNOWN"]])
def test_more_spellings_of_a_missing_value(read, cells):
    content = "shop;amount\n" + "".join(f"a;{cell}\n" for cell in [*cells, "4"])
    rows = read(content, missing=("-999", "-9,5", "unknown"))
    np.testing.assert_array_equal(rows.numbers[:, 0], [np.nan, np.nan, np.nan, 4])


@both
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04" + bytes(99), "Excel"),
        (gzip.compress(b"shop,amount\n" + b"a,1\n" * 99)[:-6], "ends too soon"),
        (b"\x1f\x8b" + bytes(99), "damaged gzip"),
        (as_parquet(transactions(9))[:-20], "damaged Parquet"),
        (b'[\n{\n"shop": "a",\n"amount": \n', "cut short"),
        (b"shop,amount,Amount\na,1,2\n", "2 columns named 'amount'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("shop,amount\n", "no rows"),
        ("shop,amount\na,1\nb\n", "line 3: It has 1 cell where the header has 2"),
        ("amount,shop\n1,a\n2,5,\n3,c\n", "line 3: It has 3 cells"),
        ('shop,amount\na,1\n"b,2\nc,3\n', "line 3: It has a quote that is not closed"),
        ("Report\n\nshop,amount\na,1\n\nb,#DIV/0!\n", "line 6: '#DIV/0!' in column 'amount'"),
        ("shop,amount\na,1\nb,1e999\n", "line 3: '1e999' in column 'amount' is not a finite number"),
        ("shop;amount\na;1,5\nb;2.5\nc;1,25\nd;3,5\ne;4,5\nf;5,5\n", "line 3: '2.5' .* another decimal mark"),
        ("shop,amuont\na,1\n", "no column 'amount' .* Nearest: 'amuont'"),
        ('{"shop": "a", "amount": 1}\n{"shop": "b"\n', "line 2: It is not valid JSON"),
        ('{"shop": "a", "amount": 1}\n{"shop": "b", "amount": 1e999}\n', "line 2: .* not a finite number"),
        ('{"shop": "a", "amount": 1}\n{"shop": "b", "amount": true}\n', "line 2: .* not a finite number"),
    ],
)
def test_a_fault_in_history_stops_with_its_line(content, cause):
    with pytest.raises(InputError, match=cause):
        history_rows(content)


def test_a_row_of_totals_in_history_is_left_out_with_a_warning(caplog):
    assert history_rows("shop,amount\na,1\nb,2\nTotal,3\n").numbers[:, 0].tolist() == [1, 2]
    assert "line 4" in caplog.text


@both
def test_a_shop_named_total_is_no_row_of_totals(read):
    assert read("shop,amount,city\na,1,Paris\nTotal,3,Lyon\n").categories[:, 0].tolist() == ["a", "total"]


def test_history_may_hold_pythons_bare_nan():
    rows = history_rows('{"shop": "a NaN", "amount": NaN}\n{"shop": "b", "amount": 2}\n')
    np.testing.assert_array_equal(rows.numbers[:, 0], [np.nan, 2])
    assert rows.categories[0, 0] == "a nan"


def test_a_path_that_is_no_file_is_named(tmp_path):
    for path in tmp_path, tmp_path / "absent.csv":
        with pytest.raises(InputError, match=f"Cannot read {path}"):
            read_table(path)


def test_a_file_without_a_header_is_refused():
    with pytest.raises(InputError, match="no header that names a field of the model"):
        event_rows("a,1\nb,2\n")
    with pytest.raises(InputError, match="no column 'fraud'"):
        learn_schema(table_of("a,1,0\nb,2,1\n"), None, "fraud")


def test_times_come_from_numbers_or_dates_and_every_row_needs_one():
    table = table_of("n,day,gap\n5,1970-01-02,1\n3,1970-01-01,\n")
    assert (read_times(table, "n").tolist(), read_times(table, "day").tolist()) == ([5, 3], [86_400, 0])
    with pytest.raises(InputError, match=r"line 3.*no time"):
        read_times(table, "gap")


@pytest.mark.parametrize(
    ("name", "value"),
    [("encoding", "klingon"), ("encoding", "base64"), ("delimiter", ";;"), ("decimal", ";"), ("date_order", "dym")],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(InputError, match="--" + name.replace("_", "-")):
        ReadOptions(**{name: value})

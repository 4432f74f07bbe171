"""Event files and pipes: each record is an event or a rejection, and none waits for the next."""

import gzip
import io
import json
import math

import polars as pl
import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.files.events import read_events
from stream_icp.inputs.messages.json_objects import MAX_BYTES
from stream_icp.inputs.rejection import Cause
from stream_icp.inputs.schema import Field, Schema
from tests.inputs.samples import as_parquet, events_of, stream

SCHEMA = Schema((Field("amount", "number"), Field("shop", "category")), id_field="id")
BAD_ROWS = {
    "too few cells": (b"9,1", Cause.INVALID_ROW),
    "too many cells": (b"9,1,x,y", Cause.INVALID_ROW),
    "cells shifted over an empty one": (b"9,1,5,", Cause.INVALID_ROW),
    "an open quote": (b'9,1,"x', Cause.INVALID_ROW),
    "totals": (b"Total,99,", Cause.INVALID_ROW),
    "text for a number": (b"9,much,x", Cause.INVALID_VALUE),
    "1e999": (b"9,1e999,x", Cause.INVALID_VALUE),
    "a lone ambiguous number": (b'9,"1,234",x', Cause.INVALID_VALUE),
    "invalid bytes": (b"9,1,\x81\xff", Cause.INVALID_ENCODING),
    "only an id": (b"9,,", Cause.NO_KNOWN_FIELDS),
    "a huge row": (b"9,1," + b"x" * MAX_BYTES, Cause.TOO_LARGE),
}
BAD_LINES = {
    "truncated": (b'{"amount": 1,', Cause.INVALID_JSON),
    "a brace": (b"{", Cause.INVALID_JSON),
    "a bracket": (b"[", Cause.INVALID_JSON),
    "prose": (b"not JSON, sorry", Cause.INVALID_JSON),
    "a field's name": (b"amount", Cause.INVALID_JSON),
    "an array": (b'[{"amount": 1}]', Cause.NOT_AN_OBJECT),
    "an array of names": (b'["id","amount","shop",1]', Cause.NOT_AN_OBJECT),
    "null": (b"null", Cause.NOT_AN_OBJECT),
    "a legacy byte": (b'{"shop": "caf\xe9"}', Cause.INVALID_ENCODING),
    "bytes like a UTF-16 mark": (b'\xff\xfe{"amount": 1}', Cause.INVALID_ENCODING),
    "a huge line": (b'{"shop": "' + b"x" * MAX_BYTES + b'"}', Cause.TOO_LARGE),
}


def assert_only_one_is_rejected(head, good, bad, cause, place):
    lines = [*good[:place], bad, *good[place:]]
    decoded, origins = events_of(b"\n".join([*head, *lines, b""]), SCHEMA)
    assert {index: rejection.cause for index, rejection in decoded.rejections.items()} == {place: cause}
    assert (decoded.ids, decoded.rows.numbers[:, 0].tolist()) == ([1, 2, 3], [10, 20, 30])
    assert [(origin.line, origin.raw) for origin in origins] == list(enumerate(lines, len(head) + 1))


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("case", BAD_ROWS)
def test_a_bad_row_keeps_its_bytes_and_spares_its_neighbours(case, place):
    assert_only_one_is_rejected([b"id,amount,shop"], [b"1,10,a", b'2,20,"b"', b"3,30,c"], *BAD_ROWS[case], place)


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("case", BAD_LINES)
def test_a_bad_json_line_keeps_its_bytes_and_spares_its_neighbours(case, place):
    good = [b'{"id": %d, "amount": %d0}' % (n, n) for n in (1, 2, 3)]
    assert_only_one_is_rejected([], good, *BAD_LINES[case], place)


def test_ids_come_back_as_written():
    written = ["007", "0", str(2**64 - 1), str(2**53 + 1), "1e5", "1.10", "true", "NA"]
    decoded, _ = events_of("id,amount\n" + "".join(f"{each},1\n" for each in written), SCHEMA)
    assert decoded.ids == ["007", 0, 2**64 - 1, 2**53 + 1, "1e5", "1.10", "true", "NA"]
    frame = pl.DataFrame({"id": pl.Series([2**64 - 1], dtype=pl.UInt64), "amount": [1.0]})
    assert events_of(as_parquet(frame), SCHEMA)[0].ids == [2**64 - 1]


def test_a_rows_event_keeps_the_columns_that_the_model_does_not_read():
    content = 'id;amount;shop;100% "sure";zip;fee;fee\n1;1.234,5;Café;x;01234;0,5;\n'
    [(value, _)] = read_events(stream(content), SCHEMA)
    assert list(json.loads(value).values()) == [1, 1234.5, "Café", "x", "01234", 0.5, None]


def test_an_absent_column_is_announced(caplog):
    assert events_of("id,amount\n1,2\n", SCHEMA)[0].rows.categories.tolist() == [[None]]
    assert "lacks the model's fields 'shop'" in caplog.text


def test_infinity_in_parquet_is_rejected_and_nan_is_missing():
    decoded, _ = events_of(as_parquet([{"amount": x, "shop": "a"} for x in (math.inf, math.nan)]), SCHEMA)
    assert decoded.rejections[0].cause == Cause.INVALID_VALUE
    assert math.isnan(decoded.rows.numbers[0, 0])


def test_parquet_with_none_of_the_fields_is_refused():
    with pytest.raises(InputError, match="none of the model's fields"):
        events_of(as_parquet([{"colour": "red"}]), SCHEMA)


@pytest.mark.parametrize("content", ["", "\n \n", "id,amount,shop\n", "[]"])
def test_a_file_without_events_has_none(content):
    assert events_of(content, SCHEMA)[0].kept == []


class Pipe(io.RawIOBase):
    """Hands over one piece for each read, as a pipe does."""

    def __init__(self, pieces):
        self.pieces = list(pieces)

    def read(self, size):
        return self.pieces.pop(0) if self.pieces else b""


@pytest.mark.parametrize(
    "pieces",
    [
        [b'{"amount": 1}\n', b'{"amount": 2}\n', b'{"amount": 3}\n'],
        [b"id,amount,shop\n1,1,a\n", b'2,2,"b\nb"\n', b"3,3,c\n"],
        [gzip.compress(b'{"amount": %d}\n' % n) for n in (1, 2, 3)],
    ],
)
def test_a_record_on_a_pipe_does_not_wait_for_the_next(pieces):
    pipe = Pipe(pieces)
    assert [len(pipe.pieces) for _ in read_events(pipe, SCHEMA)] == [2, 1, 0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_pipe_may_break_anywhere(encoding):
    # In UTF-16, the two letters after "b" hold the bytes of a line feed between them.
    content = "id,amount,shop\r\n1,1,café\r\n2,2,b\u0a05\u4e00\r\n".encode(encoding)
    decoded, _ = events_of(Pipe(content[at : at + 1] for at in range(len(content))), SCHEMA)
    assert decoded.rows.categories[:, 0].tolist() == ["café", "b\u0a05\u4e00"]

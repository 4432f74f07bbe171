"""What the decoder makes of one message, and that nothing else has a say in it."""

import json
import math

import msgspec
import numpy as np
import pytest

from stream_icp.inputs.messages.decoder import Decoder, event_json
from stream_icp.inputs.messages.json_objects import MAX_BYTES, MAX_DEPTH, MAX_ID_BYTES
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause
from stream_icp.inputs.schema import Field, Schema
from tests.inputs.samples import EVENT, NUMBERS, SCHEMA, flat, message
from tests.support import ROOT


@pytest.fixture(params=["general path", "fast path"])
def decoder(request):
    decoder = Decoder(SCHEMA, fast=request.param == "fast path")
    decoder.decode([message(extra=[], note="", fraud=0)])
    return decoder


def raw(name, text):
    """The sample event with one value written out by hand."""
    return message(**{name: "@"}).replace(b'"@"', text if isinstance(text, bytes) else text.encode())


def nested(levels):
    return raw("extra", "[" * (levels - 1) + "]" * (levels - 1))


def of_size(size):
    return message(note="x" * (size - len(message(note=""))))


SAME = {
    "as it is": message(),
    "keys reversed": json.dumps(dict(reversed(EVENT.items()))).encode(),
    "extra fields": message(note="hello", extra=[{"amount": 99}], other={"amount": 1}),
    "1e999 in a field that no model reads": raw("note", "1e999"),
    "numbers as strings": message(amount="12.5", card={"age": " 3 "}),
    "a decimal comma": message(amount="12,50"),
    "dotted names": json.dumps(flat(EVENT)).encode(),
    "names in capitals": json.dumps({name.upper().replace("_", " "): value for name, value in EVENT.items()}).encode(),
    "a category in other letters": message(currency=" \uff45ur\u00a0"),
    "a boolean as a word": message(online="YES"),
    "a boolean as a number": message(online=1),
    "Unix seconds": message(created_at=1706693400),
    "Unix milliseconds": message(created_at=1706693400000),
    "a time with an offset": message(created_at="2024-01-31T10:30:00+01:00"),
    "a time in words": message(created_at="Jan 31, 2024 9:30 AM"),
    "indented": json.dumps(EVENT, indent=2).encode(),
    "a byte-order mark": b"\xef\xbb\xbf" + message(),
    "UTF-16": json.dumps(EVENT).encode("utf-16"),
    "at the limit of nesting": nested(MAX_DEPTH),
    "at the limit of size": of_size(MAX_BYTES),
}


@pytest.mark.parametrize("case", SAME)
def test_other_spellings_of_an_event_give_its_row(decoder, case):
    decoded = decoder.decode([SAME[case]])
    assert decoded.rows.numbers.tolist() == [NUMBERS]
    assert decoded.rows.categories.tolist() == [["eur"]]
    assert decoded.ids == ["0007"]


UNUSABLE = {
    "tombstone": (None, Cause.TOMBSTONE),
    "no bytes": (b"", Cause.INVALID_JSON),
    "truncated": (message()[:-9], Cause.INVALID_JSON),
    "two objects": (message() + message(), Cause.INVALID_JSON),
    "bare Infinity": (raw("amount", "-Infinity"), Cause.INVALID_VALUE),
    "half a surrogate pair": (raw("currency", r'"\ud800"'), Cause.INVALID_JSON),
    "invalid UTF-8": (raw("currency", b'"\xe9ur"'), Cause.INVALID_ENCODING),
    "invalid UTF-8 in an extra field": (raw("note", b'"\xff"'), Cause.INVALID_ENCODING),
    "invalid UTF-8 deep in an extra field": (raw("extra", b'[{"\xff": 1}]'), Cause.INVALID_ENCODING),
    "array": (b"[" + message() + b"]", Cause.NOT_AN_OBJECT),
    "null": (b"null", Cause.NOT_AN_OBJECT),
    "text for a number": (message(amount="s3cret"), Cause.INVALID_VALUE),
    "1e999": (raw("amount", "1e999"), Cause.INVALID_VALUE),
    "1e999 as text": (message(amount="-1e999"), Cause.INVALID_VALUE),
    "infinity as text": (message(amount="Infinity"), Cause.INVALID_VALUE),
    "an integer of 400 digits": (raw("amount", "9" * 400), Cause.INVALID_VALUE),
    "an integer of 5,000 digits": (raw("currency", "9" * 5000), Cause.INVALID_JSON),
    "a mark that reads two ways": (message(amount="1,234"), Cause.INVALID_VALUE),
    "a date that reads two ways": (message(created_at="01/02/2024"), Cause.INVALID_VALUE),
    "a day that does not exist": (message(created_at="2024-02-30"), Cause.INVALID_VALUE),
    "a boolean for a number": (message(amount=True), Cause.INVALID_VALUE),
    "an object for a number": (message(amount={"value": 1}), Cause.INVALID_VALUE),
    "an array for a category": (message(currency=["s3cret"]), Cause.INVALID_VALUE),
    "text for a boolean": (message(online="s3cret"), Cause.INVALID_VALUE),
    "a long id": (message(id="s3cret" * MAX_ID_BYTES), Cause.INVALID_VALUE),
    "no fields": (b"{}", Cause.NO_KNOWN_FIELDS),
    "foreign fields": (b'{"id": 1, "colour": "s3cret"}', Cause.NO_KNOWN_FIELDS),
    "only missing values": (b'{"amount": null, "currency": "n/a", "card": {}}', Cause.NO_KNOWN_FIELDS),
    "past the limit of nesting": (nested(MAX_DEPTH + 1), Cause.TOO_DEEP),
    "past the stack": (nested(200_000), Cause.TOO_DEEP),
    "past the limit of size": (of_size(MAX_BYTES + 1), Cause.TOO_LARGE),
}


@pytest.mark.parametrize("case", UNUSABLE)
def test_an_unusable_message_has_its_cause_and_spares_its_neighbours(decoder, case):
    value, cause = UNUSABLE[case]
    decoded = decoder.decode([message(id=1), value, message(id=2)])
    assert {index: rejection.cause for index, rejection in decoded.rejections.items()} == {1: cause}
    assert "s3cret" not in decoded.rejections[1].detail
    assert (decoded.kept, decoded.ids, decoded.rows.numbers.tolist()) == ([0, 2], [1, 2], [NUMBERS] * 2)


def test_a_rejection_names_the_field(decoder):
    assert "'card.age'" in decoder.decode([message(card={"age": "old"})]).rejections[0].detail


def test_null_absent_and_empty_fields_are_missing_values(decoder):
    rows = decoder.decode([b'{"amount": 1, "currency": null, "online": "", "card": null}']).rows
    np.testing.assert_array_equal(rows.numbers, [[1, math.nan, math.nan, math.nan]])
    assert rows.categories.tolist() == [[None]]


def test_a_huge_amount_and_an_unseen_category_are_kept(decoder):
    rows = decoder.decode([message(amount=1e300, currency="JPY")]).rows
    assert (rows.numbers[0, 0], rows.categories[0, 0]) == (1e300, "jpy")


@pytest.mark.parametrize(
    "text",
    ['"007"', '"12"', '" a "', '""', "0", str(2**63 - 1), str(2**64 - 1), str(-(2**63)), "9" * 90, "1.10", "1e999"],
)
def test_ids_come_back_as_sent(decoder, text):
    assert msgspec.json.encode(decoder.decode([raw("id", text)]).ids[0]) == text.encode()


def test_a_remembered_category_is_not_mistaken_for_an_equal_value(decoder):
    values = [1, True, 5411, 5411.0, "5411", 0, False, None]
    rows = decoder.decode([message(currency=value) for value in values * 2]).rows
    assert rows.categories[:, 0].tolist() == ["1", "true", "5411", "5411", "5411", "0", "false", None] * 2


def test_of_two_spellings_of_a_name_the_models_own_wins(decoder):
    values = [b'{"AMOUNT": 1, "amount": 2}', b'{"amount": 2, "AMOUNT": 1}'] * 3
    assert decoder.decode(values).rows.numbers[:, 0].tolist() == [2] * 6


def test_messages_of_a_known_shape_skip_the_general_path(monkeypatch):
    decoder = Decoder(SCHEMA)
    decoder.decode([message(note="a")])
    monkeypatch.setattr(decoder, "_general", None)
    assert decoder.decode([message(), message(amount=None), message(amount="1", note=2)]).kept == [0, 1, 2]


def test_a_date_in_another_order_than_historys_is_refused_unless_stated():
    schema = Schema((Field("day", "timestamp", "dmy"),))
    values = [b'{"day": "01/02/1970"}', b'{"day": "1/31/1970"}', b'{"day": "1970-01-02"}']
    decoded = Decoder(schema).decode(values)
    assert (decoded.rows.numbers[:, 0] / 86_400).tolist() == [31, 1]
    assert "--date-order" in decoded.rejections[1].detail
    stated = Decoder(schema, ReadOptions(date_order="mdy")).decode(values)
    assert (stated.rows.numbers[:, 0] / 86_400).tolist() == [1, 30, 1]


def test_a_stated_decimal_mark_settles_text_and_leaves_json_numbers_alone():
    decoded = Decoder(SCHEMA, ReadOptions(decimal=",")).decode([message(amount=x) for x in ("1,234", "1.234", 1.234)])
    assert decoded.rows.numbers[:, 0].tolist() == [1.234, 1234, 1.234]


def test_a_flagged_event_is_quoted_on_one_line_with_its_digits():
    assert event_json(b'\xef\xbb\xbf{\r\n"a": 1.10,\n"b": "x\\ny"}\n') == b'{"a": 1.10,"b": "x\\ny"}'


def test_the_manual_lists_every_cause():
    manual = (ROOT / "docs" / "input.md").read_text()
    assert [cause for cause in Cause if f"`{cause}`" not in manual] == []

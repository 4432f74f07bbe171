"""What must hold for any bytes and any event."""

import json
import math
from contextlib import suppress
from datetime import datetime

import msgspec
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_icp.errors import InputError
from stream_icp.features.encoder import Encoder
from stream_icp.inputs.files.history import learn_schema, read_labels, to_rows
from stream_icp.inputs.messages.decoder import Decoder, event_json
from stream_icp.inputs.words import word
from tests.inputs.samples import (
    SCHEMA,
    as_csv,
    as_json_lines,
    as_parquet,
    events_of,
    flat,
    message,
    table_of,
    transactions,
)

repeatable = settings(max_examples=150, deadline=None, derandomize=True, database=None)

ENCODER = Encoder.fit(SCHEMA, Decoder(SCHEMA).decode([json.dumps(e).encode() for e in transactions(60)]).rows)
NAMES = ["id", "amount", "Amount", "currency", "online", "created_at", "card", "CARD", "age", "card.age", "fraud", ""]
TEXTS = ["", "NA", "1", "1,234", "12,5", "1e999", "yes", "EUR", "2024-01-31", "01/02/2024", "9999-12-31T23:59:59-23:00"]

names = st.sampled_from(NAMES) | st.text(max_size=3)
finite = st.floats(allow_nan=False, allow_infinity=False)
scalars = st.one_of(
    st.none(), st.booleans(), st.integers(), finite, st.integers(0, 3), st.sampled_from(TEXTS), st.text(max_size=8)
)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner, max_size=3), max_leaves=4
)
objects = st.dictionaries(names, scalars | values, max_size=5)
events = st.fixed_dictionaries(
    {
        "id": st.text("0123456789abc", min_size=2, max_size=20).map("0".__add__),
        "amount": finite,
        "currency": st.none() | st.sampled_from(["EUR", "5411", "2.50"]) | st.text(max_size=12),
        "online": st.none() | st.booleans(),
        "created_at": st.none() | st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1)).map(datetime.isoformat),
        "card": st.fixed_dictionaries({"age": st.none() | st.integers(-(2**63), 2**63 - 1)}),
    }
)


@st.composite
def damaged(draw, original):
    """`original` with a few stretches replaced."""
    pieces = st.binary(max_size=3) | st.sampled_from(
        [b'"', b",", b";", b"\n", b"\r", b"{", b"[", b"e999", b"\\u", b"\0"]
    )
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(original)))
        original = original[:at] + draw(pieces) + original[at + draw(st.integers(0, 3)) :]
    return original


def reverse_keys(value):
    return {name: reverse_keys(value[name]) for name in reversed(value)} if isinstance(value, dict) else value


def bits(rows):
    numbers = np.where(np.isnan(rows.numbers), math.nan, rows.numbers)
    return numbers.tobytes(), rows.categories.tolist(), ENCODER.transform(rows).tobytes()


def outcomes(decoded):
    """What became of each message, in order."""
    kept = {
        index: (bits(decoded.rows.take([at])), msgspec.json.encode(decoded.ids[at]))
        for at, index in enumerate(decoded.kept)
    }
    return [outcome for _, outcome in sorted((kept | decoded.rejections).items())]


@repeatable
@given(st.lists(st.none() | st.binary() | damaged(message(fraud=1)), max_size=12), st.booleans())
def test_any_bytes_are_either_a_finite_row_or_a_rejection(batch, labelled):
    decoder = Decoder(SCHEMA)
    decoder.decode([message(fraud=1)])
    decoded = (decoder.decode_labels if labelled else decoder.decode)(batch)
    assert sorted([*decoded.kept, *decoded.rejections]) == list(range(len(batch)))
    assert len(decoded.kept) == len(decoded.ids) == len(decoded.rows)
    assert np.isfinite(ENCODER.transform(decoded.rows)).all()
    assert all(isinstance(json.loads(event_json(batch[index])), dict) for index in decoded.kept)


@repeatable
@given(st.lists((objects | events).map(lambda e: json.dumps(e).encode()) | damaged(message()), max_size=6))
def test_an_outcome_does_not_depend_on_batch_neighbours_or_path(batch):
    alone = [outcomes(Decoder(SCHEMA, fast=False).decode([value]))[0] for value in batch]
    assert outcomes(Decoder(SCHEMA).decode(batch * 3)) == alone * 3
    assert outcomes(Decoder(SCHEMA).decode(batch[::-1] * 3)) == alone[::-1] * 3


@repeatable
@given(events, objects)
def test_an_outcome_does_not_depend_on_key_order(event, changes):
    event = event | {name: value for name, value in changes.items() if name != "id"}
    batch = [json.dumps(each).encode() for each in (event, reverse_keys(event))]
    first, *others = outcomes(Decoder(SCHEMA).decode(batch * 2))
    assert others == [first] * 3


@repeatable
@given(st.lists(events, min_size=1, max_size=8))
def test_a_row_is_encoded_alike_in_any_batch(batch):
    rows = Decoder(SCHEMA).decode([json.dumps(event).encode() for event in batch]).rows
    singly = b"".join(ENCODER.transform(rows.take([at])).tobytes() for at in range(len(rows)))
    assert ENCODER.transform(rows).tobytes() == singly


@settings(repeatable, max_examples=60)
@given(st.lists(events, min_size=1, max_size=4))
def test_every_format_gives_the_row_of_the_message_bit_for_bit(batch):
    expected = Decoder(SCHEMA).decode([json.dumps(event).encode() for event in batch])
    assert expected.ids == [event["id"] for event in batch]
    files = (
        as_csv(batch, lineterminator="\r\n"),
        as_json_lines(batch),
        as_parquet(batch),
        as_parquet([*map(flat, batch)]),
    )
    for content in files:
        assert outcomes(events_of(content)[0]) == outcomes(expected)
        assert bits(to_rows(table_of(content), SCHEMA)) == bits(expected.rows)


SMALL = transactions(6)


@repeatable
@given(st.binary() | damaged(as_csv(SMALL).encode()) | damaged(as_json_lines(SMALL).encode()))
def test_any_file_is_read_or_refused_with_a_message(content):
    with suppress(InputError):
        decoded, origins = events_of(content)
        assert len(decoded.kept) + len(decoded.rejections) == len(origins)
    with suppress(InputError):
        table = table_of(content)
        rows = to_rows(table, learn_schema(table, None, "fraud", "id"))
        assert len(rows) == len(read_labels(table, "fraud"))


@repeatable
@given(st.text() | finite | st.integers())
def test_a_canonical_spelling_is_its_own_canonical_spelling(value):
    assert word(word(value)) == word(value)

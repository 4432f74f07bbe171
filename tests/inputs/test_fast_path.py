"""The typed fast path reads envelopes and quoted numbers, and gives each message the outcome of the general path."""

import copy
import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.messages.finder import Finder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Entities, Field
from tests.inputs.samples import EVENT, SCHEMA
from tests.inputs.test_envelopes import WRAPPERS, encoded, keys, leaves
from tests.inputs.test_properties import repeatable

# Its names meet those of envelopes, and its time may stand in one.
MODEL = msgspec.structs.replace(
    SCHEMA,
    fields=(*SCHEMA.fields, Field("source", "category"), Field("data_age", "number"), Field("table", "category")),
    entities=Entities(time="created_at", salt=""),
)


def quoted(event):
    return event | {"amount": str(event["amount"]), "card": {"age": str(event["card"]["age"])}}


def beside(event):
    inner = {key: value for key, value in event.items() if key not in ("id", "created_at")}
    return {"specversion": "1.0", "id": event["id"], "created_at": event["created_at"], "data": inner}


def connect_time(event):
    fields = [{"field": "created_at", "name": "io.debezium.time.MicroTimestamp"}]
    return {"schema": {"fields": fields}, "payload": event | {"created_at": 1706693400_000_000}}


TYPED_JSON = ("Avro's", "DynamoDB", "extended JSON", "Jackson", "encoded twice")
FORMS = {name: wrap for name, wrap in WRAPPERS.items() if not any(word in name for word in TYPED_JSON)} | {
    "bare": lambda event: event,
    "quoted": quoted,
    "quoted in Debezium": lambda event: WRAPPERS["Debezium"](quoted(event)),
    "id and time in the envelope": beside,
    "Connect with a time": connect_time,
    "a path": lambda event: {"id": "evt", "body": {"items": [event], "more": [{"a": [1]}]}},
}
OPTIONS = ReadOptions(event_path="body.items[0]")
NUMERALS = ["1.234", "-0", "1e3", "007", " 1", "+1", "1.", "nan", "-nan", "inf", "null", "NULL", "1e999", "1_0", "true"]
odd = leaves | st.sampled_from([*NUMERALS, "9" * 30, "0." + "1" * 500, 7.0, 10**400, "u", "update", "true"])


@pytest.mark.parametrize("form", FORMS)
def test_a_known_shape_does_not_take_the_general_path(form, monkeypatch):
    decoder = Decoder(MODEL, OPTIONS)
    decoder.decode(encoded(FORMS[form](EVENT)))
    batch = encoded(*(FORMS[form](EVENT | {"id": f"t{at}", "amount": at + 0.25}) for at in range(3)))
    expected = outcomes(Decoder(MODEL, OPTIONS, fast=False).decode(batch))
    monkeypatch.delattr(Finder, "event")
    assert decoder.decode(batch).kept == [0, 1, 2]
    assert outcomes(decoder.decode(batch)) == expected


def outcomes(decoded):
    """What became of each message, in order."""
    rows = zip(decoded.rows.numbers.tolist(), decoded.rows.categories.tolist(), decoded.ids, strict=True)
    kept = dict(zip(decoded.kept, map(msgspec.json.encode, rows), strict=True))
    return [outcome for _, outcome in sorted((kept | decoded.rejections).items())]


def objects_in(node):
    inner = node.values() if type(node) is dict else node if type(node) is list else ()
    return [node] * (type(node) is dict) + [each for value in inner for each in objects_in(value)]


@st.composite
def changed(draw, message):
    """The message with a few keys set or taken out, at any depth."""
    message = copy.deepcopy(message)
    for _ in range(draw(st.integers(1, 3))):
        node = draw(st.sampled_from(objects_in(message)))
        key = draw(st.sampled_from([*node, "source"]) | st.sampled_from([*node, "isDdl"]) | keys)
        if draw(st.integers(0, 4)):
            node[key] = copy.deepcopy(draw(odd))
        else:
            node.pop(key, None)
    return message


@settings(repeatable, max_examples=200)
@given(st.sampled_from(list(FORMS)), st.data())
def test_a_message_that_differs_from_its_shape_has_the_outcome_of_the_general_path(form, data):
    wrap = FORMS[form]
    sparse = {"id": "1", "amount": 1.5, "created_at": None, "card": {"age": None}}
    usual = wrap(data.draw(st.sampled_from([EVENT, sparse])))
    batch = encoded(usual, *data.draw(st.lists(changed(usual), min_size=3, max_size=6)))
    fast, general = Decoder(MODEL, OPTIONS), Decoder(MODEL, OPTIONS, fast=False)
    decoded = general.decode(batch)
    assert outcomes(fast.decode(batch * 4)) == outcomes(decoded) * 4
    assert all(fast.event_json(batch[at]) == general.event_json(batch[at]) for at in decoded.kept)


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize("name", ["amount", "id", "currency", "online"])
def test_a_value_in_quotes_is_read_as_the_general_path_reads_it(name, decimal):
    values = [*NUMERALS, "9" * 30, "0." + "1" * 500, "", 7.0, True, 1]
    batch = [json.dumps(event).encode() for event in (EVENT, *(EVENT | {name: value} for value in values))]
    fast, general = (Decoder(SCHEMA, ReadOptions(decimal=decimal), fast=fast).decode(batch) for fast in (True, False))
    assert outcomes(fast) == outcomes(general)

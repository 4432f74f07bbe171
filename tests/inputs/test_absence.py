"""Fields that go absent from a stream, and the defaults that producers leave out."""

import json

import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.files.history import to_rows
from stream_icp.inputs.messages.absence import RECENT, AbsenceWatch
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from tests.inputs.samples import EVENT, SCHEMA, as_json_lines, message, schema_of, table_of


def without(name, **others):
    return json.dumps({key: value for key, value in EVENT.items() if key != name} | others).encode()


def watching(options=AUTOMATIC, **usual):
    decoder, watch = Decoder(SCHEMA, options), AbsenceWatch(SCHEMA, options, usual)
    return lambda values: watch.update(values, decoder.decode(values))


@pytest.mark.parametrize(("name", "renamed"), [("amount", "amount_eur"), ("currency", "curr"), ("id", "txn_id")])
def test_a_renamed_field_is_named_once_with_the_nearest_key_until_it_is_back(caplog, name, renamed):
    update = watching()
    assert update([message()] * RECENT) is None
    changed = [without(name, note="s3cret", **{renamed: "s3cret"})] * 100
    assert [update(changed) for _ in range(6)].count([name]) == 1
    [warning] = caplog.messages
    assert f"'{name}'" in warning
    assert f"nearest key seen is '{renamed}'" in warning
    assert "s3cret" not in warning
    assert update([message()] * RECENT) == []


def test_gaps_like_historys_are_no_news(caplog):
    update = watching(amount=0.9)
    assert [update([message()] + [without("amount")] * 9) for _ in range(100)] == [None] * 100
    assert not caplog.messages


def test_fields_one_level_down_are_pointed_out(caplog):
    watching()([json.dumps({"id": 1, "currency": "EUR", "txn": EVENT}).encode()] * 10)
    assert "--event-path 'txn'" in caplog.messages[0]


def test_an_omitted_false_is_noticed_and_its_default_can_be_stated(caplog):
    values = [message(), message(), without("online")] * 30
    assert watching()(values) == ["online"]
    assert "--default 'online=false'" in caplog.text
    stated = ReadOptions(default=("online=false", "currency=USD", "fraud=0"))
    assert watching(stated)(values) is None
    decoded = Decoder(SCHEMA, stated).decode_labels([without("online"), without("currency"), b"{}"])
    assert (decoded.rows.numbers[:, 1].tolist(), decoded.rows.categories.tolist()) == ([0, 1], [["eur"], ["usd"]])
    assert (decoded.labels.tolist(), decoded.absent) == ([False, False], [(), ()])
    with pytest.raises(InputError, match="--default of 'amount'"):
        Decoder(SCHEMA, ReadOptions(default=("amount=none at all",)))


def test_history_takes_defaults_too():
    content, stated = as_json_lines([{"a": True, "b": 2.5}, {"b": 1.5}, {"a": True}]), {"default": ("a=false", "b=0")}
    rows = to_rows(table_of(content, **stated), schema_of(content, **stated))
    assert rows.numbers.tolist() == [[1, 2.5], [0, 1.5], [1, 0]]

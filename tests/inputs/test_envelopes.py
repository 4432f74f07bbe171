"""Envelopes, typed JSON and naming conventions, in messages and in history."""

import base64
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_icp.errors import InputError
from stream_icp.inputs.files.history import learn_schema, read_labels, to_rows
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause
from stream_icp.inputs.schema import Field, Schema
from tests.inputs.samples import (
    EVENT,
    NUMBERS,
    SCHEMA,
    as_json_lines,
    as_parquet,
    events_of,
    message,
    schema_of,
    table_of,
    transactions,
)
from tests.inputs.test_properties import outcomes, repeatable, scalars


def b64(data):
    return base64.b64encode(data if isinstance(data, bytes) else json.dumps(data).encode()).decode()


def cents(amount):
    digits = round(amount * 100)
    return b64(digits.to_bytes(digits.bit_length() // 8 + 1, signed=True))


def typed(value, tags):
    """Each value under the tag for its type."""
    inner = {key: typed(each, tags) for key, each in value.items()} if isinstance(value, dict) else value
    tag = tags.get(type(value))
    return inner if tag is None else {tag: str(inner) if tag in ("N", "$numberLong", "$numberDecimal") else inner}


def dynamo(event):
    return typed(event, {str: "S", int: "N", float: "N", bool: "BOOL", dict: "M", type(None): "NULL"})["M"]


def avro_json(event):
    return typed(event, {str: "string", int: "long", float: "double", bool: "boolean", dict: "com.pay.Row"})[
        "com.pay.Row"
    ]


def debezium(event, op="c"):
    rows = {"before": event, "after": None} if op == "d" else {"before": None, "after": event}
    return rows | {"source": {"lsn": 7, "db": "pay"}, "op": op, "ts_ms": 1}


def connect(event):
    decimal = {"field": "amount", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    return {"schema": {"type": "struct", "fields": [decimal]}, "payload": event | {"amount": cents(event["amount"])}}


def connect_debezium(event):
    inner = connect(event)
    return {"schema": {"fields": [inner["schema"] | {"field": "after"}]}, "payload": debezium(inner["payload"])}


def cloud_event(op, data, key="data"):
    """As Debezium's CloudEventsConverter writes it."""
    attributes = {"id": "name:pay;lsn:7", "source": "/debezium/postgresql/pay", "specversion": "1.0"}
    return attributes | {"iodebeziumop": op, "iodebeziumtable": "payments", key: data}


def row_pair(event, op):
    return {"before": event if op in ("u", "d") else None, "after": None if op == "d" else event}


def connect_row_pair(event, op):
    inner = connect(event)
    fields = [inner["schema"] | {"field": side} for side in ("before", "after")]
    return {"schema": {"fields": fields}, "payload": row_pair(inner["payload"], op)}


def sns(event):
    return {"Type": "Notification", "MessageId": "m", "Message": json.dumps(event)}


CHANGES = {
    "Debezium": (debezium, "c u d"),
    "Debezium for MongoDB": (lambda e, op: {"after": json.dumps(e), "op": op}, "r u d"),
    "Debezium in Avro's JSON": (lambda e, op: {"after": {"db.Value": avro_json(e)}, "op": op}, "c u d"),
    "Debezium, flattened": (lambda e, op: e | {"__op": op}, "c u d"),
    "Debezium, flattened in Avro's JSON": (lambda e, op: avro_json(e | {"__op": op}), "c u d"),
    "Debezium's CloudEvents": (lambda e, op: cloud_event(op, row_pair(e, op)), "c u d"),
    "Debezium's CloudEvents without the old row": (lambda e, op: cloud_event(op, {"after": e}), "r u d"),
    "Debezium's CloudEvents with a schema": (lambda e, op: cloud_event(op, connect_row_pair(e, op)), "c u d"),
    "Debezium's CloudEvents with a string": (lambda e, op: cloud_event(op, json.dumps(row_pair(e, op))), "r u d"),
    "Debezium's CloudEvents in base64": (lambda e, op: cloud_event(op, b64(row_pair(e, op)), "data_base64"), "c u d"),
    "Datastream": (lambda e, op: {"payload": e, "source_metadata": {"change_type": op}}, "INSERT UPDATE DELETE"),
    "GoldenGate": (lambda e, op: {"table": "T", "op_type": op, "after": e}, "I U D"),
    "Maxwell": (lambda e, op: {"database": "d", "table": "t", "type": op, "data": e}, "insert update delete"),
    "Canal": (lambda e, op: {"id": 1, "database": "d", "table": "t", "type": op, "data": [e]}, "INSERT UPDATE DELETE"),
    "DMS": (lambda e, op: {"data": e, "metadata": {"operation": op}}, "load update delete"),
    "DynamoDB": (lambda e, op: {"eventName": op, "dynamodb": {"NewImage": dynamo(e)}}, "INSERT MODIFY REMOVE"),
    "MongoDB": (lambda e, op: {"_id": {"_data": "x"}, "operationType": op, "fullDocument": e}, "insert replace delete"),
}
WRAPPERS = {name: lambda e, wrap=wrap, ops=ops: wrap(e, ops.split()[0]) for name, (wrap, ops) in CHANGES.items()} | {
    "Connect": connect,
    "Connect around Debezium": connect_debezium,
    "CloudEvents": lambda e: {"specversion": "1.0", "id": "ce-1", "source": "/pay", "data": e},
    "CloudEvents in base64": lambda e: {"specversion": "1.0", "id": "ce-1", "data_base64": b64(e)},
    "EventBridge": lambda e: {"id": "eb-1", "detail-type": "paid", "detail": e},
    "SNS": sns,
    "SNS in SQS in Lambda": lambda e: {"Records": [{"messageId": "m", "body": json.dumps(sns(e))}]},
    "Pub/Sub": lambda e: {"message": {"data": b64(e)}, "subscription": "s"},
    "kcat": lambda e: {"topic": "t", "partition": 0, "offset": 5, "payload": json.dumps(e)},
    "encoded twice": json.dumps,
    "Avro's JSON": avro_json,
    "DynamoDB's export": lambda e: {"Item": dynamo(e)},
    "MongoDB's extended JSON": lambda e: (
        typed(e, {int: "$numberLong", float: "$numberDecimal"})
        | {"id": {"$oid": e["id"]}, "created_at": {"$date": e["created_at"]}}
    ),
    "Jackson": lambda e: (
        e | {"created_at": [int(n) for n in e["created_at"].replace("T", "-").replace(":", "-").split("-")]}
    ),
}


def encoded(*messages):
    return [json.dumps(each).encode() for each in messages]


@pytest.mark.parametrize("form", WRAPPERS)
def test_a_wrapped_event_gives_the_row_of_the_plain_one_and_is_flagged_as_plain_json(form):
    decoder, values = Decoder(SCHEMA), encoded(EVENT, *[WRAPPERS[form](EVENT)] * 2)
    decoded = decoder.decode(values)
    assert (decoded.rows.numbers.tolist(), decoded.ids) == ([NUMBERS] * 3, ["0007"] * 3)
    assert decoded.rows.categories.tolist() == [["eur"]] * 3
    assert json.loads(decoder.event_json(values[1]))["amount"] == 12.5


@pytest.mark.parametrize("form", WRAPPERS)
def test_a_wrapped_history_gives_the_model_of_the_plain_one(form):
    events = transactions(30)
    content = as_json_lines(map(WRAPPERS[form], events))
    plain, table = table_of(as_json_lines(events)), table_of(content)
    schema = learn_schema(table, None, "fraud", "id")
    assert schema.fields == learn_schema(plain, None, "fraud", "id").fields
    assert to_rows(table, schema) == to_rows(plain, schema) == events_of(content, schema)[0].rows


@pytest.mark.parametrize("form", CHANGES)
def test_updates_and_deletes_are_not_transactions_but_an_update_may_be_a_label(form):
    wrap, operations = CHANGES[form]
    changes = [wrap(EVENT | {"fraud": 1}, op) for op in operations.split()]
    decoded = Decoder(SCHEMA).decode(encoded(*changes) * 2)
    assert (decoded.kept, {why.cause for why in decoded.rejections.values()}) == ([0, 3], {Cause.ROW_CHANGE})
    assert Decoder(SCHEMA).decode_labels(encoded(*changes)).kept == [0, 1]
    assert len(table_of(as_json_lines(changes) + "null\n")) == 1


PATHS = {
    "Debezium": ["after"],
    "Debezium for MongoDB": ["after"],
    "Debezium in Avro's JSON": ["after"],
    "Debezium, flattened": [""],
    "Debezium, flattened in Avro's JSON": [""],
    "Debezium's CloudEvents": ["data", "data.after"],
    "Debezium's CloudEvents without the old row": ["data.after"],
    "Debezium's CloudEvents with a schema": ["data.after", "data.payload", "data.payload.after"],
    "Debezium's CloudEvents with a string": ["data.after"],
    "Debezium's CloudEvents in base64": ["data_base64.after"],
    "Datastream": ["payload"],
    "GoldenGate": ["after"],
    "Maxwell": ["data"],
    "Canal": ["data", "data[0]"],
    "DMS": ["data"],
    "DynamoDB": ["dynamodb.NewImage"],
    "MongoDB": ["fullDocument"],
}


def assert_only_the_first_is_a_payment(changes, path):
    """Of an insert, an update and a delete. The insert's shape is known by the time that the others come."""
    decoder = Decoder(SCHEMA, ReadOptions(event_path=path))
    decoded = decoder.decode(encoded(*changes) * 2)
    assert (decoded.kept, decoded.rows.numbers.tolist(), decoded.ids) == ([0, 3], [NUMBERS] * 2, ["0007"] * 2)
    assert {why.cause for why in decoded.rejections.values()} == {Cause.ROW_CHANGE}
    assert decoder.decode_labels(encoded(*changes)).kept == [0, 1]
    assert to_rows(table_of(as_json_lines(changes), event_path=path), SCHEMA).numbers.tolist() == [NUMBERS]


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize(("form", "path"), [(form, path) for form in CHANGES for path in PATHS[form]])
def test_an_event_path_into_a_change_makes_no_payment_of_an_update_or_a_delete(form, path, within):
    wrap, operations = CHANGES[form]
    changes = [wrap(EVENT | {"fraud": 1}, op) for op in operations.split()]
    if within:
        changes, path = [{"change": each} for each in changes], f"change.{path}"
    assert_only_the_first_is_a_payment(changes, path or None)


@pytest.mark.parametrize("write", [dict, json.dumps])
def test_a_path_to_after_tells_changes_by_the_row_before_if_no_operation_is_stated(write):
    pairs = [row_pair(write(EVENT | {"fraud": 1}), op) for op in "cud"]
    assert_only_the_first_is_a_payment([{"specversion": "1.0", "data": pair} for pair in pairs], "data.after")


def test_a_row_may_have_columns_named_before_and_after():
    event = EVENT | {"before": {"amount": 20}, "after": {"amount": 7.5}}
    forms = [event, WRAPPERS["CloudEvents"](event), WRAPPERS["Debezium's CloudEvents"](event), debezium(event)]
    assert Decoder(SCHEMA).decode(encoded(*forms) * 2).rows.numbers.tolist() == [NUMBERS] * 8
    assert to_rows(table_of(as_json_lines(forms)), SCHEMA).numbers.tolist() == [NUMBERS] * 4


def test_debezium_in_parquet():
    content = as_parquet([debezium(EVENT), debezium(EVENT, "d")])
    assert (
        to_rows(table_of(content), SCHEMA).numbers.tolist() == [NUMBERS] == events_of(content)[0].rows.numbers.tolist()
    )


def test_several_events_in_one_message_are_rows_of_history_but_no_event():
    both = {"database": "d", "table": "t", "type": "INSERT", "data": [EVENT, EVENT | {"amount": 1}]}
    assert to_rows(table_of(as_json_lines([both])), SCHEMA).numbers[:, 0].tolist() == [12.5, 1]
    assert "2 events" in Decoder(SCHEMA).decode(encoded(both)).rejections[0].detail


@pytest.mark.parametrize("operations", ["MODIFY INSERT", "INSERT MODIFY", "REMOVE INSERT"])
def test_each_change_in_a_batch_of_history_has_its_own_operation(operations):
    wrap, _ = CHANGES["DynamoDB"]
    batch = {"Records": [wrap(EVENT if op == "INSERT" else EVENT | {"amount": 1}, op) for op in operations.split()]}
    assert to_rows(table_of(as_json_lines([batch])), SCHEMA).numbers.tolist() == [NUMBERS]


def test_another_envelope_is_pointed_out_and_then_read():
    wrapped = {"meta": {"v": 1}, "body": {"payment": EVENT}, "fraud": 1}
    assert "--event-path 'body.payment'" in Decoder(SCHEMA).decode(encoded(wrapped)).rejections[0].detail
    decoder = Decoder(SCHEMA, ReadOptions(event_path="body.payment"))
    assert decoder.decode(encoded(EVENT, wrapped, sns(wrapped))).rows.numbers.tolist() == [NUMBERS] * 3
    stored = decoder.event_json(encoded(wrapped)[0])
    assert decoder.decode_labels([stored]).labels.tolist() == [True]
    with pytest.raises(InputError, match=r"--event-path 'body\.payment'"):
        to_rows(table_of(as_json_lines([wrapped])), SCHEMA)
    table = table_of(as_json_lines([wrapped]), event_path="body.payment")
    assert (to_rows(table, SCHEMA).numbers.tolist(), read_labels(table, "fraud").tolist()) == ([NUMBERS], [True])


def test_an_event_that_only_shares_an_envelopes_keys_is_plain():
    lookalikes = [
        {"op": "d", "before": 10, "after": 5},
        {"data": {"amount": 1}, "metadata": {}},
        {"schema": 1, "payload": "x"},
    ]
    assert Decoder(SCHEMA).decode([message(**each) for each in lookalikes] * 2).rows.numbers.tolist() == [NUMBERS] * 6


@pytest.mark.parametrize(
    ("wrap", "fields", "row"),
    [
        (debezium, ("after.amount", "source.lsn"), [12.5, 7]),
        (WRAPPERS["Debezium's CloudEvents"], ("data.after.amount", "data.after.card.age"), [12.5, 3]),
        (avro_json, ("amount.double", "card.com.pay.Row.age.long"), [12.5, 3]),
        (lambda e: {"Item": dynamo(e)}, ("Item.amount.N", "Item.card.M.age.N"), [12.5, 3]),
    ],
)
def test_a_model_that_names_fields_within_the_wrapping_reads_just_those(wrap, fields, row):
    schema, content = Schema(tuple(Field(name, "number") for name in fields)), as_json_lines([wrap(EVENT)] * 3)
    assert events_of(content, schema)[0].rows.numbers.tolist() == [row] * 3
    assert to_rows(table_of(content), schema).numbers.tolist() == [row] * 3
    assert json.loads(Decoder(schema).event_json(encoded(wrap(EVENT))[0])) == wrap(EVENT)


def test_options_may_name_columns_by_their_place_in_the_envelope():
    table = table_of(as_json_lines(map(debezium, transactions(40))))
    schema = learn_schema(table, None, "after.fraud", "after.id", ["after.distance", "source.lsn"])
    assert (schema.label, schema.id_field, schema.dropped["distance"]) == ("fraud", "id", "ignored on request")
    assert {"fraud", "ts_ms"}.isdisjoint(field.name for field in schema.fields)


@pytest.mark.parametrize("name", ["amount", "betrag"])
def test_decimals_without_their_scale_stop_a_fit_unless_debezium_vouches_for_them(name):
    events = transactions(80)
    rows = [{name: cents(event["amount"]), "online": event["online"]} for event in events]
    with pytest.raises(InputError, match="base64"):
        schema_of(as_json_lines(rows))
    content = as_json_lines(map(debezium, rows))
    schema = schema_of(content)
    expected = [round(event["amount"] * 100) for event in events]
    assert to_rows(table_of(content), schema).numbers[:, 0].tolist() == expected
    assert events_of(content, schema)[0].rows.numbers[:, 0].tolist() == expected
    assert "no scale" in Decoder(schema).decode(encoded({name: 25.85})).rejections[0].detail


@pytest.mark.parametrize(
    ("changes", "form"),
    [
        ({"amount": "Chk="}, "base64"),
        ({"created_at": -1349}, "epoch days"),
        ({"created_at": 20_200}, "epoch days"),
    ],
)
def test_a_form_that_cannot_be_read_is_named(changes, form):
    assert form in Decoder(SCHEMA).decode([message(**changes)]).rejections[0].detail


def test_a_code_that_a_spreadsheet_has_rounded_is_no_category():
    assert Decoder(SCHEMA).decode([message(currency="4.70298E+15")]).rows.categories.tolist() == [[None]]


def test_a_header_without_a_registry_and_pythons_nan_in_a_file():
    lines = [b"\0\0\0\0" + bytes([number]) + message(note=float("nan")) + b"\n" for number in (10, 7, 200, 13)]
    assert events_of(b"".join(lines))[0].rows.numbers.tolist() == [NUMBERS] * 4
    assert len(table_of(b"".join(lines))) == 4
    assert json.loads(Decoder(SCHEMA).event_json(message(a=float("nan"), b="NaN")))["a"] is None


@pytest.mark.parametrize("keys", [("createdAt", "cardAge"), ("CreatedAt", "Card_Age"), ("created-at", "CARD-AGE")])
def test_names_match_across_conventions(keys):
    event = {"Amount": 12.5, "online": True, keys[0]: EVENT["created_at"], keys[1]: 3}
    table = ",".join(event) + "\n" + ",".join(map(str, event.values())) + "\n"
    for content in (as_json_lines([event] * 2), table):
        assert events_of(content)[0].rows.numbers[-1].tolist() == NUMBERS


def test_names_that_could_be_another_field_do_not_match():
    fields = tuple(Field(name, "number") for name in ("x", "a_b", "ab", "c_d", "v1_1", "e_f"))
    event = {"x": 1, "A-B": 2, "cD": 3, "v11": 4, "eF": 5, "e-f": 6}
    numbers = Decoder(Schema(fields, dropped={"cd": "constant"})).decode(encoded(event) * 3).rows.numbers
    assert str(numbers.tolist()) == str([[1.0] + [float("nan")] * 5] * 3)


KEYS = "op after before data schema payload fields metadata operation specversion Records Item __op M N double $date"
KEYS += " iodebeziumop"
keys = st.sampled_from([*KEYS.split(), "scale", "value", "x.Y", "id", "amount", "card", "age", "cardAge", "createdAt"])
leaves = scalars | st.sampled_from(["c", "d", "insert", "Chk=", '{"amount": 1}', [2024, 1, 31], {"amount": 2}])
nodes = st.recursive(
    leaves, lambda inner: st.dictionaries(keys, inner, max_size=3) | st.lists(inner, max_size=2), max_leaves=4
)


@settings(repeatable, max_examples=80)
@given(st.lists(st.dictionaries(keys, nodes, max_size=4), max_size=4))
def test_whatever_is_made_of_envelopes_keys_has_one_outcome_on_either_path(messages):
    batch = encoded(*messages)
    decoder, alone = Decoder(SCHEMA), Decoder(SCHEMA, fast=False).decode(batch)
    assert outcomes(decoder.decode(batch * 3)) == outcomes(alone) * 3
    assert decoder.decode([decoder.event_json(batch[index]) for index in alone.kept]).rows == alone.rows


def test_nesting_and_size_are_bounded_within_strings_too():
    deep = sns({}) | {"Message": '{"a":' * 50_000 + "1" + "}" * 50_000}
    values = [*encoded(deep, json.dumps(deep), "[" * 100_000), b'{"a": NaN, "b": "' + b'\\"' * 400_000]
    causes = [why.cause for why in Decoder(SCHEMA).decode(values).rejections.values()]
    assert causes == [Cause.TOO_DEEP, Cause.TOO_DEEP, Cause.NOT_AN_OBJECT, Cause.INVALID_JSON]

"""Avro, Protobuf and JSON Schema in the Schema Registry wire format, as confluent-kafka's serializers write them."""

import json
import math
import shutil
import struct
import subprocess
import threading
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema as Registered
from confluent_kafka.schema_registry import SchemaReference
from confluent_kafka.schema_registry.confluent.type import decimal_pb2
from google.protobuf import timestamp_pb2, wrappers_pb2
from google.type import money_pb2
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_icp.errors import InputError
from stream_icp.inputs.messages import registry as client
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.messages.json_objects import MAX_BYTES
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, RegistryUnavailableError
from tests.inputs.registry import LoopbackRegistry, avro_record, protobuf_class, protobuf_fields
from tests.inputs.samples import EVENT, NUMBERS, SCHEMA, message
from tests.inputs.test_properties import damaged, outcomes, repeatable
from tests.support import require

MOMENT = datetime(2024, 1, 31, 9, 30, tzinfo=UTC)
CARD = avro_record("pay.Card", age="int")
PAYMENT = avro_record(
    "pay.Payment",
    id="string",
    amount={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
    currency=["null", {"type": "enum", "name": "Currency", "symbols": ["USD", "EUR"]}],
    online="boolean",
    created_at={"type": "long", "logicalType": "timestamp-millis"},
    card=["null", CARD],
    tags={"type": "array", "items": "string"},
    fraud=["null", "boolean"],
)
RECORD = EVENT | {"amount": Decimal("12.50"), "created_at": MOMENT, "tags": ["a"], "fraud": True}

CARD_FILE = f"""name: "pay/card.proto" package: "pay" syntax: "proto3"
message_type {{name: "Card" {protobuf_fields(age="int64")}}}"""
FIELDS = protobuf_fields(
    id="string",
    amount="float",
    currency=".pay.Currency",
    online="bool",
    createdAt=".google.protobuf.Timestamp",
    card=".pay.Card",
    fraud=".google.protobuf.BoolValue",
    parent=".pay.Events.Payment",
    parts="repeated .pay.Events.Payment",
)
Payment = protobuf_class(
    "pay.Events.Payment",
    CARD_FILE,
    f"""name: "payment.proto" package: "pay" syntax: "proto3"
    dependency: ["pay/card.proto", "google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto"]
    enum_type {{name: "Currency" value {{name: "USD" number: 0}} value {{name: "EUR" number: 1}}}}
    message_type {{name: "Other"}} message_type {{name: "Events" nested_type {{name: "Payment" {FIELDS}}}}}""",
    imports=[timestamp_pb2, wrappers_pb2],
)
PAID = {"id": "0007", "amount": 12.5, "currency": "EUR", "online": True, "card": {"age": 3}}
PROTO = Payment(**PAID, createdAt={"seconds": int(MOMENT.timestamp())}, fraud={"value": True})


@pytest.fixture
def registry():
    with LoopbackRegistry() as server:
        yield server


@pytest.fixture(scope="module")
def samples():
    """A decoder, and the sample event in each format."""
    with LoopbackRegistry() as server:
        framed = {
            "Avro": server.avro(PAYMENT)(RECORD),
            "Protobuf": server.protobuf(Payment)(PROTO),
            "JSON Schema": server.json_schema({"title": "Payment", "type": "object"})(EVENT | {"fraud": True}),
        }
        yield decoder_of(server), framed


@pytest.fixture(scope="module")
def changing():
    """A decoder that learns shapes, one that does not, and two serializers."""
    with LoopbackRegistry() as server:
        schema = avro_record(
            "P", amount=["null", "double", "string"], currency="double", card=avro_record("C", age="float")
        )
        general = Decoder(SCHEMA, ReadOptions(schema_registry=server.url), fast=False)
        yield decoder_of(server), general, server.avro(schema), server.protobuf(Payment)


def decoder_of(registry, **options):
    return Decoder(SCHEMA, ReadOptions(**{"schema_registry": registry.url} | options))


def causes(decoded):
    return [rejection.cause for rejection in decoded.rejections.values()]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


@pytest.mark.parametrize("form", ["Avro", "Protobuf", "JSON Schema"])
def test_each_format_gives_the_row_of_plain_json_as_event_label_and_flag(samples, form):
    decoder, framed = samples
    decoded = decoder.decode([framed[form], message(), framed[form]])
    assert (decoded.rows.numbers.tolist(), decoded.ids) == ([NUMBERS] * 3, ["0007"] * 3)
    assert decoded.rows.categories.tolist() == [["eur"]] * 3
    labels = decoder.decode_labels([framed[form]])
    assert (labels.labels.tolist(), labels.absent) == ([True], [()])
    flagged = decoder.event_json(framed[form])
    assert json.loads(flagged)["amount"] == 12.5
    assert Decoder(SCHEMA).decode([flagged]).rows.numbers.tolist() == [NUMBERS]


@pytest.mark.parametrize(
    ("kind", "value", "expected"),
    [
        ("float", 25.85, 25.85),
        (["null", "float"], 0.1, 0.1),
        ("double", math.nan, None),
        ("double", math.inf, "inf"),
        (
            {"type": "fixed", "name": "F", "size": 6, "logicalType": "decimal", "precision": 9, "scale": 3},
            Decimal("-1.005"),
            -1.005,
        ),
        ({"type": "int", "logicalType": "date"}, date(1966, 4, 23), "1966-04-23"),
        ({"type": "int", "connect.name": "io.debezium.time.Date"}, 20_200, "2025-04-22"),
        ({"type": "long", "logicalType": "timestamp-micros"}, MOMENT, "2024-01-31T09:30:00Z"),
        ({"type": "long", "logicalType": "timestamp-millis"}, 2**62, "out of range"),
        ({"type": "int", "logicalType": "time-millis"}, 34_200_000, "09:30:00"),
        (
            avro_record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes"),
            {"scale": 2, "value": b"\n\x19"},
            25.85,
        ),
        ({"type": "bytes", "logicalType": "big-decimal"}, b"\x04\x06\x90\x04", 16.8),
        ("long", 2**63 - 1, 2**63 - 1),
        ("bytes", b"\xff\x01", "ff01"),
        ({"type": "map", "values": "float"}, {"a": 0.1}, {"a": 0.1}),
    ],
)
def test_avro_types(registry, kind, value, expected):
    framed = registry.avro(avro_record("R", x=kind))({"x": value})
    assert json.loads(decoder_of(registry).event_json(framed)) == {"x": expected}


def test_avro_references_and_a_schema_that_evolves_mid_stream(registry):
    registry.client().register_schema("card", Registered(json.dumps(CARD), "AVRO"))
    first = registry.avro(avro_record("pay.P", amount="float"))
    second = registry.avro(
        avro_record("pay.P", note="string", card="pay.Card", amount="double"), [SchemaReference("pay.Card", "card", 1)]
    )
    values = [first({"amount": 1.1}), second({"note": "", "card": {"age": 3}, "amount": 2.2}), first({"amount": 3.3})]
    registry.requests.clear()
    numbers = decoder_of(registry).decode(values * 2).rows.numbers
    assert numbers[:, 0].tolist() == [1.1, 2.2, 3.3] * 2
    assert numbers[1, 3] == 3
    assert len(registry.requests) == 3


def test_a_union_of_references_is_read_even_after_they_are_deleted(registry):
    kinds = {
        "pay.Sale": avro_record("pay.Sale", amount="float"),
        "pay.Refund": avro_record("pay.Refund", amount="long"),
    }
    for name, schema in kinds.items():
        registry.client().register_schema(name, Registered(json.dumps(schema), "AVRO"))
    union = Registered(json.dumps(list(kinds)), "AVRO", [SchemaReference(name, name, 1) for name in kinds])
    header = b"\0" + registry.client().register_schema("events-value", union).to_bytes(4)
    registry.deleted.update(kinds)
    decoded = decoder_of(registry).decode([header + b"\0" + struct.pack("<f", 1.1), header + b"\2\x0e"] * 2)
    assert decoded.rows.numbers[:, 0].tolist() == [1.1, 7] * 2


def test_a_schema_is_asked_for_under_the_topics_subject_and_else_without(registry):
    value = registry.avro(PAYMENT)(RECORD)
    registry.requests.clear()
    decoder = decoder_of(registry, topic="events")
    assert decoder.decode([value]).kept == decoder.decode_labels([value]).kept == [0]
    queries = ["?subject=events-value", "?subject=events.labels-value", ""]
    assert registry.requests == [f"/schemas/ids/1{query}" for query in queries]


@settings(repeatable, max_examples=40)
@given(st.lists(st.tuples(st.floats(width=32), st.none() | st.floats() | st.text("1.e", max_size=3)), max_size=4))
def test_records_have_one_outcome_on_either_path(changing, pairs):
    fast, general, avro, protobuf = changing
    batch = [avro({"amount": age, "currency": amount, "card": {"age": amount}}) for amount, age in [(1.0, 2.0), *pairs]]
    batch += [protobuf(Payment(**PAID | {"amount": amount})) for amount, _ in [(1.0, 2.0), *pairs]]
    assert outcomes(fast.decode(batch)) == outcomes(general.decode(batch))


def test_debezium_in_avro_is_unwrapped(registry):
    write = registry.avro(avro_record("Envelope", before=["null", PAYMENT], after=["null", "pay.Payment"], op="string"))
    changes = [{"before": None, "after": RECORD, "op": "c"}, {"before": RECORD, "after": None, "op": "d"}]
    decoded = decoder_of(registry).decode(list(map(write, changes)))
    assert (decoded.rows.numbers.tolist(), causes(decoded)) == ([NUMBERS], [Cause.ROW_CHANGE])


def test_protobuf_defaults_are_values_and_unset_messages_are_gaps(registry):
    rows = decoder_of(registry).decode([registry.protobuf(Payment)(Payment(id="1"))]).rows
    assert str(rows.numbers.tolist()) == "[[0.0, 0.0, nan, nan]]"
    assert rows.categories.tolist() == [["usd"]]


def test_a_protobuf_label_with_only_an_id_is_not_an_event_of_zeros(registry):
    value, decoder = registry.protobuf(Payment)(Payment(id="1", fraud={"value": False})), decoder_of(registry)
    for decoded in (decoder.decode_labels([value]), decoder.decode_labels([decoder.event_json(value, labelled=True)])):
        assert (decoded.ids, decoded.labels.tolist(), len(decoded.absent[0])) == (["1"], [False], len(SCHEMA.fields))


def test_protobuf_decimals(registry):
    kind = protobuf_class(
        "M",
        f"""name: "m.proto" syntax: "proto3" dependency: ["{decimal_pb2.DESCRIPTOR.name}", "google/type/money.proto"]
        message_type {{name: "M" {protobuf_fields(a=".confluent.type.Decimal", b=".google.type.Money", c="float")}}}""",
        imports=[decimal_pb2, money_pb2],
    )
    framed = registry.protobuf(kind)(
        kind(a={"value": b"\n\x19", "scale": 2}, b={"units": 25, "nanos": 85 * 10**7}, c=25.85)
    )
    assert json.loads(decoder_of(registry).event_json(framed)) == dict.fromkeys("abc", 25.85)


def test_an_unknown_id_is_a_dead_letter_that_is_asked_for_once(registry):
    decoded = decoder_of(registry).decode([b"\0\0\0\0\x63" + message()] * 3 + [message()])
    assert (causes(decoded), decoded.kept, len(registry.requests)) == ([Cause.UNKNOWN_SCHEMA] * 3, [3], 1)


def test_without_a_registry_the_rejection_names_the_flag(samples):
    assert "--schema-registry" in Decoder(SCHEMA).decode([samples[1]["Avro"]]).rejections[0].detail


@pytest.mark.parametrize("status", [401, 404, 429, 503])
def test_a_registry_in_trouble_rejects_nothing_and_is_not_asked_again_at_once(registry, status, monkeypatch):
    monkeypatch.setattr(client, "RETRY_AFTER", 3600)
    monkeypatch.setattr(client, "PATIENCE", 600)
    known, new = registry.avro(PAYMENT)(RECORD), registry.protobuf(Payment)(PROTO)
    decoder = decoder_of(registry)
    decoder.decode([known])
    registry.trouble = status
    registry.requests.clear()
    for _ in range(3):
        with pytest.raises(RegistryUnavailableError, match=str(status)):
            decoder.decode([known, new])
    assert len(registry.requests) == 1
    assert decoder_of(registry).decode([known]).kept == [0]
    registry.trouble = None
    monkeypatch.setattr(client.time, "monotonic", lambda now=client.time.monotonic: now() + 7200)
    assert decoder.decode([known, new]).rows.numbers.tolist() == [NUMBERS] * 2


def test_a_registry_that_hangs_does_not_hold_up_the_caller(registry, monkeypatch):
    monkeypatch.setattr(client, "PATIENCE", 0.01)
    framed, decoder = registry.avro(PAYMENT)(RECORD), decoder_of(registry)
    registry.trouble = threading.Event()
    with pytest.raises(RegistryUnavailableError, match="does not answer"):
        decoder.decode([framed])
    registry.trouble.set()
    client.wait(decoder._wire._registry._pending.values(), 60)
    assert decoder.decode([framed]).kept == [0]


def test_tls_and_a_password_that_is_never_shown(tmp_path, monkeypatch):
    require(shutil.which("openssl"), "the TLS tests need openssl")
    monkeypatch.setattr(client, "PATIENCE", 600)
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key -out cert"
    subprocess.run(["openssl", *make.split(), "-addext", "subjectAltName=IP:127.0.0.1"], cwd=tmp_path, check=True)
    (pem := tmp_path / "both.pem").write_text((tmp_path / "cert").read_text() + (tmp_path / "key").read_text())
    with LoopbackRegistry("ann:s3cret/+@", pem) as registry:
        framed = registry.avro(PAYMENT)(RECORD)
        for password in ("s3cret/+@", "s3cret%2F%2B%40"):
            url = registry.url.replace("//", f"//ann:{password}@")
            options = ReadOptions(schema_registry=url, schema_registry_ca=str(pem))
            assert Decoder(SCHEMA, options).decode([framed]).kept == [0]
            assert "s3cret" not in f"{options} {options.stored()}"
        for change, problem in [
            ({"schema_registry_ca": None}, "certificate"),
            ({"schema_registry": url.replace("%40", "")}, "password"),
        ]:
            with pytest.raises(RegistryUnavailableError, match=problem) as raised:
                decoder_of(registry, **{"schema_registry": url, "schema_registry_ca": str(pem)} | change).decode(
                    [framed]
                )
            assert "s3cret" not in str(raised.value)
    with pytest.raises(InputError, match="must be one URL") as raised:
        ReadOptions(schema_registry="ann:s3cret@host")
    assert "s3cret" not in str(raised.value)


@settings(repeatable, max_examples=120)
@given(st.data())
def test_any_bytes_after_a_known_header_are_a_row_or_a_rejection(samples, data):
    decoder, framed = samples
    batch = [each[:5] + data.draw(st.binary() | damaged(each[5:])) for each in framed.values()]
    for decoded in (decoder.decode(batch), decoder.decode_labels(batch)):
        assert sorted([*decoded.kept, *decoded.rejections]) == [0, 1, 2]
        assert Decoder(SCHEMA).decode([decoder.event_json(batch[index]) for index in decoded.kept]).rows == decoded.rows


def test_a_few_bytes_of_avro_cannot_ask_for_endless_work(registry):
    def header(schema):
        return b"\0" + registry.client().register_schema("s", Registered(json.dumps(schema), "AVRO")).to_bytes(4)

    chain = header(avro_record("Link", amount="int", next=["null", "Link"]))
    values = [
        chain + b"\2\2" * 400_000 + b"\2\0",
        chain + b"\2\2" * 70 + b"\2\0",
        chain + b"\2" * MAX_BYTES,
        header(avro_record("A", amount={"type": "array", "items": "null"})) + varint(2**62),
        header(avro_record("B", amount={"type": "array", "items": "int"})) + varint(2**62),
        header(avro_record("C", amount="string")) + varint(2**62),
        header(avro_record("D", amount=PAYMENT["fields"][1]["type"])) + varint(10**6) + b"\1" * 500_000,
        chain + b"\2\0\0",
        chain + b"\2\2\2\0",
    ]
    decoded = decoder_of(registry).decode(values)
    refused = "too_deep too_deep too_large unknown_schema invalid_record invalid_record invalid_value invalid_record"
    assert (causes(decoded), decoded.kept) == (refused.split(), [8])


def test_a_few_bytes_of_protobuf_cannot_ask_for_endless_work(samples):
    decoder, framed = samples
    header = framed["Protobuf"].removesuffix(PROTO.SerializeToString())

    def chain(levels):
        body = b""
        for _ in range(levels):
            body = b"\x42" + varint(len(body)) + body
        return header + body

    values = [chain(5000), chain(80), header + b"\x4a\0" * 400_000, header[:5] + b"\xff" * 1000, chain(3)]
    decoded = decoder.decode(values)
    assert (causes(decoded), decoded.kept) == (["invalid_record", "too_deep", "too_large", "invalid_record"], [4])

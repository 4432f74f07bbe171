"""Messages of confluent-kafka's serializers, read with a real registry server."""

import json

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from devtools.apicurio import APICURIO, Apicurio
from stream_icp.inputs.messages import registry as registry_client
from stream_icp.inputs.rejection import Cause, RegistryUnavailableError
from tests.inputs.registry import avro_record, protobuf_class, protobuf_fields
from tests.inputs.samples import EVENT, NUMBERS, message
from tests.inputs.test_proto_text import CARD_TEXT, PAYMENT_TEXT
from tests.inputs.test_registry import CARD, PAYMENT, PROTO, RECORD, Payment, causes, decoder_of
from tests.support import require

pytestmark = pytest.mark.slow

NAMING = {"subject.name.strategy.type": "TOPIC"}
DRAFT = {"$schema": "http://json-schema.org/draft-07/schema#", "type": "object"}
"""Apicurio tells a JSON Schema by its `$schema`."""
Earlier = protobuf_class(
    "Earlier",
    f"""name: "earlier.proto" syntax: "proto3"
    message_type {{name: "Earlier" {protobuf_fields(id="string", amount="float")}}}""",
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    require(not APICURIO.missing_tools(), APICURIO.missing_tools())
    with Apicurio(tmp_path_factory.mktemp("apicurio")) as started:
        yield started


@pytest.fixture
def client(server, monkeypatch):
    monkeypatch.setattr(registry_client, "PATIENCE", 600)
    return SchemaRegistryClient({"url": server.url, "timeout": 120})


def written(serializer, topic, record):
    return serializer(record, SerializationContext(topic, MessageField.VALUE))


def assert_evolves(server, client, topic, earlier, later):
    """`earlier` has only an amount of 1.5, and `later` is the sample event, in the subject's second version."""
    assert client.get_versions(f"{topic}-value") == [1, 2]
    decoder = decoder_of(server, topic=topic)
    decoded = decoder.decode([earlier, later, earlier])
    assert decoded.rows.numbers[:, 0].tolist() == [1.5, 12.5, 1.5]
    assert (decoded.rows.numbers[1].tolist(), decoded.rows.categories[1].tolist()) == (NUMBERS, ["eur"])
    assert decoded.ids == ["1", "0007", "1"]
    assert decoder.decode_labels([later]).labels.tolist() == [True]


def test_avro(server, client):
    client.register_schema("avro-card", Schema(json.dumps(CARD), "AVRO"))
    first = json.dumps(avro_record("pay.Payment", id="string", amount="float"))
    fields = [each | {"type": ["null", "pay.Card"]} if each["name"] == "card" else each for each in PAYMENT["fields"]]
    second = Schema(json.dumps(PAYMENT | {"fields": fields}), "AVRO", [SchemaReference("pay.Card", "avro-card", 1)])
    earlier = written(AvroSerializer(client, first, conf=NAMING), "avro", {"id": "1", "amount": 1.5})
    later = written(AvroSerializer(client, second, conf=NAMING), "avro", RECORD)
    assert_evolves(server, client, "avro", earlier, later)


def test_json_schema(server, client):
    client.register_schema("json-card", Schema(json.dumps(DRAFT | {"title": "Card"}), "JSON"))
    first = json.dumps(DRAFT | {"title": "Payment"})
    with_card = DRAFT | {"title": "Payment", "properties": {"card": {"$ref": "card.json"}}}
    second = Schema(json.dumps(with_card), "JSON", [SchemaReference("card.json", "json-card", 1)])
    earlier = written(JSONSerializer(first, client, conf=NAMING), "json", {"id": "1", "amount": 1.5})
    later = written(JSONSerializer(second, client, conf=NAMING), "json", EVENT | {"fraud": True})
    assert_evolves(server, client, "json", earlier, later)


def protobuf_messages(client, topic):
    earlier = written(ProtobufSerializer(Earlier, client, NAMING), topic, Earlier(id="1", amount=1.5))
    return earlier, written(ProtobufSerializer(Payment, client, NAMING), topic, PROTO)


def test_protobuf_that_is_registered_as_descriptors(server, client):
    assert_evolves(server, client, "descriptors", *protobuf_messages(client, "descriptors"))


def test_protobuf_that_is_registered_as_text(server, client):
    """Java's serializer and people register text. Python's cannot, so its messages are given the ids of the texts."""
    client.register_schema("text-card", Schema(CARD_TEXT, "PROTOBUF"))
    schemas = [
        Schema('syntax = "proto3"; message Earlier { string id = 1; float amount = 2; }', "PROTOBUF"),
        Schema(PAYMENT_TEXT, "PROTOBUF", [SchemaReference("pay/card.proto", "text-card", 1)]),
    ]
    values = []
    for schema, value in zip(schemas, protobuf_messages(client, "unused"), strict=True):
        number = client.register_schema("text-value", schema)
        served = SchemaRegistryClient({"url": server.url}).get_schema(number, fmt="serialized")
        assert served.schema_str == schema.schema_str
        values.append(b"\0" + number.to_bytes(4) + value[5:])
    assert_evolves(server, client, "text", *values)


def test_an_unknown_id_is_a_dead_letter_but_a_wrong_url_is_not(server, client):
    value = b"\0\0\1\0\0" + message()
    assert causes(decoder_of(server, topic="events").decode([value])) == [Cause.UNKNOWN_SCHEMA]
    with pytest.raises(RegistryUnavailableError, match="check its URL"):
        decoder_of(server, schema_registry=server.url.removesuffix("/apis/ccompat/v6")).decode([value])

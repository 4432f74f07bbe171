"""Protobuf schemas that the registry gives as .proto text."""

import base64
import json
import sys
import tempfile
import time

import pytest
from google.protobuf import descriptor_pb2, text_format

from stream_icp.inputs.messages import proto_text
from stream_icp.inputs.messages import registry as client
from stream_icp.inputs.rejection import Cause, RegistryUnavailableError
from tests.inputs.registry import LoopbackRegistry, protobuf_class, protobuf_fields
from tests.inputs.samples import NUMBERS, message
from tests.inputs.test_registry import CARD_FILE, PROTO, Payment, causes, decoder_of

CARD_TEXT = 'syntax = "proto3"; package pay; message Card { int64 age = 1; }'
PAYMENT_TEXT = """syntax = "proto3";
package pay;
import "pay/card.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
enum Currency { USD = 0; EUR = 1; }
message Other {}
message Events {
  message Payment {
    string id = 1;  // zéro compris
    float amount = 2;
    Currency currency = 3;
    bool online = 4;
    google.protobuf.Timestamp createdAt = 5;
    Card card = 6;
    google.protobuf.BoolValue fraud = 7;
    Payment parent = 8;
    repeated Payment parts = 9;
  }
}"""
FIRST = b"\0"
"""The indexes of a file's first message."""
PLAIN = 'syntax = "proto3"; message M { int32 amount = 1; }'
SEVEN = b"\x08\x07"
"""A record whose first field is 7."""


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(client, "PATIENCE", 600)
    monkeypatch.setattr(client, "RETRY_AFTER", 0)
    with LoopbackRegistry() as server:
        yield server


def header(registry, schema, references=None):
    """Register a schema and the files that it imports, and return what a message of it starts with."""
    named = []
    for name, text in (references or {}).items():
        subject = f"reference-{len(registry.schemas)}"
        registry.subjects[subject] = [int.from_bytes(header(registry, text))]
        named.append({"name": name, "subject": subject, "version": 1})
    registry.schemas.append({"schemaType": "PROTOBUF", "schema": schema, "references": named})
    return b"\0" + len(registry.schemas).to_bytes(4)


def read(registry, value):
    return json.loads(decoder_of(registry).event_json(value))


def refusal(registry, schema, references=None):
    decoded = decoder_of(registry).decode([header(registry, schema, references) + FIRST + SEVEN, message()])
    assert (causes(decoded), decoded.kept) == ([Cause.UNKNOWN_SCHEMA], [1])
    return decoded.rejections[0].detail


@pytest.mark.parametrize("as_text", ["both", "the schema", "its reference"])
def test_text_gives_what_descriptors_give(registry, as_text):
    framed = registry.protobuf(Payment)(PROTO)
    card = text_format.Parse(CARD_FILE, descriptor_pb2.FileDescriptorProto()).SerializeToString()
    schema = registry.schemas[-1]["schema"] if as_text == "its reference" else PAYMENT_TEXT
    reference = base64.b64encode(card).decode() if as_text == "the schema" else CARD_TEXT
    value = header(registry, schema, {"pay/card.proto": reference}) + framed[5:]
    assert decoder_of(registry).decode([value]).rows.numbers.tolist() == [NUMBERS]
    assert read(registry, value) == read(registry, framed)


def test_the_files_that_serializers_do_not_register_can_be_imported(registry):
    schema = """syntax = "proto3";
    import "confluent/meta.proto"; import "confluent/type/decimal.proto";
    import "google/type/money.proto"; import "google/type/datetime.proto";
    message M {
      confluent.type.Decimal a = 1 [(confluent.field_meta) = {params: [{key: "scale", value: "2"}], tags: "PII"}];
      google.type.Money b = 2;
      optional int32 c = 3;
    }"""
    body = b"\x0a\x06\x0a\x02\x0a\x19\x18\x02" + b"\x12\x02\x10\x19"
    assert read(registry, header(registry, schema) + FIRST + body) == {"a": 25.85, "b": 25, "c": None}


@pytest.mark.parametrize(
    "field",
    [
        "map<string, int32> counts = 1;",
        """repeated .M.CountsEntry counts = 1;
        message CountsEntry {
          option map_entry = true;
          string key = 1;
          int32 value = 2;
        }""",
    ],
    ids=["as a map", "spelled out"],
)
def test_a_map_is_an_object(registry, field):
    entry = f'nested_type {{name: "Entry" {protobuf_fields(key="string", value="int32")}}}'
    fields = protobuf_fields(counts="repeated .M.Entry")
    kind = protobuf_class("M", f'name: "m.proto" syntax: "proto3" message_type {{name: "M" {fields} {entry}}}')
    body = kind(counts=[{"key": "a", "value": 1}, {"key": "b", "value": 2}]).SerializeToString()
    value = header(registry, f'syntax = "proto3"; message M {{ {field} }}') + FIRST + body
    assert read(registry, value) == {"counts": {"a": 1, "b": 2}}


def test_indexes_count_the_messages_that_the_text_declares(registry):
    start = header(
        registry,
        """syntax = "proto3";
        message Outer {
          map<string, int32> counts = 1;
          message Sale { int32 sale = 1; }
          message SumsEntry { option map_entry = true; string key = 1; int32 value = 2; }
          message Refund { int32 refund = 1; }
        }""",
    )
    assert read(registry, start + b"\4\0\0" + SEVEN) == {"sale": 7}
    assert read(registry, start + b"\4\0\4" + SEVEN) == {"refund": 7}


def test_text_that_is_no_schema_is_a_dead_letter_that_says_where(registry):
    broken = {"card.proto": 'syntax = "proto3";\nmessage Card { int32 age; }'}
    detail = refusal(registry, 'syntax = "proto3"; import "card.proto"; message M {}', broken)
    assert "card.proto:2:25: Missing field number" in detail


@pytest.mark.parametrize("path", ["{folder}/local.proto", "../local.proto", "local.proto", "0.source", "known"])
def test_an_import_cannot_read_a_local_file(registry, tmp_path, monkeypatch, path):
    (tmp_path / "local.proto").write_text('syntax = "proto3"; message Local {}')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    schema = f'syntax = "proto3"; import "{path.format(folder=tmp_path)}"; message M {{ int32 amount = 1; }}'
    assert ": Import " in refusal(registry, schema)
    assert [each.name for each in tmp_path.iterdir()] == ["local.proto"]


@pytest.mark.parametrize("name", ["../out.proto", "{folder}/out.proto", "x:{folder}", "x=y", "-x", "@x", "x" * 5000])
def test_the_name_of_a_reference_cannot_lead_out_of_the_folder(registry, tmp_path, name):
    assert "not a plain relative path" in refusal(registry, PLAIN, {name.format(folder=tmp_path): CARD_TEXT})


def test_a_reference_cannot_stand_in_for_a_python_module(registry):
    value = header(registry, PLAIN, {"grpc_tools/__init__.py": CARD_TEXT}) + FIRST + SEVEN
    assert read(registry, value) == {"amount": 7}


def test_a_file_that_the_compiler_finds_by_itself_is_not_used(registry, tmp_path, monkeypatch):
    """As it does in Python's `include` folder, if Protobuf's C++ headers are there."""
    (tmp_path / "local.proto").write_text('syntax = "proto3"; message Local {}')
    (tmp_path / "broken.proto").write_text('syntax = "private words";')
    use_python(monkeypatch, tmp_path, f'exec "{sys.executable}" "$@" "-I{tmp_path}"')
    assert "the registry does not give" in refusal(registry, 'syntax = "proto3"; import "local.proto"; message M {}')
    assert "private words" not in refusal(registry, 'syntax = "proto3"; import "broken.proto"; message M {}')


@pytest.mark.parametrize(
    ("schema", "said"),
    [
        ('syntax = "proto3";' + "message M {" * 100_000, "recursion limit"),
        (PLAIN + " " * (2 << 20), "over 2,097,152 characters"),
    ],
    ids=["deep", "long"],
)
def test_a_schema_cannot_ask_for_endless_work(registry, schema, said):
    assert said in refusal(registry, schema)


def use_python(monkeypatch, folder, script):
    (python := folder / "python").write_text(f"#!/bin/sh\n{script}\n")
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))


@pytest.mark.parametrize(
    ("trouble", "said"),
    [
        ("not installed", r"needs grpcio-tools: pip install 'stream-icp\[registry\]'"),
        ("no folder", "needs a temporary folder"),
        ("echo ImportError >&2; exit 1", "ended with code 1; check that"),
        ("kill -9 $$", "ended with code -9"),
        ("exec sleep 300", "not compiled within 1 seconds"),
    ],
)
def test_without_a_working_compiler_messages_wait_and_are_read_later(registry, tmp_path, monkeypatch, trouble, said):
    decoder, value = decoder_of(registry), header(registry, PLAIN) + FIRST + SEVEN
    with monkeypatch.context() as broken:
        if trouble == "not installed":
            broken.setitem(sys.modules, "grpc_tools", None)
        elif trouble == "no folder":
            broken.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
        else:
            use_python(broken, tmp_path, trouble)
        if "sleep" in trouble:
            broken.setattr(proto_text, "SECONDS", 1)
        began = time.monotonic()
        with pytest.raises(RegistryUnavailableError, match=said):
            decoder.decode([value])
        assert time.monotonic() - began < 100
    assert decoder.decode([value]).rows.numbers[:, 0].tolist() == [7]

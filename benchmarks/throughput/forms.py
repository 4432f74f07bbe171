"""The forms that an event may be sent in: how a producer writes each, and how a loop that is tuned for it reads it."""

import base64
import io
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from operator import attrgetter, itemgetter
from typing import Any, Literal

import msgspec
from msgspec.structs import astuple

JSON_FORMS = ("quoted", "debezium", "cloudevents", "connect", "sns")
FRAMED_FORMS = ("avro", "protobuf")
"""These need a schema registry, and are not sent in files."""

Event = dict[str, Any]
Reader = Callable[[Sequence[bytes]], list[Sequence[Any]]]
"""From messages to each one's id and numbers."""

_HEADERS = {"avro": b"\0\0\0\0\1", "protobuf": b"\0\0\0\0\2\0"}
_SOURCE = {"version": "3.0.8.Final", "connector": "postgresql", "name": "pay", "ts_ms": 1711843332000}
_SOURCE |= {"snapshot": "false", "db": "pay", "schema": "public", "table": "cards", "txId": 7411, "lsn": 24023128}
_encode = msgspec.json.encode


def writer(form: str, names: Sequence[str]) -> Callable[[Event], bytes]:
    """From an event, with an id and the named numbers, to its message."""
    if form == "avro":
        import fastavro

        schema = fastavro.parse_schema(_avro_schema(names))

        def write(event: Event) -> bytes:
            fastavro.schemaless_writer(body := io.BytesIO(), schema, event)
            return _HEADERS[form] + body.getvalue()

        return write
    if form == "protobuf":
        kind = _protobuf_class(names)
        return lambda event: _HEADERS[form] + bytes(kind(**event).SerializeToString())
    fields = [
        {"type": "int64" if name == "id" else "double", "optional": False, "field": name} for name in ("id", *names)
    ]
    wrappers: dict[str, Callable[[Event], Event]] = {
        "quoted": lambda event: event | {name: repr(event[name]) for name in names},
        "debezium": lambda event: {"before": None, "after": event, "source": _SOURCE, "op": "c", "ts_ms": event["id"]},
        "cloudevents": lambda event: {
            "specversion": "1.0",
            "type": "com.example.payment",
            "source": "/payments",
            "id": event["id"],
            "data": {name: event[name] for name in names},
        },
        "connect": lambda event: {"schema": {"type": "struct", "fields": fields}, "payload": event},
        "sns": lambda event: {
            "Type": "Notification",
            "MessageId": str(event["id"]),
            "Message": _encode(event).decode(),
        },
    }
    return lambda event: _encode(wrappers[form](event))


def reader(form: str, names: Sequence[str], used: Sequence[str]) -> Reader:
    """The fastest way that we know to the id and the `used` numbers. It checks no more than types."""
    if form == "avro":
        import fastavro

        schema, read, take = (
            fastavro.parse_schema(_avro_schema(names)),
            fastavro.schemaless_reader,
            itemgetter("id", *used),
        )
        return lambda values: [take(read(io.BytesIO(value[5:]), schema)) for value in values]  # type: ignore[arg-type]
    if form == "protobuf":
        parse, get = _protobuf_class(names).FromString, attrgetter("id", *used)
        return lambda values: [get(parse(value[6:])) for value in values]
    numbers = [(name, float) for name in used]
    event = _struct(("id", int), *numbers)
    if form == "cloudevents":
        decode = msgspec.json.Decoder(_struct(("id", int), ("data", _struct(*numbers)))).decode
        return lambda values: [(each.id, *astuple(each.data)) for each in map(decode, values)]
    steps: dict[str, list[Callable[[Any], Any]]] = {
        "bare": [msgspec.json.Decoder(event).decode],
        "quoted": [msgspec.json.Decoder(event, strict=False).decode],
        "debezium": [msgspec.json.Decoder(_struct(("op", Literal["c"]), ("after", event))).decode, attrgetter("after")],
        "connect": [msgspec.json.Decoder(_struct(("payload", event))).decode, attrgetter("payload")],
        "sns": [
            msgspec.json.Decoder(_struct(("Message", str))).decode,
            attrgetter("Message"),
            msgspec.json.Decoder(event).decode,
        ],
    }

    def read_json(values: Any) -> list[Sequence[Any]]:
        for step in steps[form]:
            values = map(step, values)
        return list(map(astuple, values))

    return read_json


@contextmanager
def schema_registry(names: Sequence[str]) -> Iterator[str]:
    """The URL of a server on loopback that has the two schemas."""
    descriptor = base64.b64encode(_protobuf_file(names).SerializeToString()).decode()
    schemas = {
        "1": {"schema": _encode(_avro_schema(names)).decode()},
        "2": {"schema": descriptor, "schemaType": "PROTOBUF"},
    }

    class Schemas(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.end_headers()
            self.wfile.write(_encode(schemas[self.path.partition("?")[0].removeprefix("/schemas/ids/")]))

        def log_message(self, *_: Any) -> None:
            """It is silent."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Schemas) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def _struct(*fields: tuple[str, Any]) -> Any:
    return msgspec.defstruct("Typed", fields, gc=False)


def _avro_schema(names: Sequence[str]) -> dict[str, Any]:
    fields = [{"name": "id", "type": "long"}, *({"name": name, "type": "double"} for name in names)]
    return {"type": "record", "name": "Payment", "fields": fields}


def _protobuf_file(names: Sequence[str]) -> Any:
    from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Kinds
    from google.protobuf.descriptor_pb2 import FileDescriptorProto

    file = FileDescriptorProto(name="payment.proto", syntax="proto3")
    fields = file.message_type.add(name="Payment").field
    for number, name in enumerate(("id", *names), 1):
        kind = Kinds.TYPE_INT64 if name == "id" else Kinds.TYPE_DOUBLE
        fields.add(name=name, number=number, type=kind, label=Kinds.LABEL_OPTIONAL)
    return file


def _protobuf_class(names: Sequence[str]) -> Any:
    from google.protobuf import message_factory

    return message_factory.GetMessages([_protobuf_file(names)])["Payment"]

"""A stand-in for a schema registry that serves its documented REST routes, and confluent-kafka's serializers on it."""

import base64
import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format

CONTEXT = SerializationContext("events", MessageField.VALUE)


class LoopbackRegistry(ThreadingHTTPServer):
    """`trouble` is a status to answer with, or an event that each request waits for."""

    def __init__(self, credentials=None, certificate=None):
        super().__init__(("127.0.0.1", 0), _Routes)
        self.credentials, self.trouble = credentials, None
        self.schemas, self.subjects, self.requests, self.deleted = [], {}, [], set()
        self.url = f"http://127.0.0.1:{self.server_port}"
        self._client = {"url": self.url} | ({"basic.auth.user.info": credentials} if credentials else {})
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
            self.url = self.url.replace("http", "https")
            self._client |= {"url": self.url, "ssl.ca.location": str(certificate)}
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        pass

    def client(self):
        return SchemaRegistryClient(self._client)

    def avro(self, schema, references=()):
        written = Schema(json.dumps(schema), "AVRO", list(references))
        return _bound(AvroSerializer(self.client(), written, conf=self._naming()))

    def json_schema(self, schema):
        return _bound(JSONSerializer(json.dumps(schema), self.client(), conf=self._naming()))

    def protobuf(self, kind):
        return _bound(ProtobufSerializer(kind, self.client(), self._naming()))

    def _naming(self):
        return {"subject.name.strategy.type": "TOPIC"}


def _bound(serializer):
    return lambda record: serializer(record, CONTEXT)


class _Routes(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(self._fetch)

    def do_POST(self):
        self._answer(self._register)

    def log_message(self, *_):
        pass

    def _answer(self, route):
        server, address = self.server, urlsplit(self.path)
        server.requests.append(self.path)
        if isinstance(server.trouble, threading.Event):
            server.trouble.wait(60)
        given = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic ")).decode()
        if isinstance(server.trouble, int):
            status, body = server.trouble, {"error_code": server.trouble, "message": "Trouble"}
        elif server.credentials and given != server.credentials:
            status, body = 401, {"error_code": 401, "message": "Unauthorized"}
        else:
            try:
                status, body = (
                    200,
                    route([unquote(each) for each in address.path.split("/")[1:]], parse_qs(address.query)),
                )
            except LookupError:
                status, body = 404, {"error_code": 40403, "message": "Schema not found"}
            if (
                self.command == "GET"
                and body.get("schemaType") == "PROTOBUF"
                and "format=serialized" not in address.query
            ):
                body = body | {"schema": 'syntax = "proto3";'}
        content = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def _fetch(self, parts, query):
        if parts[:2] == ["schemas", "ids"]:
            if "subject" in query and int(parts[2]) not in self.server.subjects[query["subject"][0]]:
                raise LookupError
            return dict(enumerate(self.server.schemas, 1))[int(parts[2])]
        if parts[1] in self.server.deleted and query.get("deleted") not in (["true"], ["True"]):
            raise LookupError
        return self._version(parts[1], int(parts[3]))

    def _register(self, parts, _):
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if schema.get("schemaType") == "AVRO":
            del schema["schemaType"]  # as the registry leaves it out
        schemas, versions = self.server.schemas, self.server.subjects.setdefault(parts[1], [])
        schemas += [schema] * (schema not in schemas)
        number = schemas.index(schema) + 1
        versions += [number] * (number not in versions)
        return self._version(parts[1], versions.index(number) + 1)

    def _version(self, subject, version):
        number = self.server.subjects[subject][version - 1]
        return self.server.schemas[number - 1] | {"subject": subject, "version": version, "id": number}


def avro_record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def protobuf_class(name, *files, imports=()):
    """The class of a message, from descriptors in text format; `imports` are compiled modules that they need."""
    pool = descriptor_pool.DescriptorPool()

    def add(file):
        for needed in file.dependencies:
            add(needed)
        pool.AddSerializedFile(file.serialized_pb)

    for module in imports:
        add(module.DESCRIPTOR)
    for text in files:
        pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def protobuf_fields(**fields):
    """Fields in text format. A type is a scalar's name or a message's, after `repeated ` if need be."""
    texts = []
    for number, (name, kind) in enumerate(fields.items(), 1):
        label, _, kind = kind.rpartition(" ")
        typed = f'type_name: "{kind}"' if "." in kind else f"type: TYPE_{kind.upper()}"
        texts.append(f'field {{name: "{name}" number: {number} label: LABEL_{(label or "optional").upper()} {typed}}}')
    return " ".join(texts)

"""Avro records as plain values, through fastavro."""

import io
import json
from collections.abc import Iterable, Iterator
from typing import IO, Any

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS

from stream_icp.inputs.messages.json_objects import TOO_DEEP
from stream_icp.inputs.messages.logical import (
    TIME_TYPES,
    bytes_text,
    decimal_number,
    record_json,
    short_float,
    time_text,
)
from stream_icp.inputs.rejection import Cause, UnusableError

_OURS = "stream-icp"
"""A logical type of our own. It has fastavro hand over each value that needs more than its usual reading."""
_INVALID = "It is not an Avro record of the schema that it names."
_BIG_DECIMAL = fastavro.parse_schema(
    {"type": "record", "name": "D", "fields": [{"name": "unscaled", "type": "bytes"}, {"name": "scale", "type": "int"}]}
)
"""The bytes of a big-decimal hold its scale after its digits."""


def _read_logical(value: Any, schema: Any, _: Any) -> Any:
    meaning = schema["meaning"]
    if meaning == "decimal":
        return decimal_number(value, schema.get("scale", 0))
    if meaning == "big-decimal":
        return decimal_number(**fastavro.schemaless_reader(io.BytesIO(value), _BIG_DECIMAL))  # type: ignore[arg-type]
    if meaning == "io.debezium.data.VariableScaleDecimal":
        return decimal_number(value["value"], value["scale"])
    if meaning == "uuid" and len(value) == 16:
        return "-".join(value[a:b].hex() for a, b in ((0, 4), (4, 6), (6, 8), (8, 10), (10, 16)))
    if isinstance(value, bytes):
        return bytes_text(value)
    return short_float(value) if isinstance(value, float) else time_text(value, meaning)


LOGICAL_READERS.update({f"{kind}-{_OURS}": _read_logical for kind in ("int", "long", "float", "bytes", "fixed")})
LOGICAL_READERS[f"record-{_OURS}"] = _read_logical


class AvroReader:
    """Reads the records of one writer's schema."""

    def __init__(self, schema: str, references: Iterable[str] = ()) -> None:
        named: dict[str, Any] = {}
        for text in references:
            fastavro.parse_schema(_marked(json.loads(text)), named)
        # fastavro keeps references only in a record, and a record of one field is written just as that field is.
        written = _marked(json.loads(schema))
        self._boxed = not (isinstance(written, dict) and "fields" in written)
        box = {"type": "record", "name": "stream_icp_box", "fields": [{"name": "value", "type": written}]}
        parsed: Any = fastavro.parse_schema(box if self._boxed else written, named)
        self._schema = parsed | {"__named_schemas": named, "__fastavro_parsed": True}
        # The compiled reader has no limit on recursion: a record nested in itself would overflow the C stack.
        recursive = _Survey(named).is_recursive(self._schema)
        self._read: Any = _read_py.schemaless_reader if recursive else fastavro.schemaless_reader  # type: ignore[attr-defined, unused-ignore]

    def record(self, body: bytes, defaults: bool) -> Any:
        """The one record in `body`. Avro leaves no field out, so `defaults` changes nothing."""
        record = self.next_record(stream := io.BytesIO(body))
        if stream.tell() != len(body):
            raise UnusableError(Cause.INVALID_RECORD, _INVALID)
        return record

    def next_record(self, stream: IO[bytes]) -> Any:
        """The next record of a stream, in plain values."""
        try:
            record = self._read(stream, self._schema)
        except RecursionError:
            raise UnusableError(Cause.TOO_DEEP, TOO_DEEP) from None
        except Exception:  # fastavro has no error of its own for bad bytes
            raise UnusableError(Cause.INVALID_RECORD, _INVALID) from None
        return record["value"] if self._boxed else record


def container_records(file: IO[bytes]) -> Iterator[bytes]:
    """The records of an Avro container file, as JSON."""
    blocks = fastavro.block_reader(file)
    reader = AvroReader(blocks.metadata["avro.schema"])
    for block in blocks:
        for _ in range(block.num_records):
            yield record_json(reader.next_record(block.bytes_))  # type: ignore[attr-defined]


def _marked(schema: Any) -> Any:
    """The schema, with our logical type on all that `_read_logical` reads."""
    if isinstance(schema, list):
        return [_marked(branch) for branch in schema]
    if schema in ("float", "bytes"):
        schema = {"type": schema}
    if not isinstance(schema, dict):
        return schema
    kind, schema = schema["type"], dict(schema)
    if not isinstance(kind, str):
        return _marked(kind)
    meaning = schema.pop("logicalType", None) or schema.get("connect.name")
    if schema.get("name", "").rpartition(".")[2] == "VariableScaleDecimal":
        return schema | {"logicalType": _OURS, "meaning": "io.debezium.data.VariableScaleDecimal"}
    if kind in ("float", "bytes", "fixed") or (kind in ("int", "long") and meaning in TIME_TYPES):
        return schema | {"logicalType": _OURS, "meaning": meaning}
    if "fields" in schema:  # without defaults, which only a reader's schema uses
        schema["fields"] = [{"name": each["name"], "type": _marked(each["type"])} for each in schema["fields"]]
    return schema | {key: _marked(schema[key]) for key in ("items", "values") if key in schema}


class _Survey:
    """Finds what would let a few bytes cost much."""

    def __init__(self, named: dict[str, Any]) -> None:
        self._named = named
        self._open: set[str] = set()
        self._closed: set[str] = set()

    def is_recursive(self, schema: Any) -> bool:
        """Whether a record may hold one of its own kind. An array whose items take no bytes is an error."""
        schema = self._named.get(schema, schema) if isinstance(schema, str) else schema
        if isinstance(schema, list):
            return any([self.is_recursive(branch) for branch in schema])  # noqa: C419 (each branch is checked)
        if not isinstance(schema, dict):
            return False
        if schema["type"] == "array" and self._is_empty(schema["items"]):
            raise ValueError("it has an array whose items hold nothing")
        if "fields" not in schema:
            return self.is_recursive(schema.get("items") or schema.get("values"))
        name = schema["name"]
        if name in self._open or name in self._closed:
            return name in self._open
        self._open.add(name)
        recursive = self.is_recursive([each["type"] for each in schema["fields"]])
        self._open.remove(name)
        self._closed.add(name)
        return recursive

    def _is_empty(self, schema: Any) -> bool:
        schema = self._named.get(schema, schema) if isinstance(schema, str) else schema
        if not isinstance(schema, dict):
            return bool(schema == "null")
        if "fields" in schema:
            return all(self._is_empty(each["type"]) for each in schema["fields"])
        return bool(schema["type"] == "null" or schema.get("size") == 0)

"""Protobuf messages as plain values, through Google's library."""

import importlib
import pkgutil
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from operator import attrgetter
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError

from stream_icp.inputs.messages.json_objects import TOO_LARGE
from stream_icp.inputs.messages.logical import (
    bytes_text,
    decimal_number,
    from_base64,
    short_float,
    time_text,
)
from stream_icp.inputs.messages.proto_text import compile_texts
from stream_icp.inputs.rejection import Cause, UnusableError

_MOST_VALUES = 100_000
"""Two bytes can stand for a message with all its defaults, so the size alone does not bound the work."""
_MOST_INDEXES = 32
_MAIN = "registered-schema.proto"
"""The registry does not say what a schema's own file is called."""
_INVALID = "It is not a Protobuf message of the schema that it names."
_GOOGLE = re.compile(r"google/(?:protobuf|type)/\w+\.proto")
_WRAPPED = ("Double", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String")
_CONVERTED = {getattr(FieldDescriptor, f"TYPE_{kind}") for kind in ("MESSAGE", "GROUP", "ENUM", "BYTES", "FLOAT")}

_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{kind}Value": lambda m: m.value for kind in _WRAPPED},
    **{f"google.protobuf.{kind}": json_format.MessageToDict for kind in ("Struct", "Value", "ListValue")},
    "google.protobuf.FloatValue": lambda m: short_float(m.value),
    "google.protobuf.BytesValue": lambda m: bytes_text(m.value),
    "google.protobuf.Timestamp": lambda m: time_text(m.seconds * 10**9 + m.nanos, "timestamp-nanos"),
    "google.protobuf.Duration": lambda m: m.seconds + m.nanos / 1e9,
    "google.type.Date": lambda m: f"{m.year:04}-{m.month:02}-{m.day:02}",
    "google.type.TimeOfDay": lambda m: f"{m.hours:02}:{m.minutes:02}:{m.seconds:02}.{m.nanos:09}",
    "google.type.Decimal": lambda m: m.value,
    "google.type.Money": lambda m: float(Decimal(f"{m.units * 10**9 + m.nanos}e-9")),
    "confluent.type.Decimal": lambda m: decimal_number(m.value, m.scale),
}


class ProtobufReader:
    """Reads the messages of one .proto file, given as the registry has it: a descriptor in base64, or text."""

    def __init__(self, schema: str, references: Mapping[str, str]) -> None:
        self._pool = descriptor_pool.DescriptorPool()
        self._files = _descriptors({**references, _MAIN: schema})
        self._added: set[str] = set()
        self._file = self._add(_MAIN, self._files[_MAIN])
        self._classes: dict[tuple[int, ...], Any] = {}
        self._plans: dict[Any, _Plan] = {}

    def record(self, body: bytes, defaults: bool) -> Any:
        """The message that follows the indexes which say which of the file's it is."""
        try:
            indexes, start = ((0,), 1) if body[0] == 0 else _indexes(body)
            if indexes not in self._classes:
                self._classes[indexes] = self._class(indexes)
            return _Walk(self._plans, defaults).message(self._classes[indexes].FromString(body[start:]))
        except (DecodeError, IndexError, ValueError, json_format.Error, RecursionError):
            raise UnusableError(Cause.INVALID_RECORD, _INVALID) from None

    def _class(self, indexes: tuple[int, ...]) -> Any:
        names, kinds = [self._file.package], self._file.message_type
        for index in indexes:
            names.append(kinds[index].name)
            kinds = kinds[index].nested_type
        return message_factory.GetMessageClass(self._pool.FindMessageTypeByName(".".join(filter(None, names))))

    def _add(self, name: str, file: descriptor_pb2.FileDescriptorProto) -> descriptor_pb2.FileDescriptorProto:
        self._added.add(name)
        for needed in file.dependency:
            if needed not in self._added:
                self._add(needed, self._files[needed] if needed in self._files else _built_in(needed))
        file.name = name
        self._pool.Add(file)
        return file


class _Plan:
    """What a message type's descriptor says, worked out once, so that its plain fields are copied in one step."""

    def __init__(self, kind: Any) -> None:
        self.well_known = _WELL_KNOWN.get(kind.full_name)
        self.names = [field.name for field in kind.fields]
        self.values = attrgetter(*self.names, "__class__", "__class__")  # two more, so that it is always a tuple
        self.optional = [field.name for field in kind.fields if field.has_presence and not field.has_default_value]
        self.converted = [(field.name, field) for field in kind.fields if field.is_repeated or field.type in _CONVERTED]


class _Walk:
    """From a message to plain values. A field that cannot tell unset from its default may have the default."""

    def __init__(self, plans: dict[Any, _Plan], defaults: bool) -> None:
        self._plans, self._defaults = plans, defaults
        self._left = _MOST_VALUES

    def message(self, message: Any) -> Any:
        kind = message.DESCRIPTOR
        plan = self._plans.get(kind) or self._plans.setdefault(kind, _Plan(kind))
        if plan.well_known:
            self._spend(message.ByteSize() // 4 + 1)
            return plan.well_known(message)
        self._spend(len(plan.names) + 1)
        values = dict(zip(plan.names, plan.values(message)))  # noqa: B905 (it has two more)
        for name in plan.optional:
            if not message.HasField(name):
                values[name] = None
        if not self._defaults:
            values = {field.name: values[field.name] for field, _ in message.ListFields()}
        for name, field in plan.converted:
            if (value := values.get(name)) is not None:
                values[name] = self._items(field, value) if field.is_repeated else self._value(field, value)
        return values

    def _items(self, field: Any, items: Any) -> Any:
        self._spend(len(items))
        if field.message_type and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            return {str(key): self._value(inner, items[key]) for key in sorted(items)}
        return [self._value(field, item) for item in items]

    def _value(self, field: Any, value: Any) -> Any:
        if field.message_type:
            return self.message(value)
        if field.enum_type:
            return symbol.name if (symbol := field.enum_type.values_by_number.get(value)) else value
        if isinstance(value, bytes):
            return bytes_text(value)
        return short_float(value) if field.type == FieldDescriptor.TYPE_FLOAT else value

    def _spend(self, count: int) -> None:
        self._left -= count
        if self._left < 0:
            raise UnusableError(Cause.TOO_LARGE, f"{TOO_LARGE[:-1]}, or holds over {_MOST_VALUES} values.")


def _indexes(body: bytes) -> tuple[tuple[int, ...], int]:
    """The path to the message's type, written as zigzag varints after their count, and where it ends."""
    numbers: list[int] = []
    at = 0
    while not numbers or len(numbers) <= numbers[0]:
        size = 2 if body[at] & 0x80 else 1
        number = body[at] & 0x7F | (body[at + 1] << 7 if size == 2 else 0)
        if number & 1 or number >> 14 or len(numbers) > _MOST_INDEXES:
            raise ValueError("not an index")
        numbers.append(number >> 1)
        at += size
    return tuple(numbers[1:]) or (0,), at


def _descriptors(schemas: Mapping[str, str]) -> dict[str, descriptor_pb2.FileDescriptorProto]:
    """A registry that ignores `format=serialized` gives each file as it was registered, so the two forms may mix."""
    files, texts = {}, {}
    for name, schema in schemas.items():
        if (serialized := from_base64(schema)) is None:
            texts[name] = schema
        else:
            files[name] = descriptor_pb2.FileDescriptorProto.FromString(serialized)
            files[name].name = name
    if not texts:
        return files
    return files | compile_texts(texts, _google_types() | files)


def _google_types() -> dict[str, descriptor_pb2.FileDescriptorProto]:
    """The files of google/type. The compiler brings only those of google/protobuf."""
    modules = [module.name for module in pkgutil.iter_modules(importlib.import_module("google.type").__path__)]
    names = [f"google/type/{module.removesuffix('_pb2')}.proto" for module in modules if module.endswith("_pb2")]
    return {name: _built_in(name) for name in names}


def _built_in(name: str) -> descriptor_pb2.FileDescriptorProto:
    """A file that the registry takes as known. One that only declares options can be left empty."""
    file = descriptor_pb2.FileDescriptorProto(syntax="proto3")
    if _GOOGLE.fullmatch(name):
        module = importlib.import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
        return file.FromString(module.DESCRIPTOR.serialized_pb)
    if re.fullmatch(r"confluent/types?/decimal\.proto", name):
        file.package = "confluent.type"
        fields, kinds = file.message_type.add(name="Decimal").field, descriptor_pb2.FieldDescriptorProto
        fields.add(name="value", number=1, type=kinds.TYPE_BYTES, label=kinds.LABEL_OPTIONAL)
        fields.add(name="scale", number=3, type=kinds.TYPE_INT32, label=kinds.LABEL_OPTIONAL)
    return file

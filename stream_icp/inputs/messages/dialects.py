"""JSON that spells out its types, reduced to plain values: Avro's encoding, DynamoDB, MongoDB, Jackson and Connect."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import reduce
from typing import Any

import msgspec

from stream_icp.inputs.messages.logical import CONNECT_DECIMAL, TIME_TYPES, decimal_number, from_base64, time_text

_NUMBER = re.compile(r"-?[0-9]{1,100}(\.[0-9]{1,100})?([eE][-+]?[0-9]{1,2})?")
_AVRO_NAME = re.compile(r"(?:\w{1,100}\.){1,20}[A-Z]\w*")
_INSTANTS = ({"seconds", "nanos"}, {"_seconds", "_nanoseconds"}, {"epochSecond", "nano"})


def _number(value: Any) -> Any:
    """Digits in a string as a number. Others stay text, for the field's reader to judge."""
    if not isinstance(value, str) or not (found := _NUMBER.fullmatch(value)):
        return value
    return float(value) if found[1] or found[2] else int(value)


def _mongo_date(value: Any) -> Any:
    return time_text(value, "timestamp-millis") if type(value) is int else value


def _same(value: Any) -> Any:
    return value


_NUMBERS = (int, float, str, msgspec.Raw)
_TAGS: dict[str, tuple[tuple[type, ...], Callable[[Any], Any]]] = {
    **dict.fromkeys(("string", "bytes", "S", "B", "$oid", "$uuid", "stringValue", "timestampValue"), ((str,), _same)),
    **dict.fromkeys(("int", "long", "float", "double", "integerValue", "doubleValue"), (_NUMBERS, _number)),
    **dict.fromkeys(("N", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"), (_NUMBERS, _number)),
    **dict.fromkeys(("boolean", "BOOL", "booleanValue"), ((bool,), _same)),
    **dict.fromkeys(("map", "M"), ((dict,), _same)),
    **dict.fromkeys(("array", "L", "SS", "NS"), ((list,), _same)),
    **dict.fromkeys(("NULL", "nullValue"), ((bool, type(None)), lambda _: None)),
    "mapValue": ((dict,), lambda value: value.get("fields")),
    "$date": ((int, str), _mongo_date),
}
"""The only key of an object that wraps a value, the types that it may wrap, and how to read them."""


def is_tag(key: str) -> bool:
    """Whether an object with only this key may stand for its value."""
    return key in _TAGS or ("." in key and _AVRO_NAME.fullmatch(key) is not None)


def plain(node: Any) -> Any:
    """The value with its wrappers taken off, at any depth of objects.

    >>> plain({"a": {"double": 2.5}, "b": {"M": {"c": {"N": "7"}}}, "d": [2025, 3, 31, 12, 25]})
    {'a': 2.5, 'b': {'c': 7}, 'd': '2025-03-31T12:25:00'}
    """
    if type(node) is list:
        return _date_array(node) if 3 <= len(node) <= 7 else node
    if type(node) is not dict:
        return node
    node = {key: plain(value) if type(value) in (dict, list) else value for key, value in node.items()}
    if len(node) == 1:
        ((key, value),) = node.items()
        if key in _TAGS:
            return _TAGS[key][1](value) if type(value) in _TAGS[key][0] else node
        return value if is_tag(key) else node
    if len(node) == 2:
        if type(node.get("scale")) is int and (digits := from_base64(node.get("value"))):
            return decimal_number(digits, node["scale"])
        if node.keys() in _INSTANTS:
            fraction, seconds = (_number(node[key]) for key in sorted(node, key=lambda key: "nano" not in key))
            if type(seconds) is int and type(fraction) is int and seconds > 1e8:
                return time_text(seconds * 10**9 + fraction, "timestamp-nanos")
    return node


def connect_values(schema: Any, value: Any) -> Any:
    """A Kafka Connect payload, with the decimals, dates and times that its schema declares."""
    if type(schema) is not dict or value is None:
        return value
    if type(value) is dict:
        return value | {key: connect_values(each, value[key]) for key, each in _typed(schema).items() if key in value}
    name = str(schema.get("name"))
    if name in TIME_TYPES and type(value) is int:
        return time_text(value, name)
    if name == CONNECT_DECIMAL and type(parameters := schema.get("parameters")) is dict:
        scale, digits = _number(parameters.get("scale")), from_base64(value)
        return decimal_number(digits, scale) if digits and type(scale) is int else value
    return value


def field_schema(schema: Any, key: str) -> Any:
    """The part of a Connect schema that `connect_values` applies to one key."""
    return _typed(schema).get(key) if type(schema) is dict else None


def declared_type(schema: Any, path: Sequence[str]) -> dict[str, Any] | None:
    """The Connect schema at a path, if it declares a decimal, a date or a time."""
    found = reduce(field_schema, path, schema)
    return found if type(found) is dict and str(found.get("name")) in (*TIME_TYPES, CONNECT_DECIMAL) else None


def _typed(schema: dict[str, Any]) -> dict[str, Any]:
    """The fields of a Connect struct that have a named type, or fields of their own."""
    fields = schema["fields"] if type(schema.get("fields")) is list else []
    return {
        str(each.get("field")): each for each in fields if type(each) is dict and ("name" in each or "fields" in each)
    }


def _date_array(parts: list[Any]) -> Any:
    """Jackson's [year, month, day, hour, minute, second, nanosecond], of which the last four may be left out."""
    if any(type(part) is not int for part in parts) or not 1900 <= parts[0] < 2200 or len(parts) == 4:
        return parts
    try:
        moment = datetime(*parts[:6]).replace(microsecond=sum(parts[6:]) // 1000)
    except (ValueError, OverflowError):
        return parts
    return moment.isoformat() if len(parts) > 3 else moment.date().isoformat()

"""Decimals, dates and times as Avro, Protobuf, Kafka Connect and Debezium encode them, turned into plain values."""

import base64
import math
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np

from stream_icp.inputs.messages.json_objects import TOO_DEEP
from stream_icp.inputs.rejection import Cause, UnusableError

_LONGEST_DECIMAL = 64
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 86_400 * 10**9

TIME_TYPES = {
    "date": ("date", _DAY),
    "time-millis": ("time", 10**6),
    "time-micros": ("time", 10**3),
    "timestamp-millis": ("timestamp", 10**6),
    "timestamp-micros": ("timestamp", 10**3),
    "timestamp-nanos": ("timestamp", 1),
    "local-timestamp-millis": ("timestamp", 10**6),
    "local-timestamp-micros": ("timestamp", 10**3),
    "local-timestamp-nanos": ("timestamp", 1),
    "org.apache.kafka.connect.data.Date": ("date", _DAY),
    "org.apache.kafka.connect.data.Time": ("time", 10**6),
    "org.apache.kafka.connect.data.Timestamp": ("timestamp", 10**6),
    "io.debezium.time.Date": ("date", _DAY),
    "io.debezium.time.Time": ("time", 10**6),
    "io.debezium.time.MicroTime": ("time", 10**3),
    "io.debezium.time.NanoTime": ("time", 1),
    "io.debezium.time.Timestamp": ("timestamp", 10**6),
    "io.debezium.time.MicroTimestamp": ("timestamp", 10**3),
    "io.debezium.time.NanoTimestamp": ("timestamp", 1),
}
"""For each name of a type: what it counts from 1970 or from midnight, and its unit in nanoseconds."""

CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"

_encode = msgspec.json.Encoder(decimal_format="number", enc_hook=str).encode


def time_text(count: int, name: str) -> str:
    """ISO 8601 for a count in one of `TIME_TYPES`.

    >>> time_text(-1349, "date"), time_text(1500, "timestamp-millis")
    ('1966-04-23', '1970-01-01T00:00:01.500000Z')
    """
    part, unit = TIME_TYPES[name]
    try:
        moment = _EPOCH + timedelta(microseconds=count * unit // 1000)
    except OverflowError:
        return "out of range"  # which matters only in a field that the model reads
    if part == "timestamp":
        return moment.isoformat().replace("+00:00", "Z")
    return (moment.date() if part == "date" else moment.time()).isoformat()


def decimal_number(unscaled: bytes, scale: int) -> int | float | str:
    """A decimal from its digits, as a big-endian two's complement, and how many of them follow the point."""
    if len(unscaled) > _LONGEST_DECIMAL or abs(scale) > 3 * _LONGEST_DECIMAL:
        return "out of range"
    digits = int.from_bytes(unscaled, signed=True)
    return digits if scale == 0 else float(Decimal(f"{digits}e{-scale}"))


def from_base64(text: object) -> bytes | None:
    """The bytes, if this is base64."""
    try:
        return base64.b64decode(text, validate=True) if isinstance(text, str) else None
    except ValueError:
        return None


def bytes_text(data: bytes) -> str:
    """Bytes as text: UTF-8 if they are, else hexadecimal."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.hex()


def short_float(value: float) -> float:
    """A 32-bit 0.1 as the 0.1 that the same event has in JSON."""
    return float(str(np.float32(value)))


def record_json(record: Any) -> bytes:
    """A decoded record as JSON. NaN becomes null; an infinity becomes text, so that it is not taken for a gap."""
    try:
        text = _encode(record)
        return _encode(_finite(record)) if b"null" in text else text
    except RecursionError:
        raise UnusableError(Cause.TOO_DEEP, TOO_DEEP) from None


def _finite(node: Any) -> Any:
    if type(node) is dict:
        return {key: _finite(value) for key, value in node.items()}
    return str(node) if type(node) is float and math.isinf(node) else node

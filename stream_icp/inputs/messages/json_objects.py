"""From the bytes of a message to a JSON object, within stated limits."""

import codecs
import re
from typing import Any

import msgspec

from stream_icp.inputs.rejection import Cause, Rejection, UnusableError

MAX_BYTES = 1 << 20
MAX_DEPTH = 64
MAX_ID_BYTES = 1024
HEADER_BYTES = 5
"""Of the Schema Registry wire format."""

TOO_LARGE = f"It is larger than the limit of {MAX_BYTES} bytes."
TOO_DEEP = f"It is nested more than {MAX_DEPTH} levels deep."
LONG_ID = Rejection(Cause.INVALID_VALUE, f"Its id is longer than the limit of {MAX_ID_BYTES} bytes.")

# The hook turns 1e999 into infinity rather than an error, since it is harmless in a field that no model reads.
_plain = msgspec.json.Decoder()
_lenient = msgspec.json.Decoder(float_hook=float)
_verbatim = msgspec.json.Decoder(float_hook=msgspec.Raw)
_CONSTANT = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|Infinity', re.DOTALL)
_CONSTANTS = {b"NaN": b"null", b"Infinity": b"1e999"}
_FRAMED = " It starts as a Schema Registry message does: for Avro or Protobuf, give --schema-registry."


def parse_object(value: bytes | None, *, verbatim: bool = False) -> dict[str, Any]:
    """The message's object, or `UnusableError`. With `verbatim`, fractions keep their digits as `msgspec.Raw`."""
    if value is None:
        raise UnusableError(Cause.TOMBSTONE, "The message has no value.")
    if len(value) > MAX_BYTES:
        raise UnusableError(Cause.TOO_LARGE, TOO_LARGE)
    if value.startswith(b"{") and value.isascii():
        try:
            return _parse(value, verbatim)  # type: ignore[no-any-return]
        except UnusableError:
            pass  # it may hold a NaN
    try:
        parsed = _parse(_strict(value), verbatim)
    except UnusableError as error:
        raise UnusableError(error.rejection.cause, error.rejection.detail + _FRAMED * is_framed(value)) from None
    if not isinstance(parsed, dict):
        what = "an array" if isinstance(parsed, list) else "a single value"
        raise UnusableError(Cause.NOT_AN_OBJECT, f"It is {what}, not a JSON object.")
    return parsed


def event_json(value: bytes) -> bytes:
    """A JSON message that the decoder kept, as one line with its keys, values and digits as they came."""
    # JSON allows a raw line break only between tokens, and never needs one there.
    return _strict(value).replace(b"\r", b"").replace(b"\n", b"").strip()


def is_long_id(event_id: object) -> bool:
    """Whether an id is past the limit."""
    return len(msgspec.json.encode(event_id)) > MAX_ID_BYTES


def is_framed(value: bytes) -> bool:
    """Whether a message starts with the header of the Schema Registry wire format."""
    return len(value) >= HEADER_BYTES and value[0] == 0 and value[1] < 0x7B


def _strict(value: bytes) -> bytes:
    """The JSON in a message: without a header, encoded only once, and with Python's NaN as null."""
    text = _utf8(value[HEADER_BYTES:] if is_framed(value) else value)
    for _ in range(2):
        if text.lstrip().startswith(b'"') and (inner := _parse(text, False).strip()).startswith(("{", '"{')):
            text = inner.encode()
    if b"NaN" in text or b"Infinity" in text:
        return _CONSTANT.sub(lambda found: found[1] or _CONSTANTS[found[0]], text)
    return text


def _parse(text: bytes, verbatim: bool) -> Any:
    try:
        try:
            parsed = (_verbatim if verbatim else _plain).decode(text)
        except msgspec.ValidationError:
            parsed = _lenient.decode(text)
    except RecursionError:
        raise UnusableError(Cause.TOO_DEEP, TOO_DEEP) from None
    except ValueError as error:
        reason = str(error).removeprefix("JSON is malformed: ")
        raise UnusableError(Cause.INVALID_JSON, f"It is not valid JSON: {reason}.") from None
    if may_be_deep(text) and _too_deep(parsed):
        raise UnusableError(Cause.TOO_DEEP, TOO_DEEP)
    return parsed


def may_be_deep(value: bytes) -> bool:
    """Whether the message has enough brackets to pass the limit of nesting."""
    return value.count(b"{") + value.count(b"[") > MAX_DEPTH


def _utf8(value: bytes) -> bytes:
    try:
        if value.startswith((b"\xff\xfe{\0", b"\xfe\xff\0{")):
            return value.decode("utf-16").encode()
        if not value.isascii():
            value.decode()
    except UnicodeDecodeError as error:
        raise UnusableError(Cause.INVALID_ENCODING, f"It is not valid UTF-8 (byte {error.start}).") from None
    return value.removeprefix(codecs.BOM_UTF8)


def _too_deep(parsed: object) -> bool:
    level = [parsed]
    for _ in range(MAX_DEPTH):
        level = [
            child
            for node in level
            if isinstance(node, dict | list)
            for child in (node.values() if isinstance(node, dict) else node)
        ]
    return any(isinstance(node, dict | list) for node in level)

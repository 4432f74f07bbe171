"""From the bytes of a message to a JSON object, within stated limits."""

import codecs
import re
from typing import Any

import msgspec

from stream_icp.inputs.rejection import Cause, UnusableError

MAX_BYTES = 1 << 20
MAX_DEPTH = 64
MAX_ID_BYTES = 1024

TOO_LARGE = f"It is larger than the limit of {MAX_BYTES} bytes."
_TOO_DEEP = f"It is nested more than {MAX_DEPTH} levels deep."

# The hook turns 1e999 into infinity rather than an error, since it is harmless in a field that no model reads.
_plain = msgspec.json.Decoder()
_lenient = msgspec.json.Decoder(float_hook=float)
_verbatim = msgspec.json.Decoder(float_hook=msgspec.Raw)
_BARE_CONSTANT = re.compile(rb"[:,\[]\s*(?:NaN|-?Infinity)\s*[,\]}]")


def parse_object(value: bytes | None, *, verbatim: bool = False) -> dict[str, Any]:
    """The message's object, or `UnusableError`. With `verbatim`, fractions keep their digits as `msgspec.Raw`."""
    if value is None:
        raise UnusableError(Cause.TOMBSTONE, "The message has no value.")
    if len(value) > MAX_BYTES:
        raise UnusableError(Cause.TOO_LARGE, TOO_LARGE)
    text = _utf8(value)
    try:
        try:
            parsed = (_verbatim if verbatim else _plain).decode(text)
        except msgspec.ValidationError:
            parsed = _lenient.decode(text)
    except RecursionError:
        raise UnusableError(Cause.TOO_DEEP, _TOO_DEEP) from None
    except ValueError as error:
        reason = str(error).removeprefix("JSON is malformed: ")
        if _BARE_CONSTANT.search(text):
            reason += "; JSON has no NaN or Infinity, so send null"
        raise UnusableError(Cause.INVALID_JSON, f"It is not valid JSON: {reason}.") from None
    if may_be_deep(text) and _too_deep(parsed):
        raise UnusableError(Cause.TOO_DEEP, _TOO_DEEP)
    if not isinstance(parsed, dict):
        what = "an array" if isinstance(parsed, list) else "a single value"
        raise UnusableError(Cause.NOT_AN_OBJECT, f"It is {what}, not a JSON object.")
    return parsed


def event_json(value: bytes) -> bytes:
    """A message that the decoder kept, as one line of JSON with its keys, values and digits as they came."""
    # JSON allows a raw line break only between tokens, and never needs one there.
    return _utf8(value).translate(None, b"\r\n").strip()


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

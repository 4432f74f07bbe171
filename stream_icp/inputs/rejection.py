"""Why a message cannot be used."""

from enum import StrEnum
from typing import NamedTuple

from stream_icp.errors import StreamICPError


class Cause(StrEnum):
    """The `cause` of a dead letter, and the label of its metric. Values are public: add, never rename."""

    TOMBSTONE = "tombstone"
    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    INVALID_ENCODING = "invalid_encoding"
    INVALID_JSON = "invalid_json"
    NOT_AN_OBJECT = "not_an_object"
    INVALID_ROW = "invalid_row"
    INVALID_VALUE = "invalid_value"
    NO_KNOWN_FIELDS = "no_known_fields"
    INVALID_LABEL = "invalid_label"
    UNSCORABLE = "unscorable"
    ROW_CHANGE = "row_change"
    UNKNOWN_SCHEMA = "unknown_schema"
    INVALID_RECORD = "invalid_record"
    SKIPPED = "skipped"


BENIGN = frozenset({Cause.ROW_CHANGE, Cause.SKIPPED, Cause.TOMBSTONE})
"""A healthy topic carries these, so they do not count against readiness."""


class RegistryUnavailableError(StreamICPError):
    """The schema registry cannot answer now. Nothing is wrong with the messages: decode them again later."""


class Rejection(NamedTuple):
    """A cause, and a sentence that may name a field but never quotes its value."""

    cause: Cause
    detail: str


class Origin(NamedTuple):
    """A message as it stood in a file, before it was turned into JSON."""

    line: int
    raw: bytes
    rejection: Rejection | None = None


class UnusableError(Exception):
    """Raised within this package about one message or row, and caught before the next one is read."""

    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.rejection = Rejection(cause, detail)

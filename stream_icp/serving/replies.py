"""What `POST /screen` replies. The fields and the causes are public: add, never rename or remove."""

from http import HTTPStatus
from typing import Any, Literal, NamedTuple

import msgspec

from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.models.reasons import Reason

_NOT_AN_EVENT = {Cause.TOMBSTONE, Cause.TOO_DEEP, Cause.INVALID_ENCODING, Cause.INVALID_JSON, Cause.NOT_AN_OBJECT}


class Answer(msgspec.Struct, omit_defaults=True):
    """One for each event. Only a review or a block has `reasons`, and only from a server that is alone a `case`."""

    id: Any
    p_value: float
    action: Literal["allow", "review", "block"]
    model: int
    stale_seconds: float
    reasons: list[Reason] | None = None
    case: Any = None


class Reply(NamedTuple):
    """A status, with an answer or a refusal as JSON."""

    status: HTTPStatus
    body: bytes


def refusal(status: HTTPStatus, cause: str, detail: str) -> Reply:
    return Reply(status, msgspec.json.encode({"cause": cause, "detail": detail}))


def rejected(rejection: Rejection) -> Reply:
    """For a message of which a worker would make a dead letter."""
    status = HTTPStatus.BAD_REQUEST if rejection.cause in _NOT_AN_EVENT else HTTPStatus.UNPROCESSABLE_ENTITY
    return refusal(status, *rejection)

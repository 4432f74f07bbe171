"""Turn unusable messages into dead letters that fit their output, and mention them in the log."""

import hashlib
import logging
from collections.abc import Mapping

import msgspec

from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.screening.records import DeadLetter
from stream_icp.streaming.connector import Batch
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_TEXT_BYTES = 1024
_DETAIL_CHARACTERS = 500


def causes_in(batch: Batch, rejections: Mapping[int, Rejection]) -> dict[int, Rejection]:
    """Rejections in the batch's order. A row that its file's reader refused keeps the reader's reason."""
    origins = batch.origins
    return {index: (origins and origins[index].rejection) or rejections[index] for index in sorted(rejections)}


def dead_letter(batch: Batch, index: int, rejection: Rejection, limit: int | None) -> bytes:
    """The record for one message. Over `limit`, it holds the message's start and SHA-256, and says where it is."""
    origin = batch.origins[index] if batch.origins else None
    value = origin.raw if origin else batch.values[index]
    letter = DeadLetter(
        cause=rejection.cause.value,
        detail=rejection.detail[:_DETAIL_CHARACTERS],
        source=batch.source,
        partition=batch.partition,
        offset=batch.offsets[index],
        size=len(value or b""),
        value_base64=value,
        line=origin.line if origin else None,
        text=value.decode(errors="replace") if value and len(value) <= _TEXT_BYTES else None,
    )
    record = msgspec.json.encode(letter)
    if value is None or limit is None or len(record) <= limit:
        return record
    letter.text, letter.value_base64 = None, b""
    letter.truncated, letter.sha256 = True, hashlib.sha256(value).hexdigest()
    room = max(0, limit - len(msgspec.json.encode(letter)))
    letter.value_base64 = value[: room // 4 * 3]
    return msgspec.json.encode(letter)


def mention(throttle: Throttle, batch: Batch, index: int, rejection: Rejection, now: float) -> None:
    """Log a dead letter, unless one of its cause was logged lately."""
    if throttle.admits(now, rejection.cause):
        place = f"line {batch.origins[index].line}" if batch.origins else f"{batch.partition}:{batch.offsets[index]}"
        logger.log(
            logging.INFO if rejection.cause is Cause.SKIPPED else logging.WARNING,
            "A dead letter from %s at %s (%s; more of these go unlogged for a minute). %s",
            *(batch.source, place, rejection.cause, rejection.detail[:_DETAIL_CHARACTERS]),
        )

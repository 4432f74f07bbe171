"""The most suspicious events, each with its reasons."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.evaluation.screening import Screening
from stream_icp.inputs.schema import Schema
from stream_icp.models.reasons import Reason
from stream_icp.streaming.outputs.redaction import MASK, Redaction

REASONS = 3
_TOP, _FALSE_FLAGS = 10, 5


class Suspect(NamedTuple):
    id: str
    moment: str | None
    window: int
    p_value: float
    top: bool
    """Otherwise it is shown for being a false flag."""
    outlier: bool
    reasons: list[tuple[str, str]]


def find_suspects(
    screening: Screening,
    ids: Sequence[object],
    moments: NDArray[np.float64] | None,
    schema: Schema,
    explain: Callable[[NDArray[np.intp]], list[list[Reason]]],
    redact: Sequence[str] = (),
) -> list[Suspect]:
    """The top flags and then the top false flags or, where nothing is flagged, the events that came closest."""
    order = screening.most_suspicious()[: screening.tally.flags or _TOP]
    rest = order[_TOP:]
    shown = np.concatenate([order[:_TOP], rest[~screening.outlier[rest]][:_FALSE_FLAGS]])
    redaction = Redaction(redact)
    return [
        Suspect(
            id=MASK if redaction.covers_id(schema) else "" if ids[at] is None else str(ids[at]),
            moment=None
            if moments is None or redaction.covers_time(schema)
            else f"{datetime.fromtimestamp(moments[at], UTC):%Y-%m-%d %H:%M}",
            window=int(screening.window[at]) + 1,
            p_value=float(screening.p_values[at]),
            top=at in order[:_TOP],
            outlier=bool(screening.outlier[at]),
            reasons=[worded(redaction.masked_reason(each, schema), schema) for each in reasons],
        )
        for at, reasons in zip(shown, explain(shown), strict=True)
    ]


def worded(reason: Reason, schema: Schema) -> tuple[str, str]:
    """A column and its value, or an entity feature in words and nothing."""
    has_value = reason.value == MASK or any(field.name == reason.field for field in schema.fields)
    return reason.field, _written(reason.value) if has_value else ""


def _written(value: float | bool | str | None) -> str:
    if value is None:
        return "missing"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        return value
    return f"{value:,.2f}".removesuffix(".00") if 1 <= abs(value) < 1e12 else f"{value:.3g}"

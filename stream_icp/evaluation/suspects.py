"""The most suspicious events, each with the values that are rarest among inliers."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.evaluation.screening import Screening
from stream_icp.evaluation.wording import percent
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

_TOP, _FALSE_FLAGS = 10, 5
_VALUES = 3
_RARE = 0.1


class RareValue(NamedTuple):
    share: float
    """The share of inliers with this value, or with one as far out on the same side."""
    field: str
    value: str
    remark: str


class Suspect(NamedTuple):
    id: str
    moment: str | None
    window: int
    p_value: float
    top: bool
    """Otherwise it is shown for being a false flag."""
    outlier: bool
    rare_values: list[RareValue]


def find_suspects(
    screening: Screening,
    ids: Sequence[object],
    moments: NDArray[np.float64] | None,
    rows: Rows,
    inliers: Rows,
    schema: Schema,
) -> list[Suspect]:
    """The top flags and then the top false flags or, where nothing is flagged, the events that came closest."""
    order = screening.most_suspicious()[: screening.tally.flags or _TOP]
    rest = order[_TOP:]
    return [
        Suspect(
            id="" if ids[at] is None else str(ids[at]),
            moment=None if moments is None else f"{datetime.fromtimestamp(moments[at], UTC):%Y-%m-%d %H:%M}",
            window=int(screening.window[at]) + 1,
            p_value=float(screening.p_values[at]),
            top=at in order[:_TOP],
            outlier=bool(screening.outlier[at]),
            rare_values=rare_values(rows.take(slice(at, at + 1)), inliers, schema),
        )
        for at in (*order[:_TOP], *rest[~screening.outlier[rest]][:_FALSE_FLAGS])
    ]


def rare_values(event: Rows, inliers: Rows, schema: Schema) -> list[RareValue]:
    """Look at one field at a time. That gives an analyst a lead; it is not the model's reasoning."""
    found = []
    for field, value, column in zip(schema.numeric, event.numbers[0], inliers.numbers.T, strict=True):
        if np.isnan(value):
            found.append(_same(field.name, "missing", np.isnan(column)))
        elif field.kind == "boolean":
            found.append(_same(field.name, "true" if value else "false", column == value))
        elif field.kind == "number" and len(known := column[~np.isnan(column)]):
            share, side = min((float((known >= value).mean()), "high"), (float((known <= value).mean()), "low"))
            text = f"{value:,.2f}".removesuffix(".00") if 1 <= abs(value) < 1e12 else f"{value:.3g}"
            found.append(RareValue(share, field.name, text, f"{_inliers(share)} this {side}"))
    for field, value, column in zip(schema.categorical, event.categories[0], inliers.categories.T, strict=True):
        found.append(_same(field.name, "missing" if value is None else value, column == value))
    return sorted(rare for rare in found if rare.share <= _RARE)[:_VALUES]


def _same(field: str, value: str, matches: NDArray[np.bool_]) -> RareValue:
    share = float(matches.mean())
    return RareValue(share, field, value, _inliers(share))


def _inliers(share: float) -> str:
    return f"{percent(share)} of inliers" if share else "no inlier"

"""A column that begins late: it is empty, or holds one filler, until some producer starts to send it."""

import numpy as np
import polars as pl

from stream_icp.models.arithmetic import Indices

_FEWEST_ROWS = 100
_STRAYS = 0.02
"""So many earlier rows may have a value, as after a test or a correction."""
_FEWEST_FILLED, _LEAST_FILLED = 20, 0.1
_LATE = 0.25
"""A column is late if this share of the rows come before it."""


def beginning(column: pl.Series, rows: Indices) -> int | None:
    """The position among `rows`, which are in order, at which a late column begins."""
    head = column.gather(rows[: max(_FEWEST_ROWS, int(_LATE * len(rows)))])
    if column.dtype.is_nested() or len(head) == len(rows):
        return None
    filler = head.mode().head(1)
    if head.ne_missing(filler).sum() > _STRAYS * len(head):
        return None
    filled = column.gather(rows).ne_missing(filler).to_numpy()
    first = int(np.argmin(np.cumsum(filled - 2 * _STRAYS))) + 1
    before, after = filled[:first], filled[first:]
    if first < len(head) or after.sum() < _FEWEST_FILLED:
        return None
    return first if after.mean() >= max(_LEAST_FILLED, 20 * before.mean()) else None

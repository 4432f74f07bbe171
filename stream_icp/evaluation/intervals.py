"""Intervals that resample entities, since a few cards can hold half of the fraud."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stream_icp.conformal.arrays import Floats
from stream_icp.feedback.results.totals import LOTS

_DRAWS = 4_000
_TAIL = 0.025


class Interval(NamedTuple):
    low: float
    high: float


def share_interval(parts: Floats, wholes: Floats, least: float = 0.0) -> Interval | None:
    """The 95% interval of sum(parts) / sum(wholes), from each entity's own part and whole. The share is `least` to 1.

    It is the Bayesian bootstrap. Each end imagines one more entity at that extreme, of the size in which most of the
    whole comes. So a share of 0 or 1 keeps a margin, and equal entities give Clopper and Pearson's interval.
    """
    parts, wholes = parts[wholes > 0], wholes[wholes > 0]
    if not len(wholes):
        return None
    parts, wholes = parts / wholes.max(), wholes / wholes.max()
    weights = np.random.default_rng(0).exponential(size=(_DRAWS, len(wholes) + 1))
    unseen, part, whole = (
        weights[:, 0] * (wholes @ wholes) / wholes.sum(),
        weights[:, 1:] @ parts,
        weights[:, 1:] @ wholes,
    )
    low, high = (part + least * unseen) / (whole + unseen), (part + unseen) / (whole + unseen)
    return Interval(float(np.quantile(low, _TAIL)), float(np.quantile(high, 1 - _TAIL)))


def interval_of(totals: pl.DataFrame, part: pl.Expr, whole: pl.Expr, least: float = 0.0) -> Interval | None:
    """That of a share of some totals, with each lot of entities taken as one."""
    lots = totals.group_by("lot").agg(part=part.sum(), whole=whole.sum()).sort("lot")
    return share_interval(lots["part"].to_numpy(), lots["whole"].to_numpy(), least)


def lead_interval(entities: pl.Series, gains: Floats, worth: Floats) -> Interval:
    """That of what one choice of events `gains` over another, as a share of all `worth`, which must not be 0."""
    lots = pl.DataFrame({"lot": entities % LOTS, "gain": gains, "worth": worth})
    interval = interval_of(lots, pl.col("gain"), pl.col("worth"), least=-1)
    assert interval is not None
    return interval

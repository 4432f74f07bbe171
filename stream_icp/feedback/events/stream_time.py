"""How far the kept events have come in their own time, whatever some absurd timestamps say."""

import math
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from stream_icp.features.strays import latest_believable
from stream_icp.feedback.events.columns import scans
from stream_icp.feedback.events.files import KeptFile, readable
from stream_icp.inputs.schema import Schema

_RECENT, _LATEST = 5_000, 100


class KeptTime(NamedTuple):
    """Where the stream stands, and the latest time that an event of it can have."""

    now: float = -math.inf
    limit: float = math.inf

    @classmethod
    def of(cls, schema: Schema, files: list[KeptFile]) -> Self:
        """The model must have times."""
        times = np.zeros(0)
        for file, scan in scans(schema, sorted(files, key=lambda file: file.path.name, reverse=True)):
            with readable(file):
                last = scan.select(pl.col("time").drop_nans().tail(_RECENT - len(times))).collect()
                times = np.append(last.to_series().to_numpy(), times)
            if len(times) == _RECENT:
                break
        if not len(times):
            return cls()
        limit = latest_believable(float(np.quantile(times, 0.25, method="lower")))
        return cls(float(np.quantile(times[times <= limit][-_LATEST:], 0.9, method="lower")), limit)

"""A random sample of the kept events whose labels have had time to come."""

import math

import polars as pl

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.events.columns import FEATURE, scans, to_examples
from stream_icp.feedback.events.files import KeptFile, readable
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import Examples

_LATEST = 100


def mature_sample(
    schema: Schema, files: list[KeptFile], delay: float, now: float, size: int, seed: int
) -> Examples | None:
    """At most `size` events in time order, or `None` if there is none. It holds one file and the sample in memory.

    An event's lot is a hash. So one that was kept twice is drawn once, and a second draw after a review finds the
    reviewed events again.
    """
    mature = pl.col("kept_at") <= now - delay if delay else pl.lit(value=True)
    if schema.entities and delay:
        mature |= pl.col("time") <= _stream_time(schema, files) - delay
    # Equal events without an id may be different events, so each has a lot of its own.
    nameless = (pl.col("id") == "") & pl.col("mark").is_null()
    content = pl.col("time") if has_entity_features(schema) else pl.selectors.starts_with(FEATURE)
    lot = pl.struct("id", "mark", pl.when(nameless).then("place").alias("copy"), content).hash(seed)
    sample, read = None, 0
    for file, scan in scans(schema, files):
        with readable(file):
            frame = scan.filter(mature).with_columns(place=pl.int_range(pl.len(), dtype=pl.Int64) + read).collect()
            frame, read = frame.with_columns(lot=lot), read + len(frame)
            both = frame if sample is None else pl.concat([sample, frame])
            sample = both.unique("lot", keep="first").bottom_k(size, by="lot")
    if sample is None or sample.is_empty():
        return None
    return to_examples(schema, sample.sort("time" if schema.entities else "kept_at", "place"))


def _stream_time(schema: Schema, files: list[KeptFile]) -> float:
    """How far the stream has come in event time, whatever a few absurd timestamps say."""
    latest = pl.Series(dtype=pl.Float64)
    for file, scan in scans(schema, sorted(files, key=lambda file: file.path.name, reverse=True)):
        with readable(file):
            latest.append(scan.select(pl.col("time").drop_nans().tail(_LATEST - len(latest))).collect().to_series())
        if len(latest) == _LATEST:
            break
    time = latest.quantile(0.9, "lower")
    return time if isinstance(time, float) else -math.inf

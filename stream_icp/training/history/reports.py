"""What history's rows knew of its frauds, which labels may change."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from stream_icp.features.entities import derived_again, times_and_keys
from stream_icp.features.reports import Reports
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import Examples


def with_widest_spread(schema: Schema, history: Examples, start: float, end: float) -> Schema:
    """The schema, knowing how widely fraud was spread in the time that calibrates. It looks at no inlier."""
    assert schema.entities is not None
    frauds = history.take(history.outlier)
    widest = Reports(schema, *times_and_keys(schema, frauds.rows), frauds.label_times).widest_spread(start, end)
    return structs.replace(schema, entities=structs.replace(schema.entities, widest_spread=widest))


def latest_time(*parts: Examples | None) -> float:
    times = [part.times for part in parts if part is not None and part.times is not None]
    return float(np.concatenate(times).max(initial=-np.inf))


def with_reports(schema: Schema, examples: Examples, reports: Reports, end: float) -> Examples:
    """The examples, of which those up to history's `end` meet these reports. The very same object if none changes.

    Otherwise the calibration inliers would have fewer reports than the events that follow, which makes p-values too
    small. Later examples keep the features that they were scored with.
    """
    if examples.times is None or examples.keys is None or not len(at := np.flatnonzero(examples.times <= end)):
        return examples
    before = examples.rows.take(at)
    after = derived_again(schema, before, examples.times[at], examples.keys[at], None, reports)
    if after == before:
        return examples
    numbers = examples.rows.numbers.copy()
    numbers[at] = after.numbers
    return replace(examples, rows=replace(examples.rows, numbers=numbers))

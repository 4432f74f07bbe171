"""Labels that change history's frauds also change what each later row of history knew of them."""

from dataclasses import replace

import numpy as np

from stream_icp.features.entities import derived_again
from stream_icp.features.reports import Reports
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import Examples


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

"""Fit a first version on labelled history."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.files.history import Table, ids, learn_schema, read_labels, to_rows
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Schema
from stream_icp.models.settings import FitSettings
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted
from stream_icp.training.run import Progress
from stream_icp.training.split import split_inliers
from stream_icp.training.train import fit_examples


def table_examples(table: Table, schema: Schema, outlier: NDArray[np.bool_]) -> Examples:
    """Every row of a table, read as the schema says."""
    named = schema.id_field is not None and table.has(schema.id_field)
    return Examples.of(to_rows(table, schema), outlier, ids(table, schema) if named else None)


def fit_table(
    table: Table,
    label: str,
    settings: FitSettings,
    id_field: str | None = None,
    ignore: Sequence[str] = (),
    options: ReadOptions | None = None,
    rows: NDArray[np.intp] | None = None,
    progress: Progress | None = None,
) -> Fitted:
    """Fit on some `rows` of a table, or all. The split comes first, so that even the schema never sees calibration."""
    outlier = read_labels(table, label, options)
    rows = np.arange(len(table)) if rows is None else np.asarray(rows)
    inliers = rows[~outlier[rows]]
    training_inliers, calibration = (inliers[part] for part in split_inliers(len(inliers), settings))
    training = np.sort(np.concatenate([training_inliers, rows[outlier[rows]]]))
    schema = learn_schema(table, training, label, id_field, ignore)
    examples = table_examples(table, schema, outlier)
    history, labelled, held_out = (examples.take(part) for part in (training, training[:0], calibration))
    del examples
    return fit_examples(settings, schema, history, labelled, held_out, progress)

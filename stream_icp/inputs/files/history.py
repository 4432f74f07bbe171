"""From a table of history to a schema and rows."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from stream_icp.errors import InputError
from stream_icp.inputs.files.columns import read_categories, read_numbers
from stream_icp.inputs.files.kinds import BIRTH_DATE, ColumnStudy, Dropped
from stream_icp.inputs.files.labels import blank_labels, known_labels, label_spelling, read_labels
from stream_icp.inputs.files.loading import read_table, table_from_frame
from stream_icp.inputs.files.roles import spot_roles, suggestion
from stream_icp.inputs.files.rounding import rounding_notes, without_rounded
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.files.times import event_times, time_field, time_notes
from stream_icp.inputs.names import has_name, match_names, name_key, name_order, quoted, refuse_repeat
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema

__all__ = [
    "Table",
    "blank_labels",
    "ids",
    "known_labels",
    "learn_schema",
    "read_labels",
    "read_table",
    "read_times",
    "table_from_frame",
    "to_rows",
]

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,999}")


def learn_schema(
    table: Table,
    rows: ArrayLike | None,
    label: str | None,
    id_field: str | None = None,
    ignore: Iterable[str] = (),
    *,
    time: str | None = None,
    amount: str | None = None,
    keys: Iterable[str] = (),
) -> Schema:
    """Decide what each column is, looking only at `rows` (positions or a mask; `None` for all).

    Whatever they look like, `time` is a timestamp or a number of seconds, `amount` a number and `keys` categories.
    """
    visible = np.arange(len(table))
    if rows is not None:
        visible = np.unique(visible[np.asarray(rows)]) if np.size(rows) else visible[:0]
    label_column = None if label is None else table.find(label, "for --label")
    id_column = None if id_field is None else table.find(id_field, "for --id")
    if id_column is not None and id_column == label_column:
        raise InputError("--id and --label name the same column.")
    for column in {label_column, id_column} - {None}:
        refuse_repeat(table.names, column or 0, table.source)
    ignored = {_key(table, name) for name in ignore}
    stated = {table.find(name, "for --category") for name in table.options.category}
    roles: dict[int, Callable[[ColumnStudy], Field]] = {
        table.find(name, "for --entity or --watch"): ColumnStudy.as_key for name in keys
    }
    if amount is not None:
        roles[table.find(amount, "for --amount")] = ColumnStudy.as_amount
    if time is not None:
        roles[table.find(time, "for --time")] = lambda _: time_field(table, time)
    clock = None if time is None else time_field(table, time).clock
    studies, dropped = {}, {}
    for column, name in enumerate(table.names):
        if column in (label_column, id_column) or (name in table.envelope and column not in roles):
            continue
        if not name:
            dropped[f"(column {column + 1})"] = "has no name"
        elif name == clock:
            dropped[name] = f"read as the time of day of {quoted(time or '')}"
        elif name_key(name) in ignored and column not in roles:
            dropped[name] = "ignored on request"
        else:
            study = ColumnStudy(table, table.find(name, ""), visible)
            outcome = roles[column](study) if column in roles else study.decide(category=column in stated)
            if isinstance(outcome, Dropped):
                dropped[name] = outcome.reason
            else:
                studies[outcome] = study
    reasons, notes = spot_roles(studies, [f for f, study in studies.items() if study.column in stated | roles.keys()])
    fields = [field for field in studies if field.name not in reasons]
    dropped |= reasons
    notes += [note for field in fields for note in studies[field].notes]
    notes += [f"Column {quoted(name)} is left out: it is {why}." for name, why in dropped.items() if why == BIRTH_DATE]
    notes += [] if id_column is None else rounding_notes(table, id_column)
    notes += [] if time is None else time_notes(table, time_field(table, time))
    if roles.keys() <= {None if time is None else table.find(time, "")}:
        notes += suggestion(studies, reasons)
    if not fields:
        why = "; ".join(f"{quoted(name)}: {reason}" for name, reason in list(dropped.items())[:10])
        raise InputError(f"{table.source} has no column that can be a feature{f' ({why})' if why else ''}.")
    outlier, inlier = (None, None) if label_column is None else label_spelling(table, label_column, table.options)
    return Schema(
        # Sorted, so that the order of columns or keys in history cannot change the model.
        fields=tuple(sorted(fields, key=lambda field: name_order(field.name))),
        label=None if label_column is None else table.names[label_column],
        id_field=None if id_column is None else table.names[id_column],
        outlier_value=outlier,
        inlier_value=inlier,
        missing=tuple(table.options.missing),
        dropped=dropped,
        notes=(*table.notes, *notes),
        skip=tuple(table.options.skip),
    )


def to_rows(table: Table, schema: Schema) -> Rows:
    """Every row's features. A column that the table lacks, or a cell that cannot be read, is an error."""
    if table.as_sent is not None and any(name_key(field.name) in table.aliases for field in schema.fields):
        table = table.as_sent  # the model was fitted on events in their envelopes
    names = [field.name for field in schema.fields]
    for name, at in zip(names, match_names(table.names, names, schema.dropped, table.source), strict=True):
        if at is None and table.has(name):
            raise InputError(f"{table.source} has no column that is clearly {quoted(name)}, for the model.")
    missing = (*schema.missing, *table.options.missing)
    numbers = np.empty((len(table), len(schema.numeric)))
    categories = np.empty((len(table), len(schema.categorical)), dtype=object)
    for at, field in enumerate(schema.numeric):
        numbers[:, at] = read_numbers(table, table.find(field.name, "for the model"), field, missing)
    for at, field in enumerate(schema.categorical):
        categories[:, at] = read_categories(table, table.find(field.name, "for the model"), field, missing)
    return Rows(numbers, categories)


def ids(table: Table, schema: Schema, positions: bool = True) -> list[Any]:
    """Each row's id as it was written, or else its position from 0, or without `positions` `None`."""
    if schema.id_field is None or not table.has(schema.id_field):
        return list(range(len(table))) if positions else [None] * len(table)
    series = without_rounded(table, table.find(schema.id_field, ""))
    written = series.to_list()
    if series.dtype == pl.String and table.delimiter is not None:
        written = [int(cell) if cell and _INTEGER.fullmatch(cell) else cell or None for cell in written]
    return [position if value is None and positions else value for position, value in enumerate(written)]


def read_times(table: Table, column: str) -> NDArray[np.float64]:
    """A column that orders the rows: timestamps as Unix seconds, and plain numbers as they are."""
    at = table.find(column, "to tell the time")
    stated = table.clock or table.options.time_format
    try:
        field = time_field(table, column) if stated else Field(column, "number")
        times = read_numbers(table, at, field, table.options.missing)
    except InputError:
        times = event_times(table, column)
    if np.isnan(times).any():
        raise table.error(int(np.isnan(times).argmax()), at, "gives its row no time")
    return times


def _key(table: Table, name: str) -> str:
    """The key of a column to ignore. Unlike `Table.find`, it lets several columns of one name be ignored together."""
    return name_key(name if has_name(table.names, name) else table.names[table.find(name, "for --ignore")])

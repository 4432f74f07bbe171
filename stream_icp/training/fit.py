"""Fit a first version on labelled history."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.features.currencies import MOST_CURRENCIES, currency_column
from stream_icp.features.entities import enrich_history
from stream_icp.inputs.files.columns import as_text
from stream_icp.inputs.files.history import Table, ids, learn_schema, read_labels, to_rows
from stream_icp.inputs.files.labels import BlankLabel, blank_labels
from stream_icp.inputs.files.times import event_times
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Schema
from stream_icp.inputs.words import MISSING
from stream_icp.models.outside.matching import match_model, read_model
from stream_icp.models.outside.model import OutsideModel
from stream_icp.models.settings import FitSettings
from stream_icp.plurals import counted
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted
from stream_icp.training.audit.doubts import Audit, ids_are_shared, unfit_columns
from stream_icp.training.history.label_checks import check_direction
from stream_icp.training.history.label_times import estimate_delays, read_label_times
from stream_icp.training.history.maturity import delay_notes
from stream_icp.training.history.repeats import drop_repeats, id_codes
from stream_icp.training.history.reports import with_widest_spread
from stream_icp.training.history.roles import Roles
from stream_icp.training.history.split import split_rows
from stream_icp.training.history.time_split import plausible, split_by_time
from stream_icp.training.history.transactions import apart, named_as_in, with_entities
from stream_icp.training.selection.run import Progress
from stream_icp.training.train import fit_examples


def table_examples(table: Table, schema: Schema, outlier: NDArray[np.bool_]) -> Examples:
    """Every row of a table, read as the schema says."""
    named = schema.id_field is not None and table.has(schema.id_field)
    return Examples.of(to_rows(table, schema), outlier, ids(table, schema, positions=False) if named else None)


def fit_table(
    table: Table,
    label: str,
    settings: FitSettings,
    id_field: str | None = None,
    ignore: Sequence[str] = (),
    options: ReadOptions | None = None,
    rows: NDArray[np.intp] | None = None,
    progress: Progress | None = None,
    model: Path | None = None,
    *,
    roles: Roles | None = None,
    blank_label: BlankLabel | None = None,
    unreported: NDArray[np.intp] | None = None,
) -> Fitted:
    """Fit on some `rows` of a table, or all. The split comes first, so that even the schema never sees calibration.

    A backtest names the frauds that were still `unreported` when it fits, and they count as inliers.
    """
    file = None if model is None else read_model(model)
    outlier = as_labelled = read_labels(table, label, options, blank_label)
    if unreported is not None:
        outlier = outlier & ~np.isin(np.arange(len(table)), unreported)
    judged = ~blank_labels(table, label) if blank_label == "skip" else np.ones(len(table), np.bool_)
    rows = np.arange(len(table)) if rows is None else np.asarray(rows)
    roles = roles and named_as_in(table, roles, label, id_field)
    rows = rows[np.argsort(~judged[rows], kind="stable")]  # of two copies, the one with a label stays
    time, entity = (roles.time, roles.entity) if roles else (None, None)
    rows, notes = drop_repeats(table, label, outlier, rows, id_field, ignore, time, entity)
    if blanks := int((~judged[rows]).sum()):
        rows = np.sort(rows)
        notes.append(f"Left out of training and calibration: {counted(blanks, 'row')} with no label.")
    notes += check_direction(outlier[rows[judged[rows]]])

    def learn(
        training: NDArray[np.intp], latest_beginning: int | None = None, **stated: Any
    ) -> tuple[OutsideModel | None, Schema]:
        unread = [*ignore, roles.label_time] if roles and roles.label_time else ignore
        schema = learn_schema(table, training, label, id_field, unread, **stated)
        if file is not None:
            return match_model(file, table, training, schema)
        needed = (roles.time, roles.amount, *roles.keys) if roles else ()
        optional = [field for field in schema.fields if field.name not in needed]
        unfit = unfit_columns(table, optional, training, outlier, latest_beginning)
        if unfit:
            schema = learn_schema(table, training, label, id_field, [*unread, *unfit], **stated)
        return None, msgspec.structs.replace(schema, dropped=schema.dropped | unfit)

    if roles is None:
        labelled = rows[judged[rows]]
        codes = None if id_field is None else id_codes(table, id_field, labelled)
        training, calibration = (labelled[part] for part in split_rows(outlier[labelled], codes, settings))
        training = np.sort(training)
        outside, schema = learn(training)
        examples, profiles = table_examples(table, schema, outlier), None
        unused = rows[~judged[rows]]
        doubts = Audit(table, schema, examples.rows, as_labelled, judged, None).doubts()
    else:
        all_times = event_times(table, roles.time)
        rows, times = _in_time_order(table, all_times, rows, roles, notes)
        label_field = label_times = delays = None
        if roles.label_time:
            frauds, label_times = outlier[rows], np.full(len(rows), np.nan)
            label_field, label_times[frauds] = read_label_times(
                table, roles.label_time, roles.time, rows[frauds], times[frauds]
            )
            delays = estimate_delays(times[frauds], label_times[frauds], float(times[-1]))
            notes += delay_notes(delays, label_times[frauds], times)
        entities = id_codes(table, roles.keys[0], rows) if roles.keys else None
        split = split_by_time(times, (judged & ~outlier)[rows], outlier[rows], roles, settings, delays, entities)
        training, notes = split.training, notes + split.notes
        calibration = split.calibration if id_field is None else apart(id_codes(table, id_field, rows, entity), split)
        # A column that begins among the calibration inliers makes every later event differ from most of them.
        latest_beginning = min(len(training) // 2, int(training.searchsorted(split.calibration[0])))
        outside, schema = learn(rows[training], latest_beginning, time=time, amount=roles.amount, keys=roles.keys)
        examples, shared_ids = table_examples(table, schema, outlier), ids_are_shared(table, id_field, entity)
        schema = with_entities(schema, roles, split, ignore, delays, examples.take(rows[training]), shared_ids)
        all_times = np.where(plausible(all_times), all_times, np.nan)
        doubts = Audit(table, schema, examples.rows, as_labelled, judged, all_times).doubts()
        examples = replace(examples.take(rows), label_times=label_times)
        schema = msgspec.structs.replace(schema, label_time=label_field, currency_column=_currencies(table, roles))
        schema = with_widest_spread(schema, examples, *times[split.calibration[[0, -1]]])
        enriched, profiles = enrich_history(schema, examples.rows, examples.outlier, label_times)
        examples = replace(examples, rows=enriched.rows, times=enriched.times, keys=enriched.keys).identified(schema)
        unused = np.setdiff1d(np.arange(len(rows)), np.concatenate([training, calibration]))
        del enriched

    schema = msgspec.structs.replace(schema, notes=(*schema.notes, *notes), doubts=doubts)
    history, later, held_out, rest = (examples.take(part) for part in (training, training[:0], calibration, unused))
    del examples
    fitted = fit_examples(settings, schema, history, later, held_out, progress, outside)
    learning = msgspec.structs.replace(fitted.learning, defaults_to_online=bool(roles and roles.entity))
    return replace(fitted, profiles=profiles, unused=rest if len(rest) else None, learning=learning)


def _currencies(table: Table, roles: Roles) -> str | None:
    """Every column is looked at, also one that is ignored. It only gives a warning, so every row may speak."""

    def columns() -> Iterator[tuple[str, set[str]]]:
        for name, cells in zip(table.names, table.columns, strict=True):
            if name != roles.amount and not cells.dtype.is_nested() and cells.n_unique() <= MOST_CURRENCIES:
                words = {cell.strip().lower() for cell in as_text(cells.unique())}
                yield name, words - MISSING

    return currency_column(roles.amount, columns())


def _in_time_order(
    table: Table, times: NDArray[np.float64], rows: NDArray[np.intp], roles: Roles, notes: list[str]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The rows that have a plausible time, and those times. Rows of one time keep the order of the file."""
    known = plausible(times[rows])
    if 2 * known.sum() <= len(rows):
        raise InputError(f"{table.source}: most rows have no time in column {quoted(roles.time)}.")
    if not known.all():
        notes.append(f"Left out: {counted((~known).sum(), 'row')} with no time, or one far from all the rest.")
    if roles.keys and roles.label_delay is None and roles.label_time is None:
        notes.append(
            "Without --label-delay, models learn as if each fraud were confirmed at once. If labels take days, say so."
        )
    rows = rows[known][np.lexsort((rows[known], times[rows[known]]))]
    return rows, times[rows]

"""History as its user means it: without the rows to --skip, and with the labels that updates bring."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from stream_icp.errors import InputError
from stream_icp.inputs.conditions import conditions
from stream_icp.inputs.files.columns import as_text, distinct, spellings
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import nearest_names, quoted
from stream_icp.plurals import counted

logger = logging.getLogger(__name__)


def without_skipped(table: Table, stated: Sequence[str]) -> Table:
    """The table without the rows that meet any of these conditions, and with a note on each."""
    skipped, notes = np.zeros(len(table), np.bool_), []
    for condition in conditions(stated):
        name = quoted(condition.name)
        if not table.has(condition.name):
            notes.append(
                f"History has no column {name}, so --skip applies only to events. "
                + nearest_names(table.names, condition.name)
            )
            continue
        at = table.find(condition.name, "for --skip")
        if table.columns[at].dtype.is_nested():
            raise InputError(f"{table.source}: Column {name} holds lists, so --skip cannot read it.")
        cells, codes = distinct(table.columns[at])
        meets = np.array(list(map(condition.holds, cells)), np.bool_)[codes]
        notes.append(f"--skip leaves out {counted(meets.sum(), 'row')} by {name}, and every event like them.")
        skipped |= meets
    if len(table) and skipped.all():
        raise InputError(f"{table.source}: --skip leaves out every row. It names what is not a payment.")
    return replace(table.take(np.flatnonzero(~skipped)) if skipped.any() else table, notes=(*table.notes, *notes))


def with_updated_labels(table: Table, labelling: Sequence[str], naming: Sequence[str]) -> Table:
    """Give each row the `labelling` columns of its last update, which has the same values in the `naming` columns.

    No other column is updated, since events are screened as they first come.
    """
    if (updates := table.updates) is None or not updates.has(labelling[0]):
        return table
    naming = [name for name in naming if table.has(name) and updates.has(name)]
    if not naming:
        logger.warning("%s: updates bring labels, which need --id or --time to find their rows.", table.source)
        return table
    if _names(table, naming[:1]).is_unique().all():  # then an update need not hold the whole row
        naming = naming[:1]
    own, theirs = _names(table, naming), _names(updates, naming).with_row_index("update")
    table, changed = replace(table, names=[*table.names], columns=[*table.columns], memo={}), 0
    for name in filter(updates.has, labelling):
        if not table.has(name):
            table.names.append(name)
            table.columns.append(pl.repeat(None, len(table), dtype=pl.String, eager=True))
        at, said = table.find(name, ""), updates.columns[updates.find(name, "")].cast(pl.String)
        last = theirs.filter(said.is_not_null()).unique(own.columns, keep="last")
        new = said.gather(own.join(last, on=own.columns, how="left", maintain_order="left")["update"])
        old = table.columns[at].cast(pl.String)
        table.columns[at] = new.zip_with(new.is_not_null(), old)
        changed = changed or int((as_text(table.columns[at]) != as_text(old)).sum())
    note = f"Updates change the label of {counted(changed, 'row')}. The other columns stay as they were inserted."
    return replace(table, notes=(*table.notes, note)) if changed else table


def _names(table: Table, columns: Sequence[str]) -> pl.DataFrame:
    cells = (table.columns[table.find(name, "")] for name in columns)
    return pl.DataFrame({str(at): spellings(each, unquoted=True) for at, each in enumerate(cells)})

"""Rows of history that repeat another. One that trains while its copy calibrates makes p-values too small."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.inputs.files.rounding import without_rounded
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import name_key
from stream_icp.models.arithmetic import Indices
from stream_icp.plurals import counted

_FEWEST_COPIED = 30
_MOST_COPIES = 10


def drop_repeats(
    table: Table,
    label: str,
    outlier: NDArray[np.bool_],
    rows: Indices,
    id_field: str | None = None,
    ignore: Sequence[str] = (),
    time: str | None = None,
    entity: str | None = None,
) -> tuple[Indices, list[str]]:
    """`rows` with one row for each event, which is an outlier's if any copy is, and notes on what was dropped.

    An id alone does not tell an event, since files often number their rows from 1. Copies also share their entity and
    time or, without one, all their values. Rows without ids are dropped only if chance cannot explain how they repeat.
    """
    columns = [at for at in range(len(table.names)) if at != table.find(label, "for --label")]
    if id_field is None:
        events = _codes(table, columns, rows)
        if not _were_copied(np.bincount(events)):
            return rows, []
        what = "repeating another in every column, far more often than chance allows"
    else:
        id_column, ignored = table.find(id_field, "for --id"), set(map(name_key, ignore))
        if table.columns[id_column].gather(rows).n_unique() == len(rows):
            return rows, []
        read = [at for at in columns if at == id_column or name_key(table.names[at]) not in ignored]
        when = [table.find(name, "for --time") for name in (time, table.clock) if name is not None]
        whose = [] if entity is None else [table.find(entity, "for --entity")]
        events = _codes(table, read if time is None else [id_column, *whose, *when], rows)
        events = np.where(id_codes(table, id_field, rows) < 0, len(rows) + np.arange(len(rows)), events)
        what = f"with the id and the {'values' if time is None else 'time'} of another"
    outliers_first = np.argsort(~outlier[rows], kind="stable")
    kept = np.sort(outliers_first[np.unique(events[outliers_first], return_index=True)[1]])
    dropped = len(rows) - len(kept)
    return rows[kept], [f"Left out: {counted(dropped, 'row')} {what}."] if dropped else []


def id_codes(table: Table, id_field: str, rows: Indices, within: str | None = None) -> Indices:
    """A number for each row that is the same for equal ids `within` a column's value, and -1 for a row without one."""
    column = table.find(id_field, "for --id")
    written = without_rounded(table, column).gather(rows)
    blank = (written.fill_null("") == "" if written.dtype == pl.String else written.is_null()).to_numpy()
    columns = [column] if within is None else [column, table.find(within, "for --entity")]
    return np.where(blank, -1, _codes(table, columns, rows))


def share_of_shared_ids(table: Table, id_field: str, within: str) -> float:
    """The share of rows whose id also stands beside another value of the column `within`."""
    if table.columns[table.find(id_field, "for --id")].n_unique() == len(table):
        return 0.0
    rows = np.arange(len(table))
    ids, pairs = id_codes(table, id_field, rows), id_codes(table, id_field, rows, within)
    named = ids >= 0
    owners = np.bincount(ids[named][np.unique(pairs[named], return_index=True)[1]], minlength=1)
    return int(np.count_nonzero(owners[ids[named]] > 1)) / len(table)


def _codes(table: Table, columns: list[int], rows: Indices) -> Indices:
    """Equal rows get one number, below the count of rows."""
    hashes = pl.DataFrame({str(at): table.columns[at].gather(rows) for at in columns}).hash_rows().to_numpy()
    return np.unique(hashes, return_inverse=True)[1]


def _were_copied(copies: Indices) -> bool:
    """Whether too many different rows occur exactly k times.

    Independent rows may well be equal. But if f(k) different rows occur k times, their expectations obey
    f(k)^2 <= f(k-1) f(k+1) (k+1)/k, whatever the distribution. A file that was exported twice has a spike at 2.
    """
    f = np.bincount(copies, minlength=_MOST_COPIES + 2).astype(np.float64)
    high = f + 3 * np.sqrt(f) + 3
    return any(f[k] >= _FEWEST_COPIED and f[k] ** 2 > 3 * high[k - 1] * high[k + 1] for k in range(2, _MOST_COPIES + 1))

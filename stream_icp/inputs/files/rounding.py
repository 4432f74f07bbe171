"""Codes that a spreadsheet has rounded, such as 9.27E+12. Many codes round alike, so such a cell names nothing."""

import polars as pl

from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import quoted
from stream_icp.inputs.values import SPREADSHEET_ROUNDING
from stream_icp.inputs.words import ROUNDED, is_rounded

MOST_ROUNDED = 0.05
"""The share of a column's filled cells that may be rounded. With more, too little is left of what the column says."""


def rounded_cells(series: pl.Series) -> pl.Series:
    """True for each cell that is rounded."""
    if series.dtype != pl.String:
        return pl.repeat(False, len(series), eager=True)
    candidates = series.filter(series.str.contains(ROUNDED)).unique()
    rounded = [cell for cell in candidates if is_rounded(cell)]
    return series.is_in(rounded).fill_null(False) if rounded else pl.repeat(False, len(series), eager=True)


def is_largely_rounded(series: pl.Series) -> bool:
    """Whether more than a few of the filled cells are rounded."""
    count = int(rounded_cells(series).sum())
    return count > 0 and count > MOST_ROUNDED * int((series != "").sum())


def without_rounded(table: Table, column: int) -> pl.Series:
    """A column of codes with null for each rounded cell. One that is largely rounded is an error."""
    series = table.columns[column]
    if not (rounded := rounded_cells(series)).any():
        return series
    if is_largely_rounded(series):
        share = f"{rounded.sum():,} of its {(series != '').sum():,} values are rounded"
        problem = f"{SPREADSHEET_ROUNDING}. {share}, and at most {MOST_ROUNDED:.0%} may be"
        raise table.error(int(rounded.arg_max() or 0), column, problem)
    return series.set(rounded, None)


def rounding_notes(table: Table, column: int) -> list[str]:
    """A note on the rounded cells of a column, if it has any."""
    if not (count := rounded_cells(table.columns[column]).sum()):
        return []
    return [
        f"In {count:,} of {len(table):,} rows, column {quoted(table.names[column])} holds a long number that a "
        "spreadsheet has rounded, which is read as a missing value."
    ]

"""What can be seen of one column, in its name and in the rows that may be looked at."""

from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.inputs.dates import number_as_time
from stream_icp.inputs.files.columns import (
    as_text,
    read_numbers,
    spellings,
)
from stream_icp.inputs.files.rounding import is_largely_rounded, rounded_cells
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import name_words
from stream_icp.inputs.schema import Field
from stream_icp.inputs.words import missing_in

_CODE_WORDS = {"id", "uuid", "guid", "code", "mcc", "zip", "zipcode", "postcode", "bin", "iban", "pan", "ref"}
_NUMBER_WORDS = {"number", "no", "nr", "num", "key"}
_SERIAL_WORDS = _NUMBER_WORDS | {"index", "seq", "reference", "row"}
_AMOUNT_WORDS = {"amount", "amt", "balance", "price", "cents", "total", "value", "cost", "bytes", "count", "fee"}
_DATE_WORDS = {"date", "day", "datetime", "timestamp", "at", "when"}
_TIME_WORDS = _DATE_WORDS | {"time", "ts", "epoch", "created", "updated"}

JUDGED = 20
"""With fewer values than this, being all different shows nothing."""


class ColumnSample:
    """One column, as seen in some of its rows."""

    def __init__(self, table: Table, column: int, rows: NDArray[np.intp]) -> None:
        self.table, self.column, self.rows = table, column, rows
        self.name = table.names[column]
        self.series = table.columns[column].gather(rows)
        self.words = name_words(self.name)
        self.last_word = self.words[-1] if self.words else ""
        self.is_code = self.last_word in _CODE_WORDS
        self.is_amount = not self.is_code and not _AMOUNT_WORDS.isdisjoint(self.words)
        self.is_numbered = self.last_word in _CODE_WORDS | _NUMBER_WORDS
        self.missing = missing_in(table.options.missing, self.name)
        self.notes: list[str] = []

    @cached_property
    def spellings(self) -> pl.Series:
        """Each row's canonical text, or null.

        A largely rounded column keeps its cells, so that it is refused as a feature and does not pass for empty.
        """
        series = self.series
        if not is_largely_rounded(self.table.columns[self.column]):
            series = series.set(rounded_cells(series), None)
        return spellings(series, unquoted=True).rename("word").replace("", None)

    @cached_property
    def variety(self) -> int:
        """How many different cells there are."""
        return self.series.n_unique()

    def numbers(self, field: Field) -> NDArray[np.float64]:
        """Each row's value as `field`, or NaN."""
        return read_numbers(self.table, self.column, field, self.table.options.missing, self.rows)

    def has_gaps(self, values: NDArray[np.float64]) -> bool:
        """Whether a column of one value still says something, by being filled in only some rows."""
        return 0 < len(values) <= 0.95 * len(self.rows)

    def is_time(self, values: NDArray[np.float64]) -> bool:
        if self.is_amount or _TIME_WORDS.isdisjoint(self.words):
            return False
        low, high = float(values.min()), float(values.max())
        if (high < 1e8 and _DATE_WORDS.isdisjoint(self.words)) or high > 5 * low:
            return False
        times = [number_as_time(value) for value in (low, high, *values[:100].tolist())]
        return all(time is not None and 6e8 < time < 4.2e9 for time in times)

    def is_epoch(self, values: NDArray[np.float64]) -> bool:
        low, high = float(values.min()), float(values.max())
        return low >= 19e6 and high < 5 * low and all(number_as_time(each) for each in (low, high, *values[:100]))

    def is_serial(self, values: NDArray[np.float64]) -> bool:
        """Whether whole numbers name their rows. Being all different is not enough: a wide measurement is, too."""
        if len(values) < JUDGED or (np.abs(values).min() < 2**53 and len(np.unique(values)) < 0.98 * len(values)):
            return False
        steps = np.diff(values)
        in_order = bool((steps > 0).all() or (steps < 0).all())
        dense = np.ptp(values) < 2 * len(self.table)
        named = self.is_code or self.last_word in _SERIAL_WORDS
        long = values.min() >= 1e14 and as_text(self.series).n_unique() >= 0.98 * len(values)
        return bool(long or (values.min() < 2**53 and (in_order or dense or named)))

    def values(self, field: Field) -> NDArray[np.float64]:
        values = self.numbers(field)
        return values[~np.isnan(values)]

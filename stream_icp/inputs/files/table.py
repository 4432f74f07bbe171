"""A whole file in memory, with its cells as they were written."""

import logging
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import polars as pl

from stream_icp.errors import InputError
from stream_icp.inputs.files.frames import Column, object_columns, open_parquet, pandas_columns, polars_columns
from stream_icp.inputs.files.layout import Header, detect_layout
from stream_icp.inputs.files.lines import Lines
from stream_icp.inputs.files.records import are_sums, document_records, is_total, json_records, table_records
from stream_icp.inputs.files.sources import Location, open_source
from stream_icp.inputs.messages.json_objects import parse_object
from stream_icp.inputs.names import find_name, nearest_names, quoted
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.rejection import Cause, Origin, Rejection, UnusableError

logger = logging.getLogger(__name__)

_BATCH = 20_000
_GAP = "\x1f"
_BARE_NAN = re.compile(rb'("(?:[^"\\]++|\\.)*+")|NaN')


@dataclass(slots=True)
class Table:
    """Named columns of one length. A delimited file's columns are text; others keep simple types."""

    source: str
    names: list[str]
    columns: list[pl.Series]
    options: ReadOptions
    lines: Sequence[int] | None = None
    """The line on which each row starts, in a text file."""
    delimiter: str | None = None
    memo: dict[Any, Any] = field(default_factory=dict)
    """What has been worked out about the whole file's way of writing."""

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def has(self, name: str) -> bool:
        """Whether a column has this name, apart from case and spaces."""
        return find_name(self.names, name, self.source) is not None

    def find(self, name: str, purpose: str) -> int:
        """The place of a column that must be there."""
        if (at := find_name(self.names, name, self.source)) is None:
            raise InputError(f"{self.source} has no column {quoted(name)} {purpose}. {nearest_names(self.names, name)}")
        return at

    def error(self, row: int, column: int, problem: str) -> InputError:
        """An error about one cell; `problem` completes a sentence about it."""
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        cell = self.columns[column][row]
        value = "the empty cell" if cell in (None, "") else quoted(str(cell))
        return InputError(f"{self.source}, {place}: {value} in column {quoted(self.names[column])} {problem}.")


def read_table(location: Location, options: ReadOptions = AUTOMATIC) -> Table:
    """Read CSV, JSON Lines or Parquet, gzipped or not. A row that cannot be read is an error."""
    with open_source(location) as source:
        if source.is_parquet:
            with open_parquet(source) as scan:
                return _table(source.name, polars_columns(scan.collect()), options)
        lines = Lines(source, options.encoding)
        layout = detect_layout(lines, options)
        numbers = array("q")
        if layout == "empty":
            raise InputError(f"{source.name} is empty.")
        if isinstance(layout, Header):
            columns = _delimited(lines, layout, numbers)
            return _table(source.name, columns, options, numbers, layout.delimiter)
        records = json_records(lines) if layout == "json-lines" else document_records(lines)
        columns = object_columns(_objects(records, source.name, numbers), options.decimal or ".")
        return _table(source.name, columns, options, numbers)


def table_from_frame(frame: Any, options: ReadOptions = AUTOMATIC) -> Table:
    """A table from a pandas or polars data frame."""
    columns = polars_columns(frame) if isinstance(frame, pl.DataFrame) else pandas_columns(frame)
    return Table("The data frame", [name.strip() for name, _ in columns], [series for _, series in columns], options)


def _table(
    source: str,
    columns: list[Column],
    options: ReadOptions,
    lines: Sequence[int] | None = None,
    delimiter: str | None = None,
) -> Table:
    if not columns or not len(columns[0][1]):
        raise InputError(f"{source} has no rows of data.")
    return Table(source, [name.strip() for name, _ in columns], [s for _, s in columns], options, lines, delimiter)


def _delimited(lines: Lines, header: Header, numbers: "array[int]") -> list[Column]:
    width, records, frames = len(header.cells), table_records(lines, header), []
    while True:
        rows = []
        for number, _, cells in islice(records, _BATCH):
            if isinstance(cells, Rejection):
                raise InputError(f"{lines.source.name}, line {number}: {cells.detail}")
            row = _GAP.join(cells)
            rows.append(row if row.count(_GAP) < width else _GAP.join(cell.replace(_GAP, " ") for cell in cells))
            numbers.append(number)
        if not rows:
            break
        frames.append(pl.Series(rows).str.splitn(_GAP, width).struct.unnest().select(pl.all().str.strip_chars()))
    if not frames:
        return []
    frame = pl.concat(frames, rechunk=False)
    first = frame.to_series(0)
    if is_total(first[-1]) and (first == first[-1]).sum() == 1 and are_sums(frame.row(-1)[1:]):
        logger.warning("%s, line %d: This row of totals is left out.", lines.source.name, numbers.pop())
        frame = frame.head(-1)
    columns = zip(header.names, frame.get_columns(), strict=True)
    return [(name, series) for name, series in columns if name or (series != "").any()]


def _objects(
    records: Iterator[tuple[bytes | None, Origin]], name: str, numbers: "array[int]"
) -> Iterator[list[dict[str, Any]]]:
    while True:
        batch = []
        for value, origin in islice(records, _BATCH):
            try:
                if origin.rejection:
                    raise UnusableError(*origin.rejection)
                batch.append(_object(value))
            except UnusableError as error:
                raise InputError(f"{name}, line {origin.line}: {error}") from None
            numbers.append(origin.line)
        if not batch:
            return
        yield batch


def _object(value: bytes | None) -> dict[str, Any]:
    try:
        return parse_object(value)
    except UnusableError as error:
        if value is None or error.rejection.cause != Cause.INVALID_JSON:
            raise
        # Python's json module writes a missing number as a bare NaN.
        return parse_object(_BARE_NAN.sub(lambda found: found[1] or b"null", value))

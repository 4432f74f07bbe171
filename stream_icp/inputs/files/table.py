"""A whole file in memory, with its cells as they were written."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.inputs.files.frames import Column
from stream_icp.inputs.names import find_name, name_key, nearest_names, quoted
from stream_icp.inputs.options import ReadOptions


@dataclass(slots=True)
class Table:
    """Named columns of one length. A delimited file's columns are text; others keep simple types."""

    source: str
    names: list[str]
    columns: list[pl.Series]
    options: ReadOptions
    lines: Sequence[int] | None = None
    """Where each row starts in its file, counted in `unit`."""
    delimiter: str | None = None
    memo: dict[Any, Any] = field(default_factory=dict)
    """What has been worked out about the whole file's way of writing."""
    unit: str = "row"
    parts: Sequence[tuple[int, str]] = ()
    """For each file of an export, how many rows end with it, and its name."""
    envelope: frozenset[str] = frozenset()
    """The columns that belong to the events' envelopes. They may be the label or the id, but are not features."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Columns by the keys of their names within the envelope, such as `after.amount`."""
    as_sent: "Table | None" = None
    """The same rows, not unwrapped."""
    debezium: bool = False
    clock: str | None = None
    """With --time given twice: the column of the time of day."""
    updates: "Table | None" = None
    """Of a change-data-capture log: the named columns of each update, in order."""
    notes: tuple[str, ...] = ()
    """What a user should know of how the rows were chosen."""

    @classmethod
    def of(
        cls,
        source: str,
        columns: list[Column],
        options: ReadOptions,
        lines: Sequence[int] | None = None,
        delimiter: str | None = None,
        unit: str = "row",
    ) -> Self:
        """A table of some named columns."""
        names = [name.strip() for name, _ in columns]
        return cls(source, names, [series for _, series in columns], options, lines, delimiter, unit=unit)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def has(self, name: str) -> bool:
        """Whether a column has this name, under any convention."""
        return self._place(name) is not None

    def find(self, name: str, purpose: str) -> int:
        """The place of a column that must be there."""
        if (at := self._place(name)) is None:
            inside = next((each for each in self.names if name_key(each).endswith(f".{name_key(name)}")), None)
            advice = (
                f" If the events are wrapped, give --event-path {quoted(inside[: -len(name) - 1])}." if inside else ""
            )
            raise InputError(
                f"{self.source} has no column {quoted(name)} {purpose}. {nearest_names(self.names, name)}{advice}"
            )
        return at

    def error(self, row: int, column: int, problem: str) -> InputError:
        """An error about one cell; `problem` completes a sentence about it."""
        cell = self.columns[column][row]
        value = "the empty cell" if cell in (None, "") else quoted(str(cell))
        return InputError(f"{self.place(row)}: {value} in column {quoted(self.names[column])} {problem}.")

    def place(self, row: int) -> str:
        """Where a user finds a row."""
        source = next((name for end, name in self.parts if row < end), self.source)
        return f"{source}, {self.unit} {row + 1 if self.lines is None else self.lines[row]}"

    def take(self, rows: NDArray[np.intp]) -> Self:
        """The rows at some positions, in rising order. Each keeps its place."""
        return replace(
            self,
            columns=[column.gather(rows) for column in self.columns],
            lines=(rows + 1 if self.lines is None else np.asarray(self.lines)[rows]).tolist(),
            memo={},
            parts=[(int(rows.searchsorted(end)), name) for end, name in self.parts],
            as_sent=None if self.as_sent is None else self.as_sent.take(rows),
        )

    def _place(self, name: str) -> int | None:
        return find_name(self.names, self.aliases.get(name_key(name), name), self.source)

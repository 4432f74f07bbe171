"""Encoded rows together with the same rows as they were given, for the members that read those."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Self

import numpy as np
import polars as pl

from stream_icp.models.arithmetic import Floats


@dataclass(frozen=True, eq=False)
class WithRaw:
    """It is cut and joined like the matrix alone."""

    encoded: Floats
    raw: Any
    """An outside model's inputs, or the array, pandas frame or polars frame of a user of the library."""

    def __len__(self) -> int:
        return len(self.encoded)

    def __getitem__(self, chosen: Any) -> Self:
        positions = np.arange(len(self))[chosen]
        return type(self)(self.encoded[positions], take(self.raw, positions))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.encoded.shape


Matrix = Floats | WithRaw


def encoded(rows: Matrix) -> Floats:
    return rows.encoded if isinstance(rows, WithRaw) else rows


def take(table: Any, positions: Any) -> Any:
    """Some rows of an array or a frame."""
    return table.iloc[positions].reset_index(drop=True) if hasattr(table, "iloc") else table[positions]


def stack(first: Matrix, second: Matrix) -> Matrix:
    matrix = np.vstack([encoded(first), encoded(second)])
    if not isinstance(first, WithRaw) or not isinstance(second, WithRaw):
        return matrix
    if isinstance(first.raw, np.ndarray):
        return WithRaw(matrix, np.vstack([first.raw, second.raw]))
    if isinstance(first.raw, pl.DataFrame):
        return WithRaw(matrix, pl.concat([first.raw, second.raw]))
    return WithRaw(matrix, import_module("pandas").concat([first.raw, second.raw], ignore_index=True))

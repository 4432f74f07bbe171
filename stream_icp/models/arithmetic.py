"""Matrix products whose result does not depend on the batch.

BLAS picks its kernel, and so its order of summation, by the shape of the batch and by the processor. That moves the
last bits of a product, which is enough to break a tie with a calibration score. Here both factors are first rounded to
about single precision, so that every partial sum fits a double exactly and all orders give the same result.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

_CELLS_PER_CHUNK = 1 << 16


def round_rows(rows: Floats) -> Floats:
    """Round each row to a grid of its own, coarse enough that the dot product of two rounded rows is exact."""
    bits = (53 - rows.shape[1].bit_length()) // 2
    rounded: Floats = np.abs(rows)
    exponent = np.frexp(rounded.max(axis=1, keepdims=True))[1]
    large = np.ldexp(1.5, np.maximum(exponent, -200) + 52 - bits)  # its last bit is one step of the grid
    np.add(rows, large, out=rounded)
    rounded -= large
    return rounded


def row_sums(rows: Floats) -> Floats:
    """The same bits for any layout in memory, by which numpy otherwise picks its order of summation."""
    sums: Floats = np.ascontiguousarray(rows).sum(axis=1)
    return sums


class Product:
    """`rows @ weights`."""

    def __init__(self, weights: Floats) -> None:
        self._weights = round_rows(np.asarray(weights, dtype=np.float64).T).T

    def __call__(self, rows: Floats) -> Floats:
        return round_rows(rows) @ self._weights


class SquaredDistances:
    """Squared Euclidean distances from each row to each of a fixed set of points."""

    def __init__(self, points: Floats) -> None:
        points = round_rows(np.asarray(points, dtype=np.float64))
        self._doubled = -2 * points.T
        self._norms = np.square(points).sum(axis=1)

    def __call__(self, rows: Floats) -> Floats:
        rows = round_rows(rows)
        distances: Floats = rows @ self._doubled
        distances += self._norms
        distances += np.square(rows).sum(axis=1, keepdims=True)
        return np.maximum(distances, 0.0, out=distances)

    def least(self, rows: Floats) -> Floats:
        """The smallest of each row's distances. They are laid out in columns, which numpy reduces faster."""
        columns = round_rows(rows).T
        distances = self._doubled.T @ columns
        distances += self._norms[:, None]
        least: Floats = distances.min(axis=0) + np.einsum("ij,ij->j", columns, columns)
        return np.maximum(least, 0.0)


def in_chunks(score: Callable[[Floats], Floats], width: int) -> Callable[[Floats], Floats]:
    """Bound the memory of a `score` that makes `width` numbers for each row, and keep them in the processor's cache."""
    size = max(32, _CELLS_PER_CHUNK // max(width, 1))

    def chunked(rows: Floats) -> Floats:
        if len(rows) <= size:
            return score(rows)
        return np.concatenate([score(rows[start : start + size]) for start in range(0, len(rows), size)])

    return chunked

"""From the arrays, data frames and dictionaries that a Python user has to the matrix that models see."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from sklearn.utils.validation import check_array

from stream_icp.conformal.arrays import Mask
from stream_icp.errors import InputError
from stream_icp.features.encoder import Encoder
from stream_icp.inputs.files.history import learn_schema, table_from_frame, to_rows
from stream_icp.inputs.schema import Schema
from stream_icp.models.arithmetic import Floats, Indices


class Features:
    """Numbers are used as they are. A data frame that also has other columns is encoded as `stream-icp fit` would."""

    def __init__(self, table: Any, training: Indices) -> None:
        """Only the `training` rows are looked at."""
        self._keys = list(table.columns) if _is_frame(table) else None
        self.width: int = len(self._keys) if self._keys is not None else _matrix(table).shape[1]
        named = self._keys is not None and all(isinstance(key, str) for key in self._keys)
        self.names = self.encoded_names = tuple(self._keys) if self._keys and named else None
        if self.names and len(set(self.names)) < self.width:
            raise InputError("Two columns of X have the same name.")
        self._encoding: tuple[Schema, Encoder] | None = None
        if self._keys and not _is_numeric(table):
            read = table_from_frame(table)
            schema = learn_schema(read, training, None)
            encoder = Encoder.fit(schema, to_rows(read, schema).take(training))
            self._encoding, self.encoded_names = (schema, encoder), tuple(encoder.feature_names)

    def transform(self, table: Any) -> Floats:
        """Named columns are found by name, in any order; others are ignored."""
        if self._encoding:
            if not _is_frame(table):
                raise InputError("The detector was fitted on a data frame with text, so X must be a data frame too.")
            schema, encoder = self._encoding
            return encoder.transform(to_rows(table_from_frame(table), schema))
        if self.names and _is_frame(table):
            _require(self.names, list(table.columns), "X has no column")
            table = table[list(self.names)]
        rows = _matrix(table)
        if rows.shape[1] != self.width:
            raise InputError(
                f"X has {rows.shape[1]} features, but IntegrativeDetector is expecting {self.width} features as input."
            )
        return rows

    def transform_one(self, event: Mapping[Any, Any]) -> Floats:
        """The order of the keys never matters. Columns without names are 0, 1, 2... or x0, x1, x2..."""
        if not isinstance(event, Mapping):
            raise InputError(f"An event must be a dictionary of features, not {type(event).__name__}.")
        if self._encoding:
            fields = self._encoding[0].fields
            return self.transform(pl.DataFrame({field.name: [event.get(field.name)] for field in fields}))
        keys = self._keys
        if keys is None:
            pattern = "x{}" if "x0" in event else "{}" if "0" in event else None
            keys = [pattern.format(index) if pattern else index for index in range(self.width)]
        _require(keys, event, "The event has no feature")
        return self.transform([[event[key] for key in keys]])


def row_count(table: Any) -> int:
    return len(table if _is_frame(table) else _matrix(table))


def outlier_mask(y: Any, size: int) -> Mask:
    if y is None:
        return np.zeros(size, dtype=bool)
    labels = np.asarray(y)
    if labels.shape not in ((size,), (size, 1)):
        raise InputError(f"y must hold one label for each of the {size} rows of X, but has shape {labels.shape}.")
    try:
        outlier, inlier = labels.ravel() == 1, labels.ravel() == 0
    except TypeError:  # pandas' missing value refuses to be compared.
        outlier = inlier = np.zeros(size, dtype=bool)
    if not (outlier | inlier).all():
        raise InputError("y must be 1 for an outlier and 0 for an inlier, with no other value and none missing.")
    return np.asarray(outlier, dtype=bool)


def _require(wanted: Any, present: Any, problem: str) -> None:
    if absent := [key for key in wanted if key not in present]:
        listed = ", ".join(map(repr, absent[:5])) + ", ..." * (len(absent) > 5)
        raise InputError(f"{problem} {listed}, which the detector was fitted on.")


def _is_frame(table: Any) -> bool:
    return isinstance(table, pl.DataFrame) or (hasattr(table, "columns") and hasattr(table, "iloc"))


def _is_numeric(frame: Any) -> bool:
    if isinstance(frame, pl.DataFrame):
        return all(kind.is_numeric() or kind == pl.Boolean for kind in frame.dtypes)
    return all(kind.kind in "biuf" for kind in frame.dtypes)


def _matrix(table: Any) -> Floats:
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # The check sums the values, which may be huge.
            rows: Floats = check_array(table, dtype=np.float64, ensure_min_samples=0, input_name="X")
    except (TypeError, ValueError) as error:
        cause = " ".join(str(error).partition("\n")[0].split()).rstrip(".:")
        raise InputError(f"X must be a table of finite numbers, or a data frame with text columns: {cause}.") from None
    return rows

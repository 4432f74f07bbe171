"""From the arrays, data frames and dictionaries that a Python user has to rows."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_array

from stream_icp.conformal.arrays import Mask
from stream_icp.errors import InputError
from stream_icp.features.encoder import Encoder, Quantity
from stream_icp.features.entities import enrich
from stream_icp.inputs.files.history import learn_schema, table_from_frame, to_rows
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema
from stream_icp.models.arithmetic import Floats, Indices
from stream_icp.models.with_raw import take


class Features:
    """Numbers are used as they are. A data frame that also has other columns is read as `stream-icp fit` would."""

    released_encoder: Encoder
    """Only in a pickle of the first release."""

    def __init__(self, schema: Schema, keys: list[Any] | None, numeric: bool, template: Any = None) -> None:
        self.schema = schema
        self._keys = keys
        self._numeric = numeric
        self._template = template
        """The user's table without its rows."""
        self._takes_gaps = True
        self.width = len(schema.fields if keys is None else keys)
        self.names = tuple(keys) if keys and all(isinstance(key, str) for key in keys) else None

    @classmethod
    def learn(cls, table: Any, training: Indices) -> Self:
        """Only the `training` rows are looked at."""
        if not is_frame(table):
            return cls(_numbers(_unnamed(_matrix(table).shape[1])), None, numeric=True)
        keys, template = list(table.columns), take(table, training[:0])
        if all(isinstance(key, str) for key in keys) and len(set(keys)) < len(keys):
            raise InputError("Two columns of X have the same name.")
        if not _is_numeric(table):
            return cls(learn_schema(table_from_frame(table), training, None), keys, False, template)
        booleans = [str(key) for key, kind in zip(keys, table.dtypes, strict=True) if "bool" in str(kind).lower()]
        return cls(_numbers(list(map(str, keys)), booleans), keys, True, template)

    @classmethod
    def stored(cls, schema: Schema) -> Self:
        """A store does not know the order of the user's columns, so only an array's can go by position."""
        names = [field.name for field in schema.fields]
        return (
            cls(schema, None, True)
            if schema.fields == _numbers(_unnamed(len(names))).fields
            else cls(schema, names, False)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_encoding" in state:  # The first release wrote it, and learnt no values for the gaps of plain numbers.
            encoding = state["_encoding"]
            schema = encoding[0] if encoding else _numbers(_unnamed(state["width"]))
            state = vars(Features(schema, state["_keys"], not encoding)) | {"_takes_gaps": False}
            as_they_are = Encoder(tuple(Quantity(field.name, ("value",), (0.0,)) for field in schema.fields), ())
            state["released_encoder"] = encoding[1] if encoding else as_they_are
        vars(self).update(state)

    def rows(self, table: Any) -> Rows:
        """Named columns are found by name, in any order; others are ignored."""
        if not self._numeric:
            if not is_frame(table):
                raise InputError("The detector finds its columns by name, so X must be a data frame.")
            rows = to_rows(table_from_frame(table, ignore=list(map(str, table.columns))), self.schema)
            return enrich(self.schema, rows, None, None).rows if self.schema.entities else rows
        numbers = _matrix(self._named(table), self._takes_gaps)
        if numbers.shape[1] != self.width:
            raise InputError(
                f"X has {numbers.shape[1]} features, but IntegrativeDetector is expecting {self.width} features "
                "as input."
            )
        return Rows(numbers, np.empty((len(numbers), 0), dtype=object))

    def given(self, table: Any) -> Any:
        """The table for a user's own model: of the kind that `fit` was given, with the same columns in their order."""
        if self._template is None:
            return _matrix(table)
        if isinstance(table, type(self._template)):
            return self._named(table)
        table = self._named(table)
        columns = [table[key].to_list() for key in table.columns] if is_frame(table) else _matrix(table).T.tolist()
        return _like(self._template, columns)

    def one(self, event: Mapping[Any, Any], given: bool) -> tuple[Rows, Any]:
        """One event, and if asked its table. Columns without names are 0, 1, 2... or x0, x1, x2..."""
        if not isinstance(event, Mapping):
            raise InputError(f"An event must be a dictionary of features, not {type(event).__name__}.")
        keys = self._keys
        if keys is None:
            pattern = "x{}" if "x0" in event else "{}" if "0" in event else None
            keys = [pattern.format(index) if pattern else index for index in range(self.width)]
        if self._numeric:
            _require(keys, event, "The event has no feature")
            rows = self.rows([[event[key] for key in keys]])
        else:
            rows = self.rows(pl.DataFrame({field.name: [event.get(field.name)] for field in self.schema.fields}))
        if given and self._template is not None:
            return rows, _like(self._template, [[event.get(key)] for key in keys])
        return rows, rows.numbers if given else None

    def _named(self, table: Any) -> Any:
        if not (self.names and is_frame(table)):
            return table
        _require(self.names, list(table.columns), "X has no column")
        return table[list(self.names)]


def _unnamed(width: int) -> list[str]:
    return [f"x{index}" for index in range(width)]


def _numbers(names: list[str], booleans: Sequence[str] = ()) -> Schema:
    return Schema(tuple(Field(name, "boolean" if name in booleans else "number") for name in names))


def _like(template: Any, columns: list[list[Any]]) -> Any:
    """A frame of the template's library. Only categories and text keep their type, so that no number is cut."""
    data = dict(zip(template.columns, columns, strict=True))
    if isinstance(template, pl.DataFrame):
        return pl.DataFrame(
            data, {key: pl.Float64 if kind.is_numeric() else kind for key, kind in template.schema.items()}
        )
    kinds = {
        key: float if kind.kind in "iuf" else "category" if kind == "category" else kind
        for key, kind in template.dtypes.items()
        if kind.kind != "b"
    }
    frame = type(template)(data).astype(kinds)
    for key in template.select_dtypes("category"):
        known = template[key].cat
        frame[key] = frame[key].cat.set_categories(known.categories, ordered=known.ordered)
    return frame


def row_count(table: Any) -> int:
    return len(table if is_frame(table) else _matrix(table))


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


def is_frame(table: Any) -> bool:
    return isinstance(table, pl.DataFrame) or (hasattr(table, "columns") and hasattr(table, "iloc"))


def _is_numeric(frame: Any) -> bool:
    if isinstance(frame, pl.DataFrame):
        return all(kind.is_numeric() or kind == pl.Boolean for kind in frame.dtypes)
    return all(kind.kind in "biuf" for kind in frame.dtypes)


def _matrix(table: Any, gaps: bool = True) -> Floats:
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # The check sums the values, which may be huge.
            rows: Floats = check_array(
                table,
                dtype=np.float64,
                ensure_min_samples=0,
                ensure_all_finite="allow-nan" if gaps else True,
                input_name="X",
            )
    except (TypeError, ValueError) as error:
        cause = " ".join(str(error).partition("\n")[0].split()).rstrip(".:")
        raise InputError(f"X must be a table of finite numbers, or a data frame with text columns: {cause}.") from None
    return rows

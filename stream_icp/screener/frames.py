"""From frames and dictionaries to the messages that a worker would read, and from results back to frames."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import msgspec
import numpy as np
import polars as pl

from stream_icp.errors import InputError
from stream_icp.estimators.tables import is_frame
from stream_icp.inputs.files.frames import pandas_columns, parquet_messages
from stream_icp.inputs.names import quoted


def require_frame(frame: Any) -> None:
    if not is_frame(frame):
        advice = " For one event, use `screen_one`." if isinstance(frame, Mapping) else ""
        raise InputError(f"A pandas or polars data frame is needed, not a {type(frame).__name__}.{advice}")


def as_polars(frame: Any) -> pl.DataFrame:
    require_frame(frame)
    if isinstance(frame, pl.DataFrame):
        return frame
    if len(frame) and not len(frame.columns):
        raise InputError("The data frame has no columns.")
    try:
        columns = dict(pandas_columns(frame))
    except UnicodeEncodeError as error:
        texts = ("".join(map(str, row)) for row in frame.itertuples(index=False))
        position = next(at for at, text in enumerate(texts) if error.object in text)
        raise InputError(f"{row_name(frame, position, None)} holds text that is not valid Unicode.") from None
    if len(columns) < len(frame.columns):
        raise InputError("Two columns of the data frame have the same name.")
    return pl.DataFrame(columns)


def frame_messages(frame: pl.DataFrame) -> list[bytes | None]:
    """Each row as `run` reads it from a Parquet file."""
    return [message for message, _ in parquet_messages(frame.lazy(), nested=True)]


def event_message(event: Any) -> bytes:
    if not isinstance(event, Mapping):
        raise InputError(f"An event must be a dictionary, not a {type(event).__name__}.")
    try:
        return msgspec.json.encode(_plain(event), enc_hook=str)
    except (UnicodeError, RecursionError) as error:
        raise InputError(f"The event cannot be written as JSON ({type(error).__name__}).") from None


def _plain(value: Any) -> Any:
    """A value of numpy or pandas as that of Python, and their kinds of missing value as `None`."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    elif isinstance(value, np.floating):
        value = float(str(value))  # through text, a 32-bit 0.1 stays 0.1
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isinf(value):  # JSON would make it null, and so a missing value
        return str(value)
    if isinstance(value, timedelta):
        return value.total_seconds()
    return value.isoformat() if isinstance(value, datetime) else value


def row_name(frame: Any, position: int, id_field: str | None) -> str:
    """Where a row is, by all the names that its user may know it by."""
    names = ["counting from 0"]
    if not isinstance(frame, pl.DataFrame) and str(label := frame.index[position]) != str(position):
        names.append(f"index {quoted(str(label))}")
    if id_field is not None and id_field in frame.columns:
        names.append(f"id {quoted(str(frame[id_field].to_list()[position]))}")
    return f"Row {position} of the data frame ({', '.join(names)})"


def like(frame: Any, columns: Mapping[str, Sequence[Any] | np.ndarray[Any, Any]]) -> Any:
    """The columns as a frame of the same library, with the index of a pandas frame."""
    if not isinstance(frame, pl.DataFrame):
        return type(frame)(dict(columns), index=frame.index)
    # The values of reasons are numbers, text or booleans, which no one type of polars holds.
    kinds = {"reasons": pl.Object}
    return pl.DataFrame(
        [pl.Series(name, each, kinds.get(name), strict=False, nan_to_null=True) for name, each in columns.items()]
    )

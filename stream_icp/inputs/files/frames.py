"""Typed columns, from Parquet, data frames and JSON, reduced to integers, floats, booleans, text and lists."""

import io
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, time, timedelta
from typing import Any

import msgspec
import numpy as np
import polars as pl

from stream_icp.errors import InputError
from stream_icp.inputs.files.limits import Limits
from stream_icp.inputs.files.sources import Source
from stream_icp.inputs.files.unwrapping import AS_SENT
from stream_icp.inputs.names import name_key
from stream_icp.inputs.rejection import Origin

Column = tuple[str, pl.Series]

_PARQUET_ROWS = 10_000
_WEIGHED_ROWS = 100


@contextmanager
def open_parquet(source: Source) -> Iterator[pl.LazyFrame]:
    """Scan a Parquet file; one that is gzipped or piped is read into memory first."""
    try:
        if source.path is not None:
            with source.path.open("rb") as file:
                if file.read(4) == b"PAR1":
                    yield pl.scan_parquet(source.path.resolve(), glob=False, hive_partitioning=False)
                    return
        yield pl.scan_parquet(io.BytesIO(source.whole()))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{source.name} is a damaged Parquet file ({str(error).splitlines()[0]}).") from None


def weigh_parquet(scan: pl.LazyFrame, limits: Limits) -> None:
    """Count a Parquet file towards `limits`, by its number of rows and the size of the first."""
    rows, schema = scan.select(pl.len()).collect().item(), scan.collect_schema()
    limits.take_table(rows=rows, cells=rows * len(dotted_names(schema)))
    if rows and (varying := [at for at, kind in enumerate(schema.dtypes()) if not kind.is_numeric()]):
        sample = scan.select(pl.nth(varying)).head(_WEIGHED_ROWS).collect()
        size = sum(series.estimated_size() for _, series in polars_columns(sample))
        limits.take(rows * size / len(sample))


def dotted_names(schema: Mapping[str, Any], prefix: str = "") -> list[str]:
    """The names that `polars_columns` gives a frame of this schema."""
    names = []
    for name, kind in schema.items():
        names += dotted_names(kind.to_schema(), f"{prefix}{name}.") if isinstance(kind, pl.Struct) else [prefix + name]
    return names


def parquet_messages(scan: pl.LazyFrame, *, nested: bool) -> Iterator[tuple[bytes | None, Origin]]:
    """Each row as JSON. The fields of structs have dotted names, or with `nested` make objects."""
    encode = msgspec.json.Encoder(enc_hook=str, decimal_format="number").encode
    for start in range(0, scan.select(pl.len()).collect().item(), _PARQUET_ROWS):
        for number, row in enumerate(_dicts(scan.slice(start, _PARQUET_ROWS).collect(), nested), start + 1):
            value = encode(row)
            yield value, Origin(number, value)


def _dicts(frame: pl.DataFrame, nested: bool) -> list[dict[str, Any]]:
    columns: dict[str, list[Any]] = {}
    for name, series in ((each.name, each) for each in frame) if nested else polars_columns(frame):
        if series.dtype == pl.Struct:
            inner = _dicts(series.struct.unnest(), nested)
            columns[name] = [None if null else each for each, null in zip(inner, series.is_null(), strict=False)]
            continue
        series = _plain(series) if nested else series
        columns[name] = values = series.to_list()
        if series.dtype.is_float() and series.is_infinite().any():  # JSON would make them null
            columns[name] = [str(value) if value is not None and math.isinf(value) else value for value in values]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def polars_columns(frame: pl.DataFrame, prefix: str = "") -> list[Column]:
    """The columns of a polars frame, with the fields of structs under dotted names."""
    columns = []
    for series in frame.get_columns():
        if series.dtype == pl.Struct:
            columns += polars_columns(series.struct.unnest(), f"{prefix}{series.name}.")
        else:
            columns.append((prefix + series.name, _plain(series)))
    return columns


def pandas_columns(frame: Any) -> list[Column]:
    """The columns of a pandas frame, read without pyarrow."""
    columns = []
    for name, series in frame.items():
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
            columns.append((str(name), _plain(pl.Series(series.to_numpy()))))
        else:
            values = [None if absent else value for value, absent in zip(series.tolist(), series.isna(), strict=True)]
            columns.append((str(name), _from_values(values, ".")))
    return columns


def object_columns(batches: Iterable[list[dict[str, Any]]], mark: str, limits: Limits) -> list[Column]:
    """The columns of batches of JSON objects. Where numbers and text mix, numbers are written with `mark`."""
    seen: set[str] = set()
    parents: set[str] = set()

    def check(parent: str, names: Iterable[str]) -> None:
        """The fields of an object take its place. A message as it was sent repeats its event, so it counts apart."""
        parents.add(parent.removesuffix("."))
        seen.update(parent + name for name in names)
        seen.difference_update(parents)
        as_sent = parent.startswith(AS_SENT)
        alike = (name for name in seen if name.startswith(AS_SENT) == as_sent)
        limits.check_columns((name.removeprefix(f"{AS_SENT}.") for name in alike), more_may_follow=True)

    def columns(batch: list[dict[str, Any]]) -> list[Column]:
        leaves = _leaves(batch, "", check) or {"": [None] * len(batch)}
        made = [(name, _from_values(values, mark)) for name, values in leaves.items()]
        text = sum(series.estimated_size() for _, series in made if series.dtype == pl.String)
        limits.take_table(rows=len(batch), cells=len(batch) * len(seen), text=text)
        return made

    return [(name, series) for name, series in stacked(map(columns, batches), mark) if name or series.dtype != pl.Null]


def stacked(batches: Iterable[list[Column]], mark: str | None) -> list[Column]:
    """Batches of columns end to end, matched by name. A column that a batch lacks has gaps there."""
    parts: dict[str, list[pl.Series]] = {}
    height, mark = 0, mark or "."
    for batch in filter(None, batches):
        given, gap = dict(batch), pl.repeat(None, len(batch[0][1]), eager=True)
        for name in given:
            if name not in parts:
                parts[name] = [pl.repeat(None, height, eager=True)]
        for name, pieces in parts.items():
            pieces.append(given.get(name, gap))
        height += len(gap)
    columns: list[Column] = []
    places: dict[str, int] = {}
    for name, pieces in parts.items():
        series = pl.concat(_alike(pieces, mark))
        at = places.setdefault(name_key(name), len(columns))
        if at < len(columns) and not (columns[at][1].is_not_null() & series.is_not_null()).any():
            earlier, later = _alike([columns[at][1], series], mark)
            columns[at] = (columns[at][0], earlier.zip_with(earlier.is_not_null(), later))
        else:
            columns.append((name, series))
    return columns


def _leaves(
    objects: list[dict[str, Any]], prefix: str, check: Callable[[str, Iterable[str]], None]
) -> dict[str, Sequence[Any]]:
    """The values under each dotted name. `check` hears of the names before each gets a place in every row."""
    names = tuple(objects[0])
    columns: Mapping[str, Sequence[Any]]
    if all(tuple(item) == names for item in objects):
        check(prefix, names)
        columns = dict(zip(names, zip(*(item.values() for item in objects), strict=True), strict=True))
    else:
        check(prefix, {name for item in objects for name in item})
        columns = gapped = defaultdict[str, list[Any]](lambda: [None] * len(objects))
        for at, item in enumerate(objects):
            for name, value in item.items():
                gapped[name][at] = value
    leaves: dict[str, Sequence[Any]] = {}
    for name, values in columns.items():
        found: dict[str, Sequence[Any]] = {prefix + name: values}
        if dict in set(map(type, values)):
            found = _leaves([value if type(value) is dict else {} for value in values], f"{prefix}{name}.", check)
            if any(value is not None and type(value) is not dict for value in values):
                found[prefix + name] = [None if type(value) is dict else value for value in values]
        for path, leaf in found.items():
            earlier = leaves.get(path)
            leaves[path] = [b if a is None else a for a, b in zip(earlier, leaf, strict=True)] if earlier else leaf
    return leaves


def _from_values(values: Sequence[Any], mark: str) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if kinds & {list, dict, tuple, np.ndarray}:
        return pl.Series([None if value is None else [] for value in values], dtype=pl.List(pl.Null))
    if kinds <= {str} or kinds in ({float}, {bool}):
        return pl.Series(values)
    if kinds <= {int, float} and all(abs(value) < 2**53 for value in values if type(value) is int):
        return pl.Series(values, dtype=pl.Int64 if kinds == {int} else pl.Float64, strict=False)
    return pl.Series([None if value is None else _text(value, mark) for value in values], dtype=pl.String)


def _text(value: object, mark: str) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return str(value).replace(".", mark)
    return value.isoformat() if isinstance(value, date | time) else str(value)


def _alike(pieces: list[pl.Series], mark: str) -> list[pl.Series]:
    """The pieces of one column, in one type."""
    kinds = {piece.dtype for piece in pieces} - {pl.Null()}
    if any(kind.is_nested() for kind in kinds):
        return [
            _from_values([[] if full else None for full in p.is_not_null()], mark).cast(pl.List(pl.Null))
            for p in pieces
        ]
    if len(kinds) == 1:
        return [piece.cast(next(iter(kinds))) for piece in pieces]
    if kinds and all(kind.is_integer() for kind in kinds):
        return [piece.cast(pl.Int128) for piece in pieces]
    if kinds and all(kind.is_numeric() for kind in kinds):
        return [piece.cast(pl.Float64) for piece in pieces]
    return [
        p.cast(pl.String).str.replace(".", mark, literal=True) if p.dtype.is_float() else p.cast(pl.String)
        for p in pieces
    ]


def _plain(series: pl.Series) -> pl.Series:
    kind = series.dtype
    if kind.is_integer() or kind.is_nested() or kind == pl.Boolean:
        return series
    if kind.is_float():
        # Through text, a 32-bit 0.1 becomes the 0.1 that the same event has in a message.
        return (series if kind == pl.Float64 else series.cast(pl.String).cast(pl.Float64)).fill_nan(None)
    if isinstance(kind, pl.Datetime):
        zoned = series.dt.convert_time_zone("UTC") if kind.time_zone else series
        return zoned.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + "Z" * bool(kind.time_zone))
    if isinstance(kind, pl.Decimal):
        return series.cast(pl.String).cast(pl.Float64 if kind.scale else pl.Int128)
    if kind == pl.Duration:
        return series.dt.total_microseconds() / 1e6
    if kind == pl.Binary:
        try:
            return series.cast(pl.String)
        except pl.exceptions.PolarsError:
            return series.bin.encode("hex")
    return _from_values(series.to_list(), ".").cast(pl.String) if kind == pl.Object else series.cast(pl.String)

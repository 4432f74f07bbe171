"""From a file, or the parts of an export, to a table."""

import logging
from array import array
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import accumulate, islice
from typing import Any

import polars as pl

from stream_icp.errors import InputError
from stream_icp.inputs.files.frames import (
    Column,
    dotted_names,
    object_columns,
    open_parquet,
    pandas_columns,
    parquet_messages,
    polars_columns,
    stacked,
    weigh_parquet,
)
from stream_icp.inputs.files.layout import Header, detect_layout
from stream_icp.inputs.files.limits import Limits
from stream_icp.inputs.files.lines import Lines
from stream_icp.inputs.files.parts import Part, find_parts
from stream_icp.inputs.files.records import (
    Message,
    are_sums,
    avro_records,
    document_records,
    is_total,
    json_records,
    table_records,
)
from stream_icp.inputs.files.sources import Location, Source, open_bytes, with_sheet
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.files.unwrapping import AS_SENT, Unwrapper
from stream_icp.inputs.files.weighing import weigh_files, weigh_stream
from stream_icp.inputs.messages.envelopes import Envelopes
from stream_icp.inputs.messages.json_objects import parse_object
from stream_icp.inputs.names import name_key, quoted
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.rejection import UnusableError

logger = logging.getLogger(__name__)

_BATCH = 20_000
_BATCH_BYTES = 1 << 25
_GAP = "\x1f"
_FRAME = "The data frame"


def read_table(
    location: Location,
    options: ReadOptions = AUTOMATIC,
    named: Collection[str] = (),
    clock: str | None = None,
    ignore: Collection[str] = (),
) -> Table:
    """Read a file of any known format, or a folder or pattern of them. A row that cannot be read is an error.

    The columns that the user has `named` show which sheet and which row of headings are meant. Those to `ignore`
    are read too, but do not count towards the limit on columns.
    """
    unwrapper, parts = Unwrapper(options.event_path, named), find_parts(location)
    if parts is None:
        with open_bytes(location) as source:
            if source.path is None:
                weigh_stream(source)
            else:
                weigh_files([source.path], source.name)
            table = _read_source(source, options, unwrapper, named, Limits(source.name, ignore))
    else:
        weigh_files([part.path for part in parts], str(location))
        limits = Limits(str(location), ignore)
        table = _joined([_read_part(part, options, unwrapper, named, limits) for part in parts], limits)
    if not len(table):
        raise InputError(f"{table.source} {'has no rows of data' if table.lines is not None or parts else 'is empty'}.")
    if table.delimiter is None:
        unwrapper.report(table.source)
    updates = None
    if unwrapper.updates:
        columns = object_columns(iter([unwrapper.updates]), options.decimal or ".", Limits(table.source))
        updates = Table.of(table.source, columns, options)
    return replace(_with_defaults(_unwrapped(table, unwrapper)), clock=clock, updates=updates)


def table_from_frame(
    frame: Any, options: ReadOptions = AUTOMATIC, clock: str | None = None, ignore: Collection[str] = ()
) -> Table:
    """A table from a pandas or polars data frame. The columns to `ignore` do not count towards the limit."""
    is_polars = isinstance(frame, pl.DataFrame)
    names = dotted_names(frame.schema) if is_polars else list(map(str, frame.columns))
    Limits(_FRAME, ignore).check_columns(names)
    columns = polars_columns(frame) if is_polars else pandas_columns(frame)
    return replace(_with_defaults(Table.of(_FRAME, columns, options)), clock=clock)


def _read_source(
    source: Source, options: ReadOptions, unwrapper: Unwrapper, named: Collection[str], limits: Limits
) -> Table:
    source, numbers = with_sheet(source, options, named), array("q")

    def table(messages: Iterator[Message], unit: str) -> Table:
        batches = _objects(messages, f"{source.name}, {unit}", numbers, unwrapper)
        columns = object_columns(batches, options.decimal or ".", limits)
        return Table.of(source.name, columns, options, numbers, unit=unit)

    if source.is_avro:
        return table(avro_records(source), "row")
    if source.is_parquet:
        with open_parquet(source) as scan:
            schema = scan.collect_schema()
            if Envelopes(options.event_path).may_wrap(set(schema)):
                return table(parquet_messages(scan, nested=True), "row")
            limits.check_columns(dotted_names(schema))
            weigh_parquet(scan, limits)
            columns = polars_columns(scan.collect())
            return Table.of(source.name, columns, options, range(1, len(columns[0][1]) + 1 if columns else 1))
    lines = Lines(source, options.encoding)
    layout = detect_layout(lines, options, named=named)
    if layout == "empty":
        return Table.of(source.name, [], options)
    if isinstance(layout, Header):
        columns = _delimited(lines, layout, numbers, limits)
        return Table.of(source.name, columns, options, numbers, layout.delimiter, unit="line")
    return table(json_records(lines) if layout == "json-lines" else document_records(lines), "line")


def _read_part(part: Part, options: ReadOptions, unwrapper: Unwrapper, named: Collection[str], limits: Limits) -> Table:
    with open_bytes(part.path) as source:
        table = _read_source(source, options, unwrapper, named, limits)
    for name, value in part.columns.items():
        if len(table) and not table.has(name):
            table.names.append(name)
            table.columns.append(pl.repeat(value or "", len(table), eager=True))
    return table


def _joined(tables: list[Table], limits: Limits) -> Table:
    first, *others = filled = [table for table in tables if len(table)] or tables[:1]
    keys = set(map(name_key, first.names))
    for table in others:
        own = set(map(name_key, table.names))
        if table.delimiter != first.delimiter or 2 * len(own & keys) <= min(len(own), len(keys)):
            raise InputError(f"{table.source} has other columns than {first.source}; does each part have its header?")
        if first.delimiter is not None and own != keys:
            odd = quoted(min(own ^ keys))
            logger.warning(
                "%s and %s differ in columns such as %s; gaps are missing values.", first.source, table.source, odd
            )
    every = {name_key(name): name for table in filled for name in table.names if not name.startswith(AS_SENT)}
    limits.check_columns(every.values())
    columns = stacked([list(zip(table.names, table.columns, strict=True)) for table in filled], first.options.decimal)
    if first.delimiter is not None:
        columns = [(key, series.cast(pl.String).fill_null("")) for key, series in columns]
    lines = array("q", (line for table in filled for line in table.lines or ()))
    joined = Table.of(limits.source, columns, first.options, lines, first.delimiter, unit=first.unit)
    joined.parts = list(zip(accumulate(map(len, filled)), (table.source for table in filled), strict=True))
    return joined


def _unwrapped(table: Table, unwrapper: Unwrapper) -> Table:
    """The events' own columns first, and then those that only their envelopes have."""
    pairs, prefix = list(zip(table.names, table.columns, strict=True)), f"{AS_SENT}."
    sent = {name.removeprefix(prefix): series for name, series in pairs if name.startswith(prefix)}
    if not sent:
        return table
    own = {name: series for name, series in pairs if not name.startswith(prefix)}
    aliases = {name: twin for name in sent if name not in own and (twin := unwrapper.own_name(name)) in own}
    taken = set(map(name_key, [*own, *aliases]))
    outer = {name: series for name, series in sent.items() if name_key(name) not in taken}
    return replace(
        table,
        names=[*own, *outer],
        columns=[*own.values(), *outer.values()],
        envelope=frozenset(outer),
        aliases={name_key(name): str(twin) for name, twin in aliases.items()},
        as_sent=replace(table, names=list(sent), columns=list(sent.values()), memo={}),
        debezium=unwrapper.debezium,
    )


def _with_defaults(table: Table) -> Table:
    for name, value in table.options.defaults:
        at = table.find(name, "for --default")
        if not (series := table.columns[at]).dtype.is_nested():
            table.columns[at] = series.cast(pl.String).fill_null("").replace("", value)
    return table


def _delimited(lines: Lines, header: Header, numbers: "array[int]", limits: Limits) -> list[Column]:
    names = header.names
    limits.check_columns(names)
    width, records, frames = len(header.cells), table_records(lines, header), []
    while True:
        rows, size = [], 0
        for number, _, cells in islice(records, _BATCH):
            if not isinstance(cells, list):
                raise InputError(f"{lines.source.name}, line {number}: {cells.detail}")
            row = _GAP.join(cells)
            rows.append(row if row.count(_GAP) < width else _GAP.join(cell.replace(_GAP, " ") for cell in cells))
            numbers.append(number)
            size += len(row)
            if size > _BATCH_BYTES:
                break
        if not rows:
            break
        limits.take_table(rows=len(rows), cells=len(rows) * width, text=size)
        frames.append(pl.Series(rows).str.splitn(_GAP, width).struct.unnest().select(pl.all().str.strip_chars()))
    if not frames:
        return []
    frame = pl.concat(frames, rechunk=False)
    first = frame.to_series(0)
    if is_total(first[-1]) and (first == first[-1]).sum() == 1 and are_sums(frame.row(-1)[1:]):
        logger.warning("%s, line %d: This row of totals is left out.", lines.source.name, numbers.pop())
        frame = frame.head(-1)
    columns = zip(names, frame.get_columns(), strict=True)
    return [(name, series) for name, series in columns if name or (series != "").any()]


def _objects(
    messages: Iterator[Message], where: str, numbers: "array[int]", unwrapper: Unwrapper
) -> Iterator[list[dict[str, Any]]]:
    batch: list[dict[str, Any]] = []
    size = 0
    for value, origin in messages:
        try:
            if origin.rejection:
                raise UnusableError(*origin.rejection)
            if value is None or value == b"null":
                continue  # the tombstone after a delete
            rows = unwrapper.rows(parse_object(value))
        except UnusableError as error:
            raise InputError(f"{where} {origin.line}: {error}") from None
        batch += rows
        numbers.extend([origin.line] * len(rows))
        size += len(value)
        if len(batch) >= _BATCH or (batch and size > _BATCH_BYTES):
            yield batch
            batch, size = [], 0
    if batch:
        yield batch

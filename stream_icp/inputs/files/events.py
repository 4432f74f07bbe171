"""The events, or labels, of a file or a pipe, in bounded memory."""

import logging
from collections.abc import Generator, Iterator
from itertools import chain, islice

import msgspec

from stream_icp.errors import InputError
from stream_icp.inputs.files.blocks import Block
from stream_icp.inputs.files.cells import AmbiguousCellError, RowWriter
from stream_icp.inputs.files.layout import Header, detect_layout
from stream_icp.inputs.files.lines import Lines
from stream_icp.inputs.files.parts import Part, find_parts
from stream_icp.inputs.files.records import Message, Record, avro_records, document_records, json_record, table_records
from stream_icp.inputs.files.sources import Location, Source, open_source
from stream_icp.inputs.files.wanted import WantedColumns
from stream_icp.inputs.messages.envelopes import Envelopes
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.rejection import Origin, Rejection, UnusableError
from stream_icp.inputs.schema import Schema

logger = logging.getLogger(__name__)

_HEAD_ROWS = 300
_HEAD_BYTES = 1 << 24
_BLOCK_RECORDS, _BLOCK_BYTES = 1000, 1 << 20


def read_events(
    location: Location, schema: Schema, options: ReadOptions = AUTOMATIC, *, labelled: bool = False
) -> Generator[Message, None, None]:
    """Each record as JSON for the decoder, or as `None` when `Origin.rejection` says why it has none.

    `InputError` means that the file as a whole cannot be read. On a pipe, a record is yielded as soon as it ends.
    """
    yield from _messages(_read(location, WantedColumns.of(schema, options, labelled=labelled), options))


def read_blocks(location: Location, schema: Schema, options: ReadOptions, *, labelled: bool = False) -> Iterator[Block]:
    """The same records, up to about a megabyte at a time. It waits for each block to fill, so it suits no pipe.

    An error comes after the records before it.
    """
    block, held = Block(), 0
    try:
        for item in _read(location, WantedColumns.of(schema, options, labelled=labelled), options):
            if isinstance(item, Block):
                yield from filter(None, [block, item])
                block, held = Block(), 0
                continue
            block.append(*item)
            held += len(item[1].raw)
            if len(block) >= _BLOCK_RECORDS or held >= _BLOCK_BYTES:
                yield block
                block, held = Block(), 0
    except InputError:
        yield from filter(None, [block])
        raise
    yield from filter(None, [block])


def _read(location: Location, wanted: WantedColumns, options: ReadOptions) -> Iterator[Message | Block]:
    if (parts := find_parts(location)) is not None:
        for part in parts:
            yield from _part(part, wanted, options) if part.columns else _read(part.path, wanted, options)
        return
    with open_source(location, options, wanted.telling) as source:
        if source.is_parquet:
            yield from _parquet(source, wanted, options)
        elif source.is_avro:
            yield from avro_records(source)
        else:
            lines = Lines(source, options.encoding)
            layout = detect_layout(lines, options, wanted.names, wanted.enough)
            if isinstance(layout, Header):
                yield from _delimited(lines, layout, wanted, options)
            elif layout != "empty":
                yield from _json_lines(lines) if layout == "json-lines" else document_records(lines)


def _messages(items: Iterator[Message | Block]) -> Iterator[Message]:
    for item in items:
        if isinstance(item, Block):
            yield from zip(item.values, item, strict=True)
        else:
            yield item


def _part(part: Part, wanted: WantedColumns, options: ReadOptions) -> Iterator[Message]:
    """The records of one part, with the columns that its folders give."""
    start = msgspec.json.encode(part.columns)[:-1] + b","
    for value, origin in _messages(_read(part.path, wanted.given(part.columns), options)):
        yield start + value[1:] if value and value.startswith(b'{"') else value, origin


def _json_lines(lines: Lines) -> Iterator[Message | Block]:
    for line in lines:
        if message := json_record(line, lines):
            yield message
        first, raws = lines.read_ready()
        numbers = list(range(first, first + len(raws)))
        if not all(map(bytes.strip, raws)):
            numbers = [number for number, raw in zip(numbers, raws, strict=True) if raw.strip()]
            raws = [raw for raw in raws if raw.strip()]
        if raws:
            yield Block([*raws], numbers, raws, [None] * len(raws))


def _delimited(lines: Lines, header: Header, wanted: WantedColumns, options: ReadOptions) -> Iterator[Message]:
    source = lines.source
    writer = RowWriter(header, wanted, options, source.name)
    wanted.check(header.names, source.name)
    records = table_records(lines, header)
    head = _study(source, records, writer, wanted, options) if source.finite else []
    for position, (number, raw, cells) in enumerate(chain(head, records)):
        if isinstance(cells, Rejection):
            yield None, Origin(number, raw, cells)
            continue
        try:
            if len(head) <= position < _HEAD_ROWS:
                writer.observe(cells)
                writer.settle()
            try:
                value = writer.write(cells)
            except AmbiguousCellError:
                writer.observe(cells)
                writer.settle()
                value = writer.write(cells)
        except UnusableError as error:
            yield None, Origin(number, raw, error.rejection)
        else:
            yield value, Origin(number, raw)


def _study(
    source: Source, records: Iterator[Record], writer: RowWriter, wanted: WantedColumns, options: ReadOptions
) -> list[Record]:
    """Learn how the file is written from its first rows, or from more if they leave it open; return those rows."""
    head, size = [], 0
    for record in islice(records, _HEAD_ROWS):
        head.append(record)
        if (size := size + len(record[1])) > _HEAD_BYTES:
            break
    rows = [(number, cells) for number, _, cells in head if not isinstance(cells, Rejection)]
    for _, cells in rows:
        writer.observe(cells)
    if source.path is not None and _open_questions(writer, rows):
        with open_source(source.path, options, wanted.telling) as again:
            lines = Lines(again, options.encoding)
            header = detect_layout(lines, options, wanted.names, wanted.enough)
            assert isinstance(header, Header)
            for position, (_, _, later) in enumerate(islice(table_records(lines, header), len(head), None), 1):
                if not isinstance(later, Rejection):
                    writer.observe(later)
                if position % (10 * _HEAD_ROWS) == 0 and not _open_questions(writer, rows):
                    break
    ambiguous = _ambiguous(writer, rows)
    # One odd cell is a dead letter; more are the file's way of writing, which only the user can settle.
    if len(ambiguous) > 1 or len(ambiguous) == len(rows) == 1:
        raise InputError(f"{source.name}, line {ambiguous[0][0]}: {ambiguous[0][1]}")
    for name, order in writer.assumed_orders(rows):
        logger.warning(
            "%s does not show the order of day and month in %s, so it is read as history was (%s); "
            "if that is wrong, give --date-order.",
            *(source.name, quoted(name), order),
        )
    writer.settle()
    return head


def _open_questions(writer: RowWriter, rows: list[tuple[int, list[str]]]) -> bool:
    return bool(writer.assumed_orders(rows) or _ambiguous(writer, rows))


def _ambiguous(writer: RowWriter, rows: list[tuple[int, list[str]]]) -> list[tuple[int, str]]:
    writer.settle()
    found = []
    for number, cells in rows:
        try:
            writer.write(cells)
        except AmbiguousCellError as error:
            found.append((number, str(error)))
        except UnusableError:
            pass
    return found


def _parquet(source: Source, wanted: WantedColumns, options: ReadOptions) -> Iterator[Message]:
    # polars is slow to import, and needed for no other format.
    from stream_icp.inputs.files.frames import open_parquet, parquet_messages, polars_columns

    with open_parquet(source) as scan:
        wrapped = wanted.disputes or Envelopes(options.event_path).may_wrap(set(scan.collect_schema()))
        if not wrapped:
            wanted.check([name for name, _ in polars_columns(scan.head(0).collect())], source.name)
        yield from parquet_messages(scan, nested=wrapped)

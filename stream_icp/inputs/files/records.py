"""The records of a text file. A bad record is one rejection, and reading goes on with the next line."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from statistics import median_low

from stream_icp.errors import InputError
from stream_icp.inputs.files.layout import Header, split_cells
from stream_icp.inputs.files.lines import MAX_KEPT, Line, Lines
from stream_icp.inputs.files.sources import Source
from stream_icp.inputs.messages.json_objects import HEADER_BYTES, MAX_BYTES, is_framed
from stream_icp.inputs.numerals import number_readings
from stream_icp.inputs.rejection import Cause, Origin, Rejection, UnusableError
from stream_icp.plurals import counted

Record = tuple[int, bytes, list[str] | Rejection]
"""A row's first line, its bytes, and one cell for each column or why it has none."""

Message = tuple[bytes | None, Origin]
"""A record as JSON, or `None` when its origin says why it has none."""

MAX_ROW_LINES = 100
MAX_DOCUMENT = 16 * MAX_BYTES

_LOOK_AHEAD = 20
_BAD_QUOTES = Rejection(Cause.INVALID_ROW, "It has a quote that is not closed, or text after a closing quote.")
_ESCAPED = re.compile(r'\\(["\\])')
_BETWEEN = re.compile(r"[\s,]*")
_TOTAL = re.compile(r"\s*(?:(?:grand |sub)?totals?|sum)\s*:?\s*", re.IGNORECASE)


def table_records(lines: Lines, header: Header) -> Iterator[Record]:
    """The rows below `header`, without blank rows and repeats of the header."""
    delimiter, names = header.delimiter, [cell.strip() for cell in header.cells]
    width = len(names)
    named = max((at for at, name in enumerate(names, 1) if name), default=0)
    blank, first_cell = f' \t\0\x1a"{delimiter}', header.cells[0]
    gap = re.escape(delimiter)
    cell = rf' *+(?:"((?:[^"]++|"")*+)" *+|([^"{gap}][^{gap}]*+|))'
    quoted_cells = re.compile(rf"{cell}(?:{gap}|\Z)") if delimiter != " " else None
    widest = _widest(lines, header)
    try:
        for number, raw, text in lines:
            if not isinstance(text, str):
                yield number, raw, text
                continue
            if not text.strip(blank):
                continue
            cells = text.split(delimiter) if '"' not in text else _quoted(text, delimiter, quoted_cells)
            if (cells is None or len(cells) != width) and '\\"' in text:
                cells = _quoted(_doubled(text), delimiter, quoted_cells) or cells
            if cells is None:
                raw, cells = _continued(lines, (number, raw, text), header, quoted_cells)
            if cells is None:
                yield number, raw, _BAD_QUOTES
            elif len(cells) != width and (not named <= len(cells) <= widest or "".join(cells[width:]).strip()):
                detail = f"It has {counted(len(cells), 'cell')} where the header has {width}."
                yield number, raw, Rejection(Cause.INVALID_ROW, detail)
            elif cells[0] != first_cell or [cell.strip() for cell in cells] != names:
                yield number, raw, cells if len(cells) == width else (cells + [""] * width)[:width]
    finally:
        lines.report_guess()


def is_total(cell: str) -> bool:
    """Whether the first cell of a row reads like that of a row of totals."""
    return _TOTAL.fullmatch(cell) is not None


def are_sums(cells: Iterable[str]) -> bool:
    """Whether the cells hold nothing but numbers, as the rest of a row of totals does."""
    return all(number_readings(cell) for cell in cells if cell.strip())


def json_records(lines: Lines) -> Iterator[Message]:
    """Each line that is not blank, as UTF-8."""
    return (message for line in lines if (message := json_record(line, lines)))


def json_record(line: Line, lines: Lines) -> Message | None:
    """The message on one of `lines`, unless it is blank."""
    number, raw, text = line
    if lines.encoding == "utf-8" and raw.startswith(b"\0\0"):
        if len(raw) < HEADER_BYTES:  # a byte of the schema's id is a line feed
            raw = b"\n".join([raw, *(following[1] for following in islice(lines, 1))])
        if is_framed(raw):
            return raw, Origin(number, raw)
    if isinstance(text, Rejection):
        return None, Origin(number, raw, text)
    if not text or text.isspace():
        return None
    return raw if lines.encoding == "utf-8" else text.encode(errors="surrogatepass"), Origin(number, raw)


def avro_records(source: Source) -> Iterator[Message]:
    """The records of an Avro container file."""
    try:
        from stream_icp.inputs.messages.avro import container_records
    except ImportError:
        raise InputError(f"{source.name} is an Avro file, which needs: pip install 'stream-icp[registry]'") from None
    number = 0
    try:
        for number, value in enumerate(container_records(io.BufferedReader(source.stream())), 1):
            yield value, Origin(number, value)
    except InputError:
        raise
    except Exception as error:  # fastavro and the codecs have no error of their own for bad bytes
        cause = error if isinstance(error, ValueError | UnusableError) else type(error).__name__
        raise InputError(f"{source.name} is an Avro file that cannot be read past row {number} ({cause}).") from None


def document_records(lines: Lines) -> Iterator[Message]:
    """The elements of one JSON array, or objects that each span several lines."""
    name, parts, size, line = lines.source.name, [], 0, 0
    for number, raw, _ in lines:
        line, size = line or number, size + len(raw)
        if size >= min(MAX_DOCUMENT, MAX_KEPT):
            raise InputError(f"{name} is one JSON document of over 16 MiB; save it as JSON Lines, one object a line.")
        try:
            parts.append(raw.decode(lines.encoding))
        except UnicodeError:
            raise InputError(f"{name}, line {number}: It is not valid {lines.encoding}; give --encoding.") from None
    text = "\n".join(parts).strip()
    at, stop = (1, len(text) - 1) if text.startswith("[") and text.endswith("]") else (0, len(text))
    decoder, spans, counted = json.JSONDecoder(parse_int=str, parse_float=str), [], 0
    while (gap := _BETWEEN.match(text, at)) and (start := gap.end()) < stop:
        line, counted = line + text.count("\n", counted, start), start
        try:
            _, at = decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            raise InputError(f"{name}, line {line}: The JSON value that starts here is cut short or invalid.") from None
        spans.append((line, text[start:at]))
    for line, span in spans:
        yield span.encode(errors="surrogatepass"), Origin(line, span.encode(lines.encoding))


def _widest(lines: Lines, header: Header) -> int:
    """How many cells a row may have. Empty cells past the header are padding only where most rows have them.

    In a lone row they are what an unquoted delimiter leaves, when it shifts the cells after it.
    """
    ahead = list(islice(lines, _LOOK_AHEAD if lines.source.finite else 1))
    lines.put_back(ahead)
    widths = [
        len(split_cells(text, header.delimiter)) for _, _, text in ahead if isinstance(text, str) and text.strip()
    ]
    return max(len(header.cells), median_low(widths or [0]))


def _quoted(text: str, delimiter: str, pattern: re.Pattern[str] | None) -> list[str] | None:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        pass
    # The csv module refuses spaces after a closing quote, and cells beyond a limit that is shared by the process.
    cells, at = [], 0
    while pattern and (found := pattern.match(text, at)):
        cells.append(found[2] if found[1] is None else found[1].replace('""', '"'))
        at = found.end()
        if not found[0].endswith(delimiter):
            return cells
    return None


def _doubled(text: str) -> str:
    """Spark's backslashes before quotes, rewritten as the doubled quotes of other writers."""
    return _ESCAPED.sub(lambda found: '""' if found[1] == '"' else "\\", text)


def _continued(
    lines: Lines, first: tuple[int, bytes, str], header: Header, pattern: re.Pattern[str] | None
) -> tuple[bytes, list[str] | None]:
    """Read on to the end of a quoted cell. If no sound row comes of that, only the first line is spent."""
    _, raw, text = first
    taken: list[Line] = []
    if '\\"' in text:
        text = _doubled(text)
    if _quoted(text + '"', header.delimiter, pattern) is not None:
        for line in islice(lines, MAX_ROW_LINES - 1):
            taken.append(line)
            if isinstance(line[2], Rejection) or len(text) > MAX_BYTES:
                break
            # A line that is a whole row in itself is a neighbour, not the rest of a cell.
            if '"' not in line[2] and line[2].count(header.delimiter) == len(header.cells) - 1 > 1:
                break
            text += "\n" + (
                _doubled(line[2]) if re.search(rf'\\"(?!$|{re.escape(header.delimiter)})', line[2]) else line[2]
            )
            if '"' not in line[2]:
                continue
            if (cells := _quoted(text, header.delimiter, pattern)) is not None:
                if len(cells) == len(header.cells):
                    return lines.ending.join([raw, *(line[1] for line in taken)]), cells
                break
            if _quoted(text + '"', header.delimiter, pattern) is None:
                break
    lines.put_back(taken)
    return raw, None

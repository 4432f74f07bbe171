"""From the cells of a delimited row to the JSON object of its event."""

import math
import re
from collections.abc import Callable
from operator import itemgetter

import msgspec

from stream_icp.inputs.conventions import PROGRAM_DELIMITERS, AmbiguousError, DayOrder, DecimalMark, UnreadableError
from stream_icp.inputs.dates import date_readings, iso, iso_seconds
from stream_icp.inputs.files.layout import Header
from stream_icp.inputs.files.records import are_sums, is_total
from stream_icp.inputs.files.wanted import WantedColumns
from stream_icp.inputs.names import quoted
from stream_icp.inputs.numerals import number_readings
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, UnusableError
from stream_icp.inputs.schema import Field
from stream_icp.inputs.values import EPOCH_DAYS, ValueReader

_is_integer = re.compile(r"0|-?[1-9][0-9]{0,399}").fullmatch
_is_number = re.compile(r"-?(?:0|[1-9][0-9]{0,99})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,2})?").fullmatch
_check_numbers = msgspec.json.Decoder(list[float]).decode
_REMEMBERED = 2_000
_LITERALS = {"": "null", "true": "true", "false": "false"}


class AmbiguousCellError(UnusableError):
    """A cell that another row, or an option, could settle."""


class _Texts(dict[str, str]):
    """The JSON of a column's cells, remembered within bounds."""

    def __init__(self, writer: Callable[[str], str]) -> None:
        self._writer = writer

    def __missing__(self, cell: str) -> str:
        text = self._writer(cell.strip())
        if len(self) < _REMEMBERED and len(cell) <= 64:
            self[cell] = text
        return text


class RowWriter:
    """Writes every column under its own name, and the model's fields so that no reader can take them two ways."""

    def __init__(self, header: Header, wanted: WantedColumns, options: ReadOptions, source: str) -> None:
        names, schema = header.names, wanted.schema
        self._file_mark = DecimalMark(options.decimal, point_is_usual=header.delimiter in PROGRAM_DELIMITERS)
        self._fields: dict[int, ValueReader] = {}
        places = wanted.places(names, source)
        for field, at in zip(wanted.fields, places, strict=False):
            if at is None:
                continue
            mark = DecimalMark(options.decimal, point_is_usual=self._file_mark.point_is_usual, wider=self._file_mark)
            missing = (*schema.missing, *options.missing)
            self._fields[at] = ValueReader(
                _as_cell(field), missing, mark, DayOrder(options.date_order, field.date_order)
            )
        self.quantities = {at: reader for at, reader in self._fields.items() if reader.field.kind != "category"}
        self._numbers = [
            at for at, reader in self.quantities.items() if reader.field.kind == "number" and not reader.field.unscaled
        ]
        self._take_numbers = itemgetter(*self._numbers, *self._numbers[:1]) if self._numbers else None

        verbatim = [*places[-2:], wanted.case_place(names)]
        self._writers: list[Callable[[str], str]] = [
            self._writer(self._fields[at]) if at in self._fields else _as_written if at in verbatim else self._other
            for at in range(len(names))
        ]
        self._id = places[-2] if wanted.labelled else None
        self._label_time = schema.label_time and schema.label_time.name
        self._all = list(enumerate(map(_Texts, self._writers)))
        self._rest = [(at, writer) for at, writer in self._all if at not in self._numbers]
        self._keys = [_string(name or f"(column {at} of {len(names)})") for at, name in enumerate(names, 1)]
        self._template = "{" + ",".join(key.replace("%", "%%") + ":%s" for key in self._keys) + "}"
        self._unnamed = {at for at, name in enumerate(names) if not name}
        self._plain_mark: str | None = None

    def observe(self, cells: list[str]) -> None:
        """Learn from a row how the file writes numbers and dates."""
        for at, reader in self.quantities.items():
            reader.observe(cells[at])
        self._plain_mark = None
        for _, texts in self._all:
            texts.clear()

    def settle(self) -> None:
        """Let rows of plain numbers take the short way, if all columns agree on the decimal mark."""
        marks = [self.quantities[at].mark for at in self._numbers]
        if all(mark.takes_plain_numbers for mark in marks):
            self._plain_mark = "."
        elif all(mark.settled == "," for mark in marks):
            self._plain_mark = ","

    def assumed_orders(self, rows: list[tuple[int, list[str]]]) -> list[tuple[str, str]]:
        """The timestamps of `rows` whose order of day and month is history's, for want of evidence, and that order."""
        return [
            (reader.field.name, settled)
            for at, reader in self.quantities.items()
            if len(reader.order.possible) > 1
            and (settled := reader.order.settled)
            and any(len(set(date_readings(cells[at]).values())) > 1 for _, cells in rows)
        ]

    def write(self, cells: list[str]) -> bytes:
        """The row's event, or `UnusableError`."""
        if is_total(cells[0]) and self._only_sums(cells):
            raise UnusableError(Cause.INVALID_ROW, "It is a row of totals, not an event.")
        texts, writers = cells.copy(), self._rest if self._all_plain(cells) else self._all
        if writers is self._rest and self._plain_mark == ",":
            for at in self._numbers:
                texts[at] = cells[at].replace(",", ".")
        for at, writer in writers:
            try:
                texts[at] = writer[cells[at]]
            except UnreadableError as error:
                if self._can_spare(at, cells):
                    # The decoder lacks what the file has shown of its conventions, so mere digits must not reach it.
                    texts[at] = _string(cells[at].strip()) if re.search("[A-Z]{3}", cells[at]) else "[]"
                    continue
                kind = AmbiguousCellError if isinstance(error, AmbiguousError) else UnusableError
                raise kind(Cause.INVALID_VALUE, f"The field {quoted(self._fields[at].field.name)} {error}.") from None
        if self._unnamed:
            pairs = enumerate(zip(self._keys, texts, strict=True))
            kept = (f"{key}:{text}" for at, (key, text) in pairs if text != "null" or at not in self._unnamed)
            return ("{" + ",".join(kept) + "}").encode()
        return (self._template % tuple(texts)).encode()

    def _can_spare(self, at: int, cells: list[str]) -> bool:
        """Whether the row is a label that names its event, and so does without a field that cannot be read."""
        return (
            self._id is not None and bool(cells[self._id].strip()) and self._fields[at].field.name != self._label_time
        )

    def _all_plain(self, cells: list[str]) -> bool:
        """Whether every number of the model is already a JSON number, but for the decimal mark."""
        if self._plain_mark is None or self._take_numbers is None:
            return False
        numbers = self._take_numbers(cells)
        if self._plain_mark == ".":
            joined = ",".join(numbers)
        elif "." in (joined := ";".join(numbers)):
            return False
        else:
            joined = joined.replace(",", ".").replace(";", ",")
        try:
            return len(_check_numbers(f"[{joined}]")) == len(numbers)
        except ValueError:
            return False

    def _only_sums(self, cells: list[str]) -> bool:
        """Whether a row that begins with Total is not simply about the merchant of that name."""
        if 0 not in self._fields or 0 in self.quantities:
            return True
        return any(not cell.strip() for cell in cells) and are_sums(cells[1:])

    def _writer(self, reader: ValueReader) -> Callable[[str], str]:
        def quantity(cell: str) -> str:
            if reader.field.kind == "number" and _is_integer(cell) and len(cell) < 300:
                return cell
            if reader.takes_iso and iso_seconds(cell) is not None:
                return _string(cell)
            value = reader.number(cell)
            if math.isnan(value):
                return _string(cell) if cell and reader.field.open_ended else "null"
            if reader.field.kind == "timestamp" and (dates := date_readings(cell)):
                return _string(cell if len(dates) == 3 and len(set(dates.values())) == 1 else iso(value))
            if not (numbers := number_readings(cell)):
                return _LITERALS.get(cell.lower()) or _string(cell)
            number = reader.mark.choose(numbers)
            if reader.field.kind == "timestamp" and EPOCH_DAYS.start <= number < EPOCH_DAYS.stop:
                return _string(iso(value))  # in a cell, it is a spreadsheet's day number
            return cell if _is_number(cell) and float(cell) == number else repr(number)

        if reader.field.unscaled:
            return _string
        return _as_written if reader.field.kind == "category" else quantity

    def _other(self, cell: str) -> str:
        if _is_integer(cell):
            return cell
        if self._file_mark.settled == ",":
            if "." not in cell and _is_number(number := cell.replace(",", ".")):
                return number
        elif _is_number(cell) and "." in cell:
            return cell
        return _LITERALS.get(cell.lower()) or _string(cell)


def _as_cell(field: Field) -> Field:
    """The decoder applies --time-format: to a timestamp as it was written, and to a count as a plain number."""
    if field.time_format is None:
        return field
    return Field(field.name, "number" if field.kind == "number" else "category")


def _as_written(cell: str) -> str:
    return "null" if not cell else cell if _is_integer(cell) else _string(cell)


def _string(text: str) -> str:
    return msgspec.json.encode(text).decode()

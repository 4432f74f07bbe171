"""From the values found in a batch of messages to rows. Plain values take loops that run in C."""

import math
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, cycle, repeat, starmap
from operator import getitem, itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.inputs.conventions import DayOrder, DecimalMark, UnreadableError
from stream_icp.inputs.dates import all_iso_seconds
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.inputs.values import ValueReader
from stream_icp.inputs.words import MAX_CATEGORY

Values = Sequence[Any]
"""A message's values, in the order of `RowBuilder.names`; more may follow."""

_REMEMBERED = 50_000
_NEW: Any = object()
_BOOLEANS = {True: 1.0, False: 0.0, None: math.nan}


class RowBuilder:
    """Reads the fields of one schema."""

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        missing = (*schema.missing, *options.missing)
        # History's date order binds: to read 1/31 month first and 1/2 day first would hide that a producer changed.
        readers = [
            ValueReader(
                field,
                missing,
                DecimalMark(options.decimal),
                DayOrder(options.date_order or field.date_order),
                messages=True,
            )
            for field in (*schema.numeric, *schema.categorical)
        ]
        self._numeric = len(schema.numeric)
        self._columns = sorted(range(self._numeric), key=lambda at: not readers[at].takes_floats)
        self._slots = [self._columns.index(column) for column in range(self._numeric)]
        self.readers = [readers[at] for at in self._columns] + readers[self._numeric :]
        """Those that take any finite float as it is come first, and categories last."""
        self.names = [reader.field.name for reader in self.readers]
        """Those of a record's values: one for each reader, and then the time of day of a date that has it apart."""
        self._cells: list[Callable[[Values], Any]] = list(map(itemgetter, range(len(readers))))
        for slot, reader in enumerate(self.readers):
            if reader.field.clock:
                self._cells[slot] = itemgetter(slot, len(self.names))
                self.names.append(reader.field.clock)
        self.floats = sum(reader.takes_floats for reader in readers)
        self._take_floats = itemgetter(slice(self.floats))
        self._take_categories = itemgetter(slice(self._numeric, len(readers)))
        self._words: list[dict[Any, str | None]] = [{} for _ in schema.categorical]
        self.defaults: dict[int, Any] = {}

    def set_default(self, slot: int, text: str) -> None:
        """State what a field holds when it has no value."""
        try:
            self.defaults[slot] = self._read(slot, text)
        except UnreadableError as error:
            raise InputError(f"The --default of {quoted(self.readers[slot].field.name)} {error}.") from None

    def is_safe(self, record: Values) -> bool:
        """Whether `rows` can take a record that no shape has vouched for; if not, `fault` has the reason."""
        floats = self._take_floats(record)
        if not {dict, list}.isdisjoint(map(type, record[: len(self.readers)])) or bool in map(type, floats):
            return False
        return not any(type(item) in (float, int) and not -1.797e308 < item < 1.797e308 for item in floats)

    def fault(self, record: Values) -> Rejection | None:
        """Why the first value that cannot be read cannot."""
        return next(iter(self.faults(record).values()), None)

    def faults(self, record: Values) -> dict[int, Rejection]:
        """The slots whose values cannot be read, and why."""
        faults = {}
        for slot, reader in enumerate(self.readers):
            try:
                self._read(slot, self._cells[slot](record))
            except UnreadableError as error:
                faults[slot] = Rejection(Cause.INVALID_VALUE, f"The field {quoted(reader.field.name)} {error}.")
        return faults

    def is_empty(self, record: Values) -> bool:
        """Whether a record without a `fault` has no value at all."""
        values = (self._read(slot, cell(record)) for slot, cell in enumerate(self._cells))
        return all(value is None or (type(value) is float and math.isnan(value)) for value in values)

    def rows(self, records: list[Values]) -> tuple[Rows, set[int]]:
        """A row for each record, and the positions of those that have a `fault`."""
        faulty: set[int] = set()
        if self.floats == self._numeric:
            numbers = self._floats(records, faulty)
        elif len(records) == 1:  # where numpy's cost for each call would outweigh the work
            numbers = np.array([[self._number(slot, self._cells[slot](records[0]), 0, faulty) for slot in self._slots]])
        else:
            numbers = np.empty((len(records), self._numeric))
            numbers[:, : self.floats] = self._floats(records, faulty)
            for slot in range(self.floats, self._numeric):
                numbers[:, slot] = self._column(slot, list(map(self._cells[slot], records)), faulty)
            numbers = numbers.take(self._slots, axis=1)
        words = self._categories(records, faulty) if self._words else ()
        categories = np.fromiter(words, object, len(words)).reshape(len(records), len(self._words))
        return Rows(numbers + 0.0, categories), faulty  # -0.0 becomes 0.0

    def fill(self, rows: Rows) -> None:
        """Put the defaults in the gaps."""
        for slot, default in self.defaults.items():
            if slot < self._numeric:
                numbers = rows.numbers[:, self._columns[slot]]
                numbers[np.isnan(numbers)] = default
            else:
                words = rows.categories[:, slot - self._numeric]
                words[np.equal(words, np.array(None))] = default

    def _read(self, slot: int, item: object) -> Any:
        reader = self.readers[slot]
        if type(item) is tuple:
            return reader.moment(*item)
        return reader.number(item) if slot < self._numeric else reader.category(item)

    def _number(self, slot: int, item: object, position: int, faulty: set[int]) -> float:
        if slot < self.floats and type(item) is float:
            return item
        try:
            return self._read(slot, item)  # type: ignore[no-any-return]
        except UnreadableError:
            faulty.add(position)
            return math.nan

    def _floats(self, records: list[Values], faulty: set[int]) -> NDArray[np.float64]:
        if not records:
            return np.empty((0, self.floats))
        # To pack the other values too, as truth values that nobody reads, is faster than to slice them off.
        others, packed = len(records[-1]) - self.floats, list[bytes]()
        pack = _packer(self.floats, others)
        remaining = starmap(pack, records)
        while len(packed) < len(records):
            try:
                packed.extend(remaining)
            except struct.error:  # a gap, a number as text, or a record of another length
                at = len(packed)
                items = enumerate(self._take_floats(records[at]))
                floats = [x if type(x) is float else self._number(k, x, at, faulty) for k, x in items]
                packed.append(pack(*floats, *[None] * others))
        return np.frombuffer(b"".join(packed)).reshape(len(records), -1)[:, : self.floats]

    def _column(self, slot: int, items: list[Any], faulty: set[int]) -> Sequence[float]:
        reader = self.readers[slot]
        if reader.takes_iso and (seconds := all_iso_seconds(items)) is not None:
            return seconds
        if (
            reader.field.kind == "boolean"
            and not reader.sentinels
            and None not in (known := list(map(_BOOLEANS.get, items)))
        ):
            return known  # type: ignore[return-value]
        return [self._number(slot, item, at, faulty) for at, item in enumerate(items)]

    def _categories(self, records: list[Values], faulty: set[int]) -> list[str | None]:
        try:
            return list(map(getitem, cycle(self._words), chain.from_iterable(map(self._take_categories, records))))
        except KeyError:
            items = list(chain.from_iterable(map(self._take_categories, records)))
        words = list(map(dict.get, cycle(self._words), items, repeat(_NEW)))
        width, readers = len(self._words), [reader.category for reader in self.readers[self._numeric :]]
        for at in [at for at, each in enumerate(words) if each is _NEW]:
            item, known = items[at], self._words[at % width]
            try:
                words[at] = readers[at % width](item)
            except UnreadableError:
                words[at] = None
                faulty.add(at // width)
                continue
            # As keys, 1 equals true and 10**22 equals 1e22, which are not spelled alike.
            kind = type(item)
            if len(item) <= MAX_CATEGORY if kind is str else (kind is int and 1 < item < 2**53) or item is None:
                if len(known) >= _REMEMBERED:
                    known.clear()
                known[item] = words[at]
        return words


@lru_cache(maxsize=64)
def _packer(floats: int, others: int) -> Callable[..., bytes]:
    return struct.Struct(f"{floats}d{others}?0d").pack

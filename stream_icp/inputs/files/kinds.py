"""Deciding what one column is, from the rows that may be looked at."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.inputs.dates import date_readings
from stream_icp.inputs.files.columns import (
    as_text,
    day_order,
    decimal_mark,
    distinct,
    plain_numbers,
)
from stream_icp.inputs.files.encoded import are_decimals
from stream_icp.inputs.files.rounding import rounding_notes
from stream_icp.inputs.files.study import JUDGED, ColumnSample
from stream_icp.inputs.names import quoted
from stream_icp.inputs.numerals import number_readings
from stream_icp.inputs.options import DateOrder
from stream_icp.inputs.schema import Field
from stream_icp.inputs.values import BASE64_DECIMAL
from stream_icp.inputs.words import QUOTED, TRUTHS, missing_words, unquote, word
from stream_icp.plurals import counted

_WITH_UNIT = re.compile(
    r"[-+]?[0-9][0-9.,]* ?([^\W\d_]{1,12}|[%\u20a0-\u20bf]|°[cf]?)|(\D{1,4}?) ?-?[0-9][0-9.,]*[.,][0-9]{2}"
)
_DATE_LIKE = re.compile(r"(?=.*[ T]\d\d?[:.]\d\d)(?:.*\b(?:19|20)\d\d\b|\d+-\w+-\d+ ).*|\d\d?\.? [^\W\d]+\.? \d{4}")

_FEW = 12
"""So few different values lose nothing by being a category."""
_SAMPLE = 5_000

ID_LIKE = "id-like: nearly every row has its own value"
BIRTH_DATE = "a date of birth, whose weekday says nothing; give the age as a number instead"
_BIRTH_WORDS = {"dob", "birth", "birthdate", "birthday", "born", "dateofbirth", "bday"}


@dataclass(frozen=True, slots=True)
class Dropped:
    """Why a column is not a feature."""

    reason: str


class ColumnStudy(ColumnSample):
    """Decides which field a column makes, and notes what a user should know of that."""

    def as_time(self) -> Field:
        """The field of a column that is said to be the time: a timestamp, or else a number of seconds."""
        try:
            values = self.values(Field(self.name, "number"))
        except InputError:
            values = None
        if values is None or (len(values) and (self.is_time(values) or self.is_epoch(values) or _are_days(values))):
            return self.dated()
        return Field(self.name, "number")

    def as_key(self) -> Field:
        """The field of a column that is said to name cards, terminals or the like."""
        field = self._category(stated=True)
        return field if isinstance(field, Field) else Field(self.name, "category", unquoted=True)

    def decide(self, *, category: bool) -> Field | Dropped:
        """The field that the column makes. With `category`, the user has said what it is."""
        if self.series.dtype.is_nested():
            return Dropped("holds lists")
        if category:
            return self._category(stated=True)
        if decimals := self._decimals():
            return decimals
        if self.series.dtype != pl.String or not self.series.str.contains(QUOTED).any():
            return self._kind()
        if not self.series.replace("", None).drop_nulls().str.contains(QUOTED).all():
            return self._kind()
        try:
            inner = [None if cell is None else unquote(cell) for cell in self.series]
            self.series = pl.Series(inner, dtype=pl.String)
            return self._kind()
        except InputError:
            return self._category()  # the quotes say that it is text

    def as_amount(self) -> Field:
        """The field of a column that is said to be the amount."""
        return self._decimals() or Field(self.name, "number")

    def _decimals(self) -> Field | None:
        """The field of a column of Kafka Connect's decimals. Only Debezium's envelope vouches that it is one."""
        if self.series.dtype != pl.String:
            return None
        missing = missing_words(self.missing, category=False)
        sample = self.series.drop_nulls().head(_SAMPLE).unique(maintain_order=True).head(500)
        cells = [cell for cell in sample if word(cell) not in missing]
        if not are_decimals(cells, named_as_amount=self.is_amount):
            return None
        if not self.table.debezium:
            row = int(self.rows[(self.series == cells[0]).arg_max()])
            raise self.table.error(row, self.column, f"{BASE64_DECIMAL}. If it is a code, name it with --category")
        self.notes.append(
            f"Column {quoted(self.name)} holds Debezium's decimals in base64 without their scale, so it is read in "
            "its smallest unit, such as cents. Events must come in the same form."
        )
        return Field(self.name, "number", unscaled=True)

    def _kind(self) -> Field | Dropped:
        is_boolean = self.series.dtype == pl.Boolean
        plain = np.isfinite(plain_numbers(self.series, decimal_mark(self.table, self.column))) & (not is_boolean)
        missing = missing_words(self.missing, category=False)
        cells, codes = distinct(self.series.filter(~plain))
        # What is not plainly a number is judged by its first spellings; `read_numbers` later checks every cell.
        counts = np.bincount(codes, minlength=len(cells))
        others = {c: int(n) for c, n in zip(cells[:_SAMPLE], counts, strict=False) if word(c) not in missing}
        weight = float(counts.sum() / max(counts[:_SAMPLE].sum(), 1))
        text = {cell: n for cell, n in others.items() if not number_readings(cell)}
        total = int(plain.sum()) + weight * sum(others.values())
        if not total:
            return self._category() if any(word(cell) == "none" for cell in cells) else Dropped("empty")
        if not text:
            return self._number()
        words = {word(cell) for cell in text}
        numbers = self.series.filter(plain).unique()
        if (
            words <= TRUTHS.keys()
            and set(numbers.cast(pl.Float64, strict=False)) <= {0, 1}
            and len(text) == len(others)
        ):
            return self._varying(Field(self.name, "boolean", open_ended=not words & {"true", "false"}))
        dates = weight * sum(n for cell, n in text.items() if date_readings(cell))
        if dates > total / 2:
            return self._timestamp()
        share = 1 - weight * sum(text.values()) / total
        if self.is_code:
            return self._category()
        if share >= 0.5:
            few = len(numbers) + len(others) - len(text) <= _FEW and share < 0.98 and total >= 5 * _FEW
            if not few and (share >= 0.9 or len(words) <= 5):
                raise self._stray(next(iter(text)), "is not a number, as most of the column is")
            self.notes.append(f"Column {quoted(self.name)} mixes numbers and words, so it is read as a category.")
        elif share > 0 and len(numbers) > 2 * _FEW and len(words) <= 5:
            raise self._stray(next(iter(text)), f"is not a number, unlike {counted(len(numbers), 'other value')}")
        self._refuse_units(text)
        if (
            len(text) > _FEW
            and sum(len(cell) < 40 and bool(_DATE_LIKE.fullmatch(cell)) for cell in text) > len(text) / 2
        ):
            return Dropped("dates in a spelling that is not read; write them as 2024-01-31T09:30:00")
        return self._category()

    def _number(self) -> Field | Dropped:
        field = Field(self.name, "number")
        values = self.values(field)
        if not len(values) or values.min() == values.max():
            return Dropped("constant" if len(values) else "empty") if not self.has_gaps(values) else field
        if np.isin(values, (0, 1)).all():
            return Field(self.name, "boolean")
        if self.is_time(values):
            return self._timestamp()
        if (values == np.floor(values)).all() and not self.is_amount:
            if self.is_serial(values):
                return Dropped(ID_LIKE)
            padded = self.series.dtype == pl.String and self.series.str.contains(r"^0\d{2,}$").any()
            if self.is_code or padded or (self.is_numbered and values.min() >= 10_000):
                return self._category()
        return field

    def _timestamp(self) -> Field | Dropped:
        field = Field(self.name, "timestamp")
        if not _BIRTH_WORDS.isdisjoint(self.words):
            return Dropped(BIRTH_DATE)
        seconds = self.values(field)
        if len(np.unique(seconds // 60 % (7 * 1440))) < 2:
            return Dropped("constant" if len(np.unique(seconds)) < 2 else "constant in hour and weekday")
        return self.dated()

    def dated(self) -> Field:
        """The field of a column of timestamps."""
        order = day_order(self.table, self.column, Field(self.name, "timestamp")).settled
        return Field(self.name, "timestamp", cast(DateOrder | None, order))

    def _category(self, *, stated: bool = False) -> Field | Dropped:
        self.notes += rounding_notes(self.table, self.column)
        counts: dict[str, int] = dict(self.spellings.fill_null("").value_counts().iter_rows())
        two_letters = sum(len(w) == 2 and w.isalpha() and w not in ("na", "no") for w in counts)
        has_codes = two_letters > 0 and 3 * two_letters >= len(counts.keys() - {"", "na"})
        missing = missing_words(self.missing, category=True, na_is_value=has_codes)
        present = {w: count for w, count in counts.items() if w not in missing}
        total = sum(present.values())
        if not present or (len(present) == 1 and total > 0.95 * len(self.rows)):
            return Dropped("constant" if present else "empty")
        if not stated and total >= JUDGED:
            wordy = sum(count for w, count in present.items() if w.count(" ") >= 3) > total / 2
            if wordy and len(present) > total / 2:
                return Dropped("free text")
            if len(present) >= 0.95 * total:
                return Dropped(ID_LIKE)
        return Field(self.name, "category", na_is_value=has_codes, unquoted=True)

    def _varying(self, field: Field) -> Field | Dropped:
        values = self.values(field)
        return field if np.ptp(values) or self.has_gaps(values) else Dropped("constant")

    def _refuse_units(self, text: dict[str, int]) -> None:
        units = Counter(found[1] or found[2] for cell in text if (found := _WITH_UNIT.fullmatch(word(cell))))
        fractions = any(re.search(r"[0-9][.,][0-9]", cell) for cell in text)
        if len(units) <= 5 and units.total() >= 0.9 * len(text) and len(text) > (2 if fractions else 2 * _FEW):
            raise self._stray(next(iter(text)), "is a number with a unit, which is not read")

    def _stray(self, cell: str, problem: str) -> InputError:
        row = int(self.rows[(as_text(self.series) == cell).arg_max()])
        advice = "Correct it, give --missing if it stands for no value, or name the column with --category or --ignore"
        return self.table.error(row, self.column, f"{problem}. {advice}")


def _are_days(values: NDArray[np.float64]) -> bool:
    """Whether numbers are a spreadsheet's days from 1990 on, within ten years. As seconds they would span an hour."""
    low, high = np.quantile(values, [0.01, 0.99])
    return bool(low >= 32_874 and high < 60_000 and high - low < 3_660)

"""The value of one field, from its JSON value or its cell. Messages, event files and history all end up here."""

import math
from collections.abc import Sequence

from stream_icp.inputs.conventions import DayOrder, DecimalMark, UnreadableError
from stream_icp.inputs.dates import date_readings, iso_seconds, number_as_time
from stream_icp.inputs.numerals import number_readings
from stream_icp.inputs.schema import Field
from stream_icp.inputs.words import TRUTHS, is_rounded, missing_words, unquote, word

SPREADSHEET_ROUNDING = "is a long number that a spreadsheet has rounded; export it again, with the column as text"


class ValueReader:
    """Reads the values of one field; raises `UnreadableError` for one that does not belong there."""

    def __init__(self, field: Field, missing: Sequence[str], mark: DecimalMark, order: DayOrder) -> None:
        self.field = field
        self.mark = mark
        self.order = order
        self.missing = missing_words(missing, category=field.kind == "category", na_is_value=field.na_is_value)
        self.missing -= set(field.kept_words)
        self.sentinels = {value for text in missing for value in number_readings(text).values()}
        """Numbers that stand for a missing value."""
        self._takes_iso = field.kind == "timestamp" and not missing

    def category(self, value: object) -> str | None:
        """The canonical spelling, or `None` for a missing value."""
        if value is None:
            return None
        if not isinstance(value, str | int | float):
            raise UnreadableError("is an array or an object, not a category")
        if isinstance(value, str):
            if is_rounded(value):
                raise UnreadableError(SPREADSHEET_ROUNDING)
            value = unquote(value) if self.field.unquoted else value
        text = word(value)
        return None if text in self.missing else text

    def number(self, value: object) -> float:
        """The finite value of a number, boolean or timestamp, or NaN for a missing value."""
        kind = self.field.kind
        if value is None:
            return math.nan
        if isinstance(value, str):
            if self._takes_iso and (seconds := iso_seconds(value)) is not None:
                return seconds
            return self._from_text(value)
        if isinstance(value, bool):
            if kind != "boolean":
                raise UnreadableError(f"is a boolean, not a {kind}")
            return float(value)
        if not isinstance(value, (int, float)):
            raise UnreadableError(f"is an array or an object, not a {kind}")
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if not math.isfinite(number):
            raise UnreadableError("is beyond the range of a 64-bit number")
        return self._from_number(number)

    def observe(self, text: str) -> None:
        """Learn from a cell how its column is written."""
        if self.field.kind == "timestamp" and (readings := date_readings(text)):
            self.order.observe(readings)
        elif "." in text or "," in text:
            self.mark.observe(number_readings(text))

    def _from_text(self, text: str) -> float:
        spelled = word(text)
        if spelled in self.missing:
            return math.nan
        kind = self.field.kind
        if kind == "boolean" and spelled in TRUTHS and spelled.isalpha():
            return float(TRUTHS[spelled])
        if kind == "timestamp" and (dates := date_readings(text)):
            return self.order.choose(dates)
        if (numbers := number_readings(text)) or kind == "number":
            return self._from_number(self.mark.choose(numbers))
        if self.field.open_ended:
            return math.nan
        raise UnreadableError("is not true or false" if kind == "boolean" else self.order.unreadable)

    def _from_number(self, number: float) -> float:
        if number in self.sentinels:
            return math.nan
        if self.field.kind != "timestamp":
            return number
        if (seconds := number_as_time(number)) is None:
            raise UnreadableError(self.order.unreadable)
        return seconds

"""The value of one field, from its JSON value or its cell. Messages, event files and history all end up here."""

import math
import re
from collections.abc import Sequence

from stream_icp.inputs.conventions import DayOrder, DecimalMark, UnreadableError
from stream_icp.inputs.dates import clock_seconds, date_readings, iso_seconds, number_as_time
from stream_icp.inputs.messages.logical import decimal_number, from_base64
from stream_icp.inputs.names import quoted
from stream_icp.inputs.numerals import number_readings
from stream_icp.inputs.schema import Field
from stream_icp.inputs.time_formats import UNITS, TimePattern, scaled
from stream_icp.inputs.words import MAX_CATEGORY, TRUTHS, is_rounded, missing_in, missing_words, unquote, word

SPREADSHEET_ROUNDING = "is a long number that a spreadsheet has rounded; export it again, with the column as text"
BASE64_DECIMAL = (
    "looks like a Kafka Connect decimal in base64, whose scale only a schema gives; send the schema with it, or set "
    "decimal.format=NUMERIC (Debezium: decimal.handling.mode=string)"
)
HAS_CLOCK = "has a time of day of its own, so --time needs no second column"
_is_json_number = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?").fullmatch
_LATEST = 2.5e11
"""Seconds. No calendar goes far beyond."""
EPOCH_DAYS = range(20_000, 23_000)
"""As days since 1970 these are 2024 to 2032, and as a spreadsheet's day numbers 1954 to 1962."""
_DAYS = "may be a count of days since 1970 (epoch days), which is read only with a schema; send it as 2024-01-31"


class ValueReader:
    """Reads the values of one field; raises `UnreadableError` for one that does not belong there."""

    def __init__(
        self, field: Field, missing: Sequence[str], mark: DecimalMark, order: DayOrder, *, messages: bool = False
    ) -> None:
        """In `messages`, no other value bears on the decimal mark, so a JSON number in quotes is that number."""
        self.field = field
        self.mark = mark
        self.order = order
        missing = missing_in(missing, field.name)
        self.missing = missing_words(missing, category=field.kind == "category", na_is_value=field.na_is_value)
        self.missing -= set(field.kept_words)
        self.sentinels = {value for text in missing for value in number_readings(text).values()}
        """Numbers that stand for a missing value."""
        self.takes_iso = field.kind == "timestamp" and all("=" in text for text in missing) and not field.time_format
        self.takes_floats = field.kind == "number" and not (self.sentinels or field.unscaled or field.time_format)
        self._takes_digits = self.takes_floats and messages and mark.stated != ","
        self._pattern = _pattern(field.time_format, field.year_lag)
        self._clock_pattern = _pattern(field.clock_format)

    def category(self, value: object) -> str | None:
        """The canonical spelling, or `None` for a missing value and for a code that a spreadsheet has rounded."""
        if value is None:
            return None
        if type(value) is str and value.isalnum() and value.isascii():
            text = value[:MAX_CATEGORY].lower()
        elif type(value) is int:
            text = str(value)[:MAX_CATEGORY]
        elif isinstance(value, str):
            if is_rounded(value):
                return None
            text = word(unquote(value) if self.field.unquoted else value)
        elif isinstance(value, int | float):
            text = word(value)
        else:
            raise UnreadableError("is an array or an object, not a category")
        return None if text in self.missing else text

    def number(self, value: object) -> float:
        """The finite value of a number, boolean or timestamp, or NaN for a missing value."""
        kind = self.field.kind
        if value is None:
            return math.nan
        if self.field.unscaled:
            return self._from_base64(value)
        if self.field.time_format and type(value) in (str, int, float):
            return self._as_stated(str(value), self.field.time_format)
        if isinstance(value, str):
            if self._takes_digits and _is_json_number(value) and math.isfinite(number := float(value)):
                return number
            if value in self.missing:
                return math.nan
            if self.takes_iso and (seconds := iso_seconds(value)) is not None:
                return seconds
            return self._from_text(value)
        if isinstance(value, bool):
            if kind != "boolean":
                raise UnreadableError(f"is a boolean, not a {kind}")
            return float(value)
        if not isinstance(value, (int, float)):
            raise UnreadableError(f"is an array or an object, not a {kind}")
        if kind == "timestamp" and type(value) is int and value in EPOCH_DAYS and value not in self.sentinels:
            raise UnreadableError(_DAYS)
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if not math.isfinite(number):
            raise UnreadableError("is beyond the range of a 64-bit number")
        return self._from_number(number)

    def moment(self, date: object, clock: object) -> float:
        """The Unix seconds of a date and of its time of day, for a field that has them in two places."""
        if math.isnan(midnight := self.number(date)):
            return midnight
        if math.isnan(seconds := self.time_of_day(clock)):
            raise UnreadableError(f"has no time of day in {quoted(self.field.clock or '')}")
        if midnight % 900:  # an offset moves midnight by quarters of an hour
            raise UnreadableError(HAS_CLOCK)
        return midnight + seconds

    def time_of_day(self, value: object) -> float:
        """Seconds since midnight from a value of the field's `clock`, or NaN for a missing one."""
        text, stated = unquote(str(value)), self.field.clock_format
        if value is None or word(text) in self.missing:
            return math.nan
        seconds = self._clock_pattern.seconds(text) if self._clock_pattern else None
        seconds = clock_seconds(text) if seconds is None else seconds
        if seconds is None and not self._clock_pattern and (numbers := number_readings(text)):
            if stated:
                seconds = scaled(self.mark.choose(numbers), stated)
            elif 0 <= (share := min(numbers.values())) < 1:  # a spreadsheet's part of a day
                seconds = float(round(share * 86_400))
        if seconds is None:
            advice = f"as {stated!r} writes it" if stated else "such as 09:30:00; --time-format states another form"
            raise UnreadableError(f"has no time of day in {quoted(self.field.clock or '')} {advice}")
        return seconds

    def observe(self, text: str) -> None:
        """Learn from a cell how its column is written."""
        if self.field.kind == "timestamp" and (readings := date_readings(text)):
            self.order.observe(readings)
        elif "." in text or "," in text:
            self.mark.observe(number_readings(text))

    def _as_stated(self, text: str, stated: str) -> float:
        """A time as --time-format states. ISO 8601 can mean only one thing, so it is read too."""
        text = unquote(text)
        if word(text) in self.missing:
            return math.nan
        if self._pattern is None and (numbers := number_readings(text)):
            seconds: float | None = scaled(self.mark.choose(numbers), stated)
        else:
            seconds = self._pattern.seconds(text) if self._pattern else None
        if seconds is None and self.field.kind == "timestamp":
            seconds = iso_seconds(text)
        if seconds is None or not abs(seconds) < _LATEST:
            raise UnreadableError(f"is not a time as --time-format {stated!r} states")
        return seconds

    def _from_base64(self, value: object) -> float:
        if isinstance(value, str) and (digits := from_base64(value)):
            if isinstance(number := decimal_number(digits, 0), int):
                return float(number)
        elif isinstance(value, str) and word(value) in self.missing:
            return math.nan
        raise UnreadableError("is not a decimal in base64 as in history, which gave no scale; fit on events like this")

    def _from_text(self, text: str) -> float:
        text = unquote(text)
        spelled = word(text)
        if spelled in self.missing:
            return math.nan
        kind = self.field.kind
        if kind == "boolean" and spelled in TRUTHS and spelled.isalpha():
            return float(TRUTHS[spelled])
        if kind == "timestamp" and (dates := date_readings(text)):
            return self.order.choose(dates)
        numbers = number_readings(text)
        if kind == "number" and not numbers and len(text) <= 24 and from_base64(text) and not _is_word(text):
            raise UnreadableError(BASE64_DECIMAL)
        if numbers or kind == "number":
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
            raise UnreadableError(_DAYS if abs(number) < 50_000 and number == int(number) else self.order.unreadable)
        return seconds


def _pattern(stated: str | None, year_lag: float = 0.0) -> TimePattern | None:
    return TimePattern(stated, year_lag) if stated and stated not in UNITS else None


def _is_word(text: str) -> bool:
    return text.isalpha() and text[1:].islower()

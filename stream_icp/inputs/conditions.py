"""What a user says a message means, as FIELD=VALUE: --skip, --fraud-when and --clear-when."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from stream_icp.errors import InputError
from stream_icp.inputs.numerals import number_readings
from stream_icp.inputs.words import MAX_CATEGORY, MISSING, TRUTHS, unquote, word

_BOOLEANS = {"true", "false"}


class FieldCondition(NamedTuple):
    """That a field has a value, however either is spelled. Without a value, it says that the field has none."""

    name: str
    value: str
    """In its canonical spelling."""

    def holds(self, value: object) -> bool:
        """Whether a message's value, or a cell, is this condition's.

        >>> [FieldCondition("amount", "0").holds(each) for each in (0, -0.0, "0,00", "$0.00", 0.01, None)]
        [True, True, True, True, False, False]
        """
        if value is None:
            return not self.value
        if isinstance(value, str):
            return _same(self.value, value[: 4 * MAX_CATEGORY])
        if isinstance(value, float):
            return value in _numbers(self.value)
        return isinstance(value, int) and _same(self.value, str(value))


def conditions(stated: Iterable[str], flag: str = "--skip") -> list[FieldCondition]:
    """The conditions that a repeatable flag was given."""
    found = []
    for text in stated:
        name, equals, value = text.partition("=")
        if not (name.strip() and equals) or name.rstrip().endswith(("!", "<", ">")) or value.startswith("="):
            raise InputError(
                f"{flag} must be FIELD=VALUE, such as type=refund, not {text!r}. Repeat it for other values."
            )
        found.append(FieldCondition(name.strip(), word(unquote(value))))
    return found


@lru_cache(maxsize=4096)
def _same(stated: str, text: str) -> bool:
    spelled = word(unquote(text))
    if not stated:
        return spelled in MISSING
    if spelled == stated:
        return True
    if not _BOOLEANS.isdisjoint((stated, spelled)):  # otherwise F and N may well be two codes
        return TRUTHS.get(stated) == TRUTHS.get(spelled)
    if spelled.isdigit() and stated.isdigit():  # so leading zeros count
        return False
    return bool(readings := set(number_readings(text).values())) and readings <= _numbers(stated)


@lru_cache(maxsize=256)
def _numbers(stated: str) -> frozenset[float]:
    """What a stated value is as a number."""
    return frozenset([float(stated == "true")] if stated in _BOOLEANS else number_readings(stated).values())

"""Whether a label is about the row that has its id. A chargeback's own id may happen to be some payment's."""

import math
from collections.abc import Callable
from enum import Enum

from stream_icp.features.derived import key_columns
from stream_icp.feedback.labels.known_events import KnownEvent
from stream_icp.inputs.schema import Schema

_DAY = 86_400
_EARLIEST = 1.5 * _DAY
"""A date without its time, in another zone, can be this much before its event."""
_MINOR_UNITS = (1, 100, 1000, 0.01, 0.001)


class Agreement(Enum):
    """What a label's fields say of a row."""

    CONFIRMS = "confirms"
    SILENT = "silent"
    DOUBTS = "doubts"
    """Some fields differ, but others could hardly agree by chance."""
    CONTRADICTS = "contradicts"


class Comparison:
    """A judge of labels' fields, which allows for what processors do to them.

    A number may be rounded, signed otherwise or in minor units. A time may be the dispute's own, which is later. A card
    or a category may be masked or spelled otherwise, so it differs only if it is another one that history knows.
    """

    def __init__(self, schema: Schema, is_known: Callable[[str, int | str], bool]) -> None:
        """`is_known` says whether history has a category, or a key's hash, in a column."""
        self._is_known, entities = is_known, schema.entities
        self._keys = key_columns(entities) if entities else []
        self._entity = entities.entity if entities else None
        self._time = entities.time if entities else None
        self._timestamps = {field.name for field in schema.fields if field.kind == "timestamp"}

    def of(self, label: KnownEvent, row: KnownEvent) -> Agreement:
        """One time or card in common settles it. Otherwise each field that tells anything has a vote."""
        said, values = label.said or {}, row.values or {}
        both = {name: (own, values[name]) for name, own in said.items() if name in values and name != self._time}
        times = [(label.time, row.time), *(both.pop(name) for name in self._timestamps & both.keys())]
        votes = {name: self._vote(name, *pair) for name, pair in both.items()}
        if label.hashing == row.hashing:
            keys = zip(self._keys, label.keys, row.keys, strict=False)
            votes |= {name: 1 if own == its else -self._is_known(name, own) for name, own, its in keys if own and its}
        moments = [(own, its) for own, its in times if isinstance(own, float) and isinstance(its, float)]
        same_moment = any(own == its and own % _DAY for own, its in moments)
        entity = votes.get(self._entity or "", 0)
        agreeing = list(votes.values()).count(1)
        differing = list(votes.values()).count(-1) + sum(own < its - _EARLIEST for own, its in moments)

        if not differing:
            return Agreement.CONFIRMS if same_moment or agreeing else Agreement.SILENT
        if same_moment or entity > 0 or (entity == 0 and agreeing >= differing):
            return Agreement.DOUBTS
        return Agreement.CONTRADICTS

    def _vote(self, name: str, own: float | str | None, its: float | str | None) -> int:
        """1 if two values could hardly agree by chance, -1 if they differ, and else 0."""
        if isinstance(own, str) and isinstance(its, str):
            return -(own != its and self._is_known(name, own))
        if not isinstance(own, float) or not isinstance(its, float) or math.isnan(its):
            return 0
        if any(math.isclose(abs(own), abs(its) * unit, rel_tol=1e-6) for unit in _MINOR_UNITS):
            return int(its != round(its) or abs(its) >= 1000)
        return 0 if any(_is_rounded(abs(own), abs(its) * unit) for unit in (1, 100)) else -1


def _is_rounded(own: float, exact: float) -> bool:
    """Whether a number is another one, cut or rounded to the decimals that it has."""
    decimals = next((each for each in range(7) if round(own, each) == own), 7)
    return round(exact, decimals) != exact and abs(own - exact) < 10.0**-decimals

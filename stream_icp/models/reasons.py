"""Which fields made an event suspicious, measured on the model that scored it.

An event is compared with the most similar of some plain inliers. That inlier is turned into the event one field at a
time, once with the most different field first and once with it last. A field's effect is the mean rise in suspicion
at its step. Changing each field alone would find nothing where two fields each suffice, or where the score is at its
ceiling. Only a rise that lasts counts: parting two correlated fields looks suspicious until the second one follows.

Entity features that measure one thing, such as the frauds of 7 and of 30 days, make one reason. It has the sum of their
effects, and the words of the strongest.
"""

import math
from collections import Counter, defaultdict
from datetime import UTC, datetime

import numpy as np
from msgspec import Struct

from stream_icp.features.entities import model_schema
from stream_icp.features.wording import describe, fact_of
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field
from stream_icp.models.arithmetic import Floats, Indices
from stream_icp.models.pipeline import Pipeline

_TYPICAL_ROWS = 512
_CELLS_AT_ONCE = 1 << 21
_FAR = 3.0
"""In standard deviations. Beyond it a field is simply different, and has no more say in which inlier is nearest."""
_SMALLEST_SHARE = 0.02
_LARGEST = 1e100


class Reason(Struct, frozen=True):
    """One fact about an event that made it suspicious, as a flag shows it."""

    field: str
    """A column, or a feature of the entity in words."""
    value: float | bool | str | None
    effect: float
    """About the natural logarithm of how many times rarer among inliers the field makes the event's score."""
    feature: str
    """The name of the column or the feature, which unlike `field` never holds a value."""


class Explainer:
    """It costs at most two scorings for each field of each event. An event's reasons do not depend on the others."""

    def __init__(self, pipeline: Pipeline, typical: Rows) -> None:
        """`typical` holds inliers as the model sees them, of which a few hundred are kept."""
        self._pipeline = pipeline
        schema = model_schema(pipeline.schema)
        self._fields = [*schema.numeric, *schema.categorical]
        facts = defaultdict(list)
        for at, field in enumerate(self._fields):
            facts[fact_of(pipeline.schema, field.name)].append(at)
        self._alike = [np.array(columns) for columns in facts.values() if len(columns) > 1]
        typical = typical.take(slice(None, None, math.ceil(len(typical) / _TYPICAL_ROWS)))
        suspicion = pipeline.suspicion(typical)
        plainest = np.argsort(suspicion, kind="stable")[: (len(typical) + 1) // 2]
        self._plain, self._plain_suspicion = typical.take(plainest), suspicion[plainest]

        numbers = np.ma.masked_invalid(np.clip(typical.numbers, -_LARGEST, _LARGEST))
        self._spread = np.maximum(numbers.std(axis=0).filled(0.0), 1 / _LARGEST)
        self._spread[[field.kind == "timestamp" for field in schema.numeric]] = np.inf  # Later is not odder.
        self._size = len(typical)
        self._gaps = np.isnan(typical.numbers).sum(axis=0)
        self._words = [Counter(column) for column in typical.categories.T.tolist()]

    def explain(self, rows: Rows, count: int) -> list[list[Reason]]:
        """For each event, its `count` strongest reasons at most, strongest first."""
        width = len(self._fields)
        size = max(1, _CELLS_AT_ONCE // (width * max(2 * width, len(self._plain))))
        reasons = []
        for start in range(0, len(rows), size):
            part = rows.take(slice(start, start + size))
            effects = self._one_for_each_fact(self._effects(part))
            strongest = np.argsort(-effects, axis=1, kind="stable")[:, :count].tolist()
            for columns, effect, numbers, words in zip(
                strongest, effects.tolist(), part.numbers.tolist(), part.categories.tolist(), strict=True
            ):
                values, least = numbers + words, _SMALLEST_SHARE * sum(effect)
                reasons.append(
                    [self._reason(self._fields[at], values[at], effect[at]) for at in columns if effect[at] > least]
                )
        return reasons

    def _one_for_each_fact(self, effects: Floats) -> Floats:
        for columns in self._alike:
            shared = effects[:, columns]
            effects[:, columns] = 0.0
            effects[np.arange(len(effects)), columns[shared.argmax(axis=1)]] = shared.cumsum(axis=1)[:, -1]
        return effects

    def _effects(self, rows: Rows) -> Floats:
        nearest, distances = self._nearest(rows)
        ranks = np.argsort(np.argsort(-distances, axis=1, kind="stable"), axis=1)
        differing, steps = np.count_nonzero(distances, axis=1)[:, None], np.arange(len(self._fields) + 1)
        # At step k, the first path has the event's k most different fields, and the second has all but those.
        needed = np.stack([(steps > 0) & (steps <= differing), (steps > 0) & (steps < differing)])
        path, event, step = np.nonzero(needed)
        own = (ranks[event] < step[:, None]) != path[:, None]
        split, inlier = rows.numbers.shape[1], nearest[event]
        mixed = Rows(
            np.where(own[:, :split], rows.numbers[event], self._plain.numbers[inlier]),
            np.where(own[:, split:], rows.categories[event], self._plain.categories[inlier]),
        )
        suspicion = np.broadcast_to(self._plain_suspicion[nearest, None], needed.shape).copy()
        suspicion[needed] = self._pipeline.suspicion(mixed)
        whole = np.take_along_axis(suspicion[0], differing, axis=1)
        first, last = np.where(steps > differing, whole, suspicion[0]), np.where(steps == 0, whole, suspicion[1])
        rises = _lasting_rises(first) + _lasting_rises(last[:, ::-1])[:, ::-1]
        return np.take_along_axis(rises, ranks, axis=1) / 2

    def _nearest(self, rows: Rows) -> tuple[Indices, Floats]:
        """Each event's plain inlier, and how far each field is from that one's: 0 only where they are equal."""
        own, plain = np.clip(rows.numbers, -_LARGEST, _LARGEST), self._plain
        apart = np.fmin(np.abs(own[:, None] - plain.numbers) / self._spread, _FAR)
        apart[np.isnan(own)[:, None] & np.isnan(plain.numbers)] = 0.0
        nearest = (apart.sum(axis=2) + (rows.categories[:, None] != plain.categories).sum(axis=2)).argmin(axis=1)

        numbers, gaps = plain.numbers[nearest], np.isnan(own)
        distances = np.abs(own - np.clip(numbers, -_LARGEST, _LARGEST)) / self._spread + (own != numbers)
        rarity = self._rarity(np.where(gaps, self._gaps, self._size - self._gaps))
        distances = np.where(gaps | np.isnan(numbers), rarity * (gaps != np.isnan(numbers)), distances)
        seen = [[words[word] for words, word in zip(self._words, row, strict=True)] for row in rows.categories.tolist()]
        words = self._rarity(np.array(seen)) * (rows.categories != plain.categories[nearest])
        return nearest, np.hstack([distances, words])

    def _rarity(self, seen: Indices) -> Floats:
        """One more than how far out a normal value is about as rare as what was `seen` so often."""
        rarity: Floats = 1 + np.sqrt(2 * np.log((self._size + 1) / (seen + 0.5)))
        return rarity

    def _reason(self, field: Field, value: float | str | None, effect: float) -> Reason:
        words = describe(self._pipeline.schema, field.name, value) if isinstance(value, float) else None
        return Reason(words or field.name, self._shown(field, value), float(f"{effect:.3g}"), field.name)

    def _shown(self, field: Field, value: float | str | None) -> float | bool | str | None:
        if not isinstance(value, float):
            return value
        if math.isnan(value):
            return None
        if field.kind == "boolean" and value in (0, 1):
            return bool(value)
        dated = (field.name, "timestamp") in ((each.name, each.kind) for each in self._pipeline.schema.fields)
        if dated and 0 <= value < 2**37:
            return datetime.fromtimestamp(value, UTC).isoformat().removesuffix("+00:00")
        return value


def _lasting_rises(path: Floats) -> Floats:
    """The rise at each step, of the lowest suspicion that is still to come."""
    return np.diff(np.minimum.accumulate(path[:, ::-1], axis=1)[:, ::-1], axis=1)

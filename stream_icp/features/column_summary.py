"""A plain summary of each column, and the same measures of any stretch of events. The summary is a stored format."""

import math
from collections import Counter
from collections.abc import Sequence
from enum import IntEnum
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.features.derived import derived, key_columns
from stream_icp.features.entities import amount_reader, model_schema
from stream_icp.features.keys import Keys
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

STRETCH = 250
"""Events are measured so many at a time."""
_MOST_STRETCHES = 40
_LEVELS = (0.15, 0.5, 0.85)
_COMMON, _MOST_COMMON = 0.02, 10
_CROWD = 0.04
"""A value that has less of a stretch is not looked for."""
_TIMES_AS_COMMON = 10
_SHORTEST_GAP = 60.0


class Trait(IntEnum):
    """What is measured of a column. All but `PACE` are shares of the events. Summaries hold the names."""

    MISSING = 0
    FILLED = 1
    ZERO = 2
    NEGATIVE = 3
    LOW = 4
    BELOW_MEDIAN = 5
    ABOVE_MEDIAN = 6
    HIGH = 7
    CROWD = 8
    """The share of the commonest value among those that were far rarer in history."""
    GAIN = 9
    """The most that one of history's commonest values has gained."""
    REPEAT = 10
    """Of the entity: the event has the amount of one of its last three."""
    PACE = 11
    """Of the entity: the logarithm of its events a day, judging by the median time since its last."""


class ColumnSummary(msgspec.Struct, frozen=True, omit_defaults=True):
    """One column among a version's calibration inliers. A trait that is 0 is left out."""

    name: str
    quantiles: tuple[float, ...] = ()
    commonest: tuple[tuple[float | str, float], ...] = ()
    """Values with their shares. There are none of a card, a terminal or a derived feature."""
    usual: dict[str, float] = {}
    highest: dict[str, float] = {}
    """In nearly any stretch, so that nights and weekends are allowed for."""


def summarise(schema: Schema, rows: Rows, keys: Keys | None) -> tuple[ColumnSummary, ...]:
    """The summary of some events as models see them, in their order: numbers, categories and then any key columns."""
    starts = np.unique(np.linspace(0, max(len(rows) // STRETCH - 1, 0), _MOST_STRETCHES).astype(np.intp)) * STRETCH
    stretches = [np.arange(start, min(start + STRETCH, len(rows))) for start in starts]
    sample, seen, sent = rows.take(np.concatenate(stretches)), model_schema(schema), set(schema.fields)
    columns = []
    for field, numbers in zip(seen.numeric, sample.numbers.T, strict=True):
        known = numbers[~np.isnan(numbers)] if field.kind != "timestamp" else numbers[:0]
        quantiles = tuple(np.quantile(known, _LEVELS, method="lower").tolist()) if len(known) else ()
        commonest = _commonest(known.tolist(), len(sample)) if field in sent else ()
        columns.append(ColumnSummary(field.name, quantiles, commonest))
    for field, words in zip(seen.categorical, sample.categories.T.tolist(), strict=True):
        columns.append(ColumnSummary(field.name, commonest=_commonest(words, len(sample))))
    if schema.entities and keys is not None:
        columns += map(ColumnSummary, key_columns(schema.entities))

    meter = Meter(schema, columns)
    measured = np.array([meter.measure(rows.take(at), None if keys is None else keys[at]) for at in stretches])
    usual, highest = measured.mean(axis=0), np.quantile(measured, 0.95, axis=0, method="nearest")
    gaps = [np.isnan(rows.numbers), np.equal(rows.categories, np.array(None)), *([] if keys is None else [keys == 0])]
    usual[:, Trait.MISSING] = np.concatenate([each.mean(axis=0) for each in gaps])  # of all rows, as 0 means never
    return tuple(
        msgspec.structs.replace(column, usual=_named(usual[at]), highest=_named(highest[at]))
        for at, column in enumerate(columns)
    )


class Meter:
    """Measures stretches of events against the quantiles and the commonest values of a summary."""

    def __init__(self, schema: Schema, columns: Sequence[ColumnSummary]) -> None:
        seen, sent = model_schema(schema), set(schema.fields)
        self._numeric, self._categorical = len(seen.numeric), len(seen.categorical)
        self._commonest = [dict(column.commonest) for column in columns]
        quantiles = [column.quantiles or (np.nan,) * len(_LEVELS) for column in columns[: self._numeric]]
        self._low, self._median, self._high = np.array(quantiles).reshape(-1, len(_LEVELS)).T[:, :, None]
        self._sent = [at for at, field in enumerate(seen.numeric) if field in sent and field.kind != "timestamp"]
        self._amounts = amount_reader(schema)
        places = {field.name: at for at, field in enumerate(seen.numeric)}
        features = [each for each in derived(schema.entities) if each.name in places] if schema.entities else []
        self._gaps = [places[each.name] for each in features if each.measure == "gap"]
        self._counts = [
            places[each.name] for each in sorted(features, key=attrgetter("span")) if each.measure == "count"
        ]
        self._previous = [places[each.name] for each in features if each.measure.endswith("previous")]

    def measure(self, rows: Rows, keys: Keys | None) -> Floats:
        """By column and `Trait`."""
        counts, size = np.zeros((len(self._commonest), len(Trait))), len(rows)
        numbers = np.ascontiguousarray(rows.numbers.T)
        traits = {
            Trait.MISSING: np.isnan(numbers),
            Trait.ZERO: numbers == 0,
            Trait.NEGATIVE: numbers < 0,
            Trait.LOW: numbers < self._low,
            Trait.BELOW_MEDIAN: numbers < self._median,
            Trait.ABOVE_MEDIAN: numbers > self._median,
            Trait.HIGH: numbers > self._high,
        }
        counts[: self._numeric, list(traits)] = np.array(list(traits.values())).sum(axis=2, dtype=np.uint16).T

        ordered, run = np.sort(numbers[self._sent], axis=1), max(1, int(_CROWD * size))
        for place in np.flatnonzero((ordered[:, run:] == ordered[:, :-run]).any(axis=1)).tolist():
            values = ordered[place]
            self._count_values(counts, self._sent[place], Counter(values[np.abs(values) > 0].tolist()), size)
        others: list[tuple[list[Any], int | None]] = [(column, None) for column in rows.categories.T.tolist()]
        others += [(column, 0) for column in ([] if keys is None else keys.T.tolist())]
        for at, (column, missing) in enumerate(others, self._numeric):
            tally = Counter(column)
            counts[at, Trait.MISSING] = tally.pop(missing, 0)
            self._count_values(counts, at, tally, size)
        counts[:, Trait.FILLED] = size - counts[:, Trait.MISSING]

        measures = counts / size
        if self._gaps and keys is not None:
            entity = self._numeric + self._categorical
            measures[entity, [Trait.REPEAT, Trait.PACE]] = self._of_entities(rows)
        return measures

    def _count_values(self, counts: Floats, column: int, tally: Counter[Any], size: int) -> None:
        usual = self._commonest[column]
        counts[column, Trait.GAIN] = max([0, *(tally[value] - share * size for value, share in usual.items())])
        for value, count in tally.most_common(len(usual) + 1):
            if count > _TIMES_AS_COMMON * usual.get(value, 0) * size:
                counts[column, Trait.CROWD] = count
                break

    def _of_entities(self, rows: Rows) -> tuple[float, float]:
        gaps, repeats = np.nan_to_num(rows.numbers[:, self._gaps[0]]), 0.0
        if self._amounts and self._previous and self._counts:
            amounts = np.abs(self._amounts(rows))[:, None]
            # An event's own amount stands in for those that its entity has not had.
            has_had = rows.numbers[:, self._counts[-1:]] > np.arange(len(self._previous))
            with np.errstate(all="ignore"):  # Events may hold any number.
                same = np.abs(rows.numbers[:, self._previous] - amounts) < 1e-6 * amounts
            repeats = (same & has_had).any(axis=1).mean()
        return repeats, math.log(86_400 / max(float(np.median(gaps)), _SHORTEST_GAP))


def _commonest(values: Sequence[float | str | None], size: int) -> tuple[tuple[float | str, float], ...]:
    ranked = Counter(value for value in values if value is not None).most_common(_MOST_COMMON)
    return tuple((value, round(count / size, 4)) for value, count in ranked if count >= max(_COMMON * size, 5))


def _named(measures: Floats) -> dict[str, float]:
    return {trait.name.lower(): float(f"{measures[trait]:.4g}") for trait in Trait if measures[trait]}

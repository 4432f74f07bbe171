"""Which features are derived from profiles and reports, and their names."""

from functools import lru_cache
from typing import NamedTuple

from stream_icp.durations import written
from stream_icp.features.decay import MEASURES
from stream_icp.features.habits import Remembered, habit_measures
from stream_icp.features.reports import report_measures
from stream_icp.inputs.schema import Entities, Schema

FEATURE_SET = 2
"""The one that `fit` gives a new version. See `Entities.feature_set`."""

# Stores hold these names, so they must never change.
_NAMES = {
    "gap": "{key} seconds since last event",
    "count": "{key} events {span}",
    "mean": "{key} mean {amount} {span}",
    "ratio": "{amount} over {key} mean {span}",
    "usual": "{key} usual {amount}",
    "usual ratio": "{amount} over {key} usual",
    "deviation": "{amount} deviation for {key}",
    "sum": "{key} total {amount} {span}",
    "previous": "{key} previous {amount}",
    "second previous": "{key} second previous {amount}",
    "third previous": "{key} third previous {amount}",
    "met": "{key} seconds since same {other}",
    "uses": "{key} events with same {other}",
    "new recently": "{key} new {other} recently",
    "new": "{key} new {other}",
    "frauds": "{key} frauds {span}",
    "last fraud": "{key} days since last fraud",
    "first fraud": "{key} days since first fraud",
    "known frauds": "{key} known frauds {span}",
    "last known fraud": "{key} days since last known fraud",
    "first known fraud": "{key} days since first known fraud",
}


class Derived(NamedTuple):
    """One feature, and its column among all profile features followed by all report features."""

    name: str
    column: int
    measure: str
    key: str
    span: float
    other: str
    """The remembered column that the feature is about, or empty."""

    @property
    def is_report(self) -> bool:
        """Whether it comes from confirmed frauds rather than from a profile."""
        return "fraud" in self.measure


def key_columns(entities: Entities) -> list[str]:
    """The entity, if there is one, and then the watched columns."""
    return [name for name in (entities.entity, *entities.watch) if name is not None]


def has_entity_features(schema: Schema) -> bool:
    """Whether an event's features depend on other events."""
    return schema.entities is not None and bool(key_columns(schema.entities))


def remembered(entities: Entities) -> Remembered | None:
    """What profiles remember beside activity. The first feature set has nothing."""
    if entities.feature_set < 2 or entities.entity is None:
        return None
    return Remembered(entities.watch, entities.categories, entities.horizon)


@lru_cache(maxsize=16)
def derived(entities: Entities) -> tuple[Derived, ...]:
    """The features that models see, in order."""
    measures = []
    if entities.entity:
        measures += [(entities.entity, *measure, "") for measure in MEASURES]
        if columns := remembered(entities):
            measures += [(entities.entity, *measure) for measure in habit_measures(columns)]
    measures += [(key, *measure, "") for key in key_columns(entities) for measure in report_measures(entities)]
    features = []
    for column, (key, measure, span, other) in enumerate(measures):
        lacks_amount = not entities.amount and "{amount}" in _NAMES[measure]
        would_keep_growing = measure in ("count", "sum") and span > entities.horizon
        if not (lacks_amount or would_keep_growing):
            name = _NAMES[measure].format(key=key, amount=entities.amount, span=written(span), other=other)
            features.append(Derived(name, column, measure, key, span, other))
    return tuple(features)

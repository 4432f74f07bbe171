"""Which features are derived from profiles and reports: their names, and what they mean."""

from functools import lru_cache
from typing import NamedTuple

from stream_icp.durations import written
from stream_icp.features.decay import DAY, MEASURES
from stream_icp.features.reports import report_measures
from stream_icp.inputs.schema import Entities, Schema

# A name, which stores hold and which must never change, and the words for a value.
_WORDING = {
    "gap": ("{key} seconds since last event", "{value:,.0f} seconds since this {key}'s last event"),
    "count": ("{key} events {span}", "about {value:,.1f} earlier events of this {key}, fading over {span}"),
    "mean": ("{key} mean {amount} {span}", "this {key}'s mean {amount} over {span} is {value:,.2f}"),
    "ratio": ("{amount} over {key} mean {span}", "{amount} is {value:.3g} times this {key}'s mean over {span}"),
    "usual": ("{key} usual {amount}", "this {key}'s usual {amount} is {value:,.2f}"),
    "usual ratio": ("{amount} over {key} usual", "{amount} is {value:.3g} times what is usual for this {key}"),
    "deviation": (
        "{amount} deviation for {key}",
        "{amount} is {value:+.1f} typical deviations from this {key}'s usual",
    ),
    "frauds": ("{key} frauds {span}", "confirmed frauds on this {key} in the latest {span} of labels: {value:,.0f}"),
    "last fraud": ("{key} days since last fraud", "the last confirmed fraud on this {key} was {value:.1f} days ago"),
    "first fraud": ("{key} days since first fraud", "recent fraud on this {key} began {value:.1f} days ago"),
    "known frauds": ("{key} known frauds {span}", "known frauds on this {key} in the last {span}: {value:,.0f}"),
    "last known fraud": (
        "{key} days since last known fraud",
        "the last known fraud on this {key} was {value:.1f} days ago",
    ),
    "first known fraud": (
        "{key} days since first known fraud",
        "recent known fraud on this {key} began {value:.1f} days ago",
    ),
}


class Derived(NamedTuple):
    """One feature, and its column among all profile features followed by all report features."""

    name: str
    column: int
    measure: str
    key: str
    span: float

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


@lru_cache(maxsize=16)
def derived(entities: Entities) -> tuple[Derived, ...]:
    """The features that models see, in order."""
    measures = [(entities.entity, *measure) for measure in MEASURES] if entities.entity else []
    measures += [(key, *measure) for key in key_columns(entities) for measure in report_measures(entities)]
    return tuple(
        Derived(
            _WORDING[measure][0].format(key=key, amount=entities.amount, span=written(span)), column, measure, key, span
        )
        for column, (key, measure, span) in enumerate(measures)
        if (entities.amount or "{amount}" not in _WORDING[measure][0])
        and (measure != "count" or span <= entities.horizon)
    )


def describe(schema: Schema, field_name: str, value: float | None) -> str | None:
    """The value of a derived feature in words, or `None` for any other field."""
    entities = schema.entities
    feature = entities and next((f for f in derived(entities) if f.name == field_name), None)
    if not entities or not feature:
        return None
    if value is None or value != value:
        return f"{entities.amount} is missing"
    if feature.measure == "gap" and value >= entities.horizon:
        return f"no event of this {feature.key} in the last {written(entities.horizon)}"
    never = {"last fraud": (entities.label_delay + entities.horizon) / DAY, "first fraud": 0.0}
    if value == never.get(feature.measure):
        return f"no confirmed fraud on this {feature.key} in the latest {written(feature.span)} of labels"
    if value == {"last known fraud": feature.span / DAY, "first known fraud": 0.0}.get(feature.measure):
        return f"no known fraud on this {feature.key} in the last {written(feature.span)}"
    words = _WORDING[feature.measure][1]
    return words.format(key=feature.key, amount=entities.amount, span=written(feature.span), value=value)

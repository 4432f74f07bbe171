"""Derived features in an analyst's words, and which of them tell the same fact."""

from math import ceil, isnan

from stream_icp.durations import in_words
from stream_icp.features.decay import DAY
from stream_icp.features.derived import Derived, derived
from stream_icp.inputs.schema import Entities, Schema

_SIZE = "size of this payment"

# For each measure: the fact that it tells, and the words for a value.
_WORDING = {
    "gap": ("pace", "this {key}'s last event was {seconds} ago"),
    "count": ("pace", "about {value:,.1f} other recent events of this {key}, within {span}"),
    "ratio": (_SIZE, "{amount} is {value:.3g} times this {key}'s mean over {span}"),
    "usual ratio": (_SIZE, "{amount} is {value:.3g} times what is usual for this {key}"),
    "deviation": (_SIZE, "{amount} is {value:+.1f} typical deviations from this {key}'s usual"),
    "usual": ("spending", "this {key}'s usual {amount} is {value:,.2f}"),
    "mean": ("spending", "this {key}'s mean {amount} over {span} is {value:,.2f}"),
    "sum": ("spending", "this {key}'s other recent {amount} adds up to about {value:,.2f}, within {span}"),
    "previous": ("spending", "this {key}'s previous {amount} was {value:,.2f}"),
    "second previous": ("spending", "this {key}'s {amount} two events ago was {value:,.2f}"),
    "third previous": ("spending", "this {key}'s {amount} three events ago was {value:,.2f}"),
    "met": ("habit", "this {key} last used this {other} {seconds} ago"),
    "uses": ("habit", "this {key} used this {other} about {value:,.1f} times lately"),
    "new recently": ("habit", "about {value:,.1f} values of {other} were new for this {key} just lately"),
    "new": ("habit", "about {value:,.1f} values of {other} were new for this {key}, within {span}"),
    "frauds": ("fraud", "confirmed frauds on this {key} in the last {span}: {value:,.0f}"),
    "last fraud": ("fraud", "the last confirmed fraud on this {key} was {days} ago"),
    "first fraud": ("fraud", "recent fraud on this {key} began {days} ago"),
}


def describe(schema: Schema, field_name: str, value: float | None) -> str | None:
    """The value of a derived feature in words, or `None` for any other field."""
    entities, feature = schema.entities, _feature(schema, field_name)
    if not entities or not feature:
        return None
    if value is None or isnan(value):
        return f"{feature.other or entities.amount} is missing"
    measure, reach = _measure(feature), _reach(entities, feature)
    words = _WORDING[measure][1]
    if measure == "gap" and value >= reach:
        words = "no event of this {key} in the last {span}"
    elif (measure, value) in (("met", reach), ("uses", 0)):
        words = "this {other} is new for this {key}"
    elif (measure, value) in (("last fraud", reach / DAY), ("first fraud", 0), ("frauds", 0)):
        words = "no confirmed fraud on this {key} in the last {span}"
    elif measure == "frauds" and value % 1:  # it was scaled down
        words, value = "confirmed frauds on this {key} in the last {span}: at least {value:,}", ceil(value)
    spans = {"span": in_words(reach), "seconds": in_words(value), "days": in_words(value * DAY)}
    return words.format(key=feature.key, other=feature.other, amount=entities.amount, value=value, **spans)


def fact_of(schema: Schema, field_name: str) -> tuple[str, ...]:
    """What fields share if they are different measures of one thing, such as the frauds of 7 and of 30 days."""
    entities = schema.entities
    if feature := _feature(schema, field_name):
        return _WORDING[_measure(feature)][0], feature.key, feature.other
    if entities and entities.entity and field_name == entities.amount:
        return _SIZE, entities.entity, ""
    return (field_name,)


def _feature(schema: Schema, name: str) -> Derived | None:
    return next((each for each in derived(schema.entities) if each.name == name), None) if schema.entities else None


def _measure(feature: Derived) -> str:
    """Frauds read the same whether they count from their own label times or after one delay."""
    return feature.measure.replace("known ", "")


def _reach(entities: Entities, feature: Derived) -> float:
    """How far back from the event a feature looks."""
    if feature.measure == "gap":
        return entities.horizon
    counts_after_the_delay = feature.is_report and not entities.delays
    return feature.span + entities.label_delay * counts_after_the_delay

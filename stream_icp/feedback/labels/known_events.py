"""What the pool knows of a label's event, in a form that outlives a change of the model's columns."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from stream_icp.features.derived import derived, has_entity_features, key_columns
from stream_icp.features.entities import enrich, model_schema, times_and_keys
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import Examples


class KnownEvent(msgspec.Struct, frozen=True, array_like=True):
    """A label's event as the pool stores it, so that it outlives the kept events. Add attributes only at the end."""

    id: str
    hashing: str
    """`hashing` of the schema that made `keys` and any entity features."""
    time: float
    """NaN if it is unknown."""
    keys: list[int]
    values: dict[str, float | str | None] | None = None
    """The model's row by field name, if the event can train."""
    kept_at: float = math.nan
    """When its window opened, if it was found among the kept events."""
    said: dict[str, float | str | None] | None = None
    """Until its event is found: the fields that the label itself has a value for, but for cards and terminals."""


encode_event = msgspec.msgpack.Encoder().encode
decode_event = msgspec.msgpack.Decoder(KnownEvent).decode


def short_digest(value: Any) -> str:
    """Eight characters that stand for a value."""
    return hashlib.blake2b(msgspec.json.encode(value), digest_size=4).hexdigest()


def hashing(schema: Schema) -> str:
    """What two schemas share if their keys and entity features mean the same."""
    if (entities := schema.entities) is None or not has_entity_features(schema):
        return short_digest(None)
    return short_digest([entities.salt, entities.time, entities.amount, entities.entity, entities.watch])


def field_names(schema: Schema) -> list[str]:
    """The columns of a model's rows: numbers, then categories."""
    seen = model_schema(schema)
    return [field.name for field in (*seen.numeric, *seen.categorical)]


def decoded_examples(schema: Schema, rows: Rows, ids: Sequence[Any] | None) -> Examples:
    """Decoded events with their times and keys."""
    times, keys = times_and_keys(schema, rows) if schema.entities else (None, None)
    return Examples.of(rows, np.zeros(len(rows), np.bool_), ids, times, keys).identified(schema)


def model_examples(schema: Schema, events: Examples) -> Examples:
    """Decoded events as a model without entity features sees them."""
    return replace(events, rows=enrich(schema, events.rows, None, None).rows) if schema.entities else events


def known_events(schema: Schema, examples: Examples, with_values: bool = True) -> list[KnownEvent]:
    """One for each example, whose rows are the model's if `with_values`."""
    count, names, hashed_as = len(examples), field_names(schema), hashing(schema)
    times = [math.nan] * count if examples.times is None else examples.times.tolist()
    keys = [[]] * count if examples.keys is None else examples.keys.tolist()
    rows = zip(examples.rows.numbers.tolist(), examples.rows.categories.tolist(), strict=True)
    values = [dict(zip(names, numbers + words, strict=True)) if with_values else None for numbers, words in rows]
    return list(map(KnownEvent, examples.ids, [hashed_as] * count, times, keys, values))


def may_be_lacking(schema: Schema) -> set[str]:
    """The features that an event may lack and still train: a later `fit` can derive others from the same columns."""
    return {feature.name for feature in derived(schema.entities)} if schema.entities else set()


def trains(schema: Schema, whole: bool = False) -> Callable[[KnownEvent], bool]:
    """A test of whether an event can train a model of this schema, or with `whole` whether it has every feature."""
    hashed_as, optional = hashing(schema), set() if whole else may_be_lacking(schema)
    numeric = {field.name: field.kind != "category" for field in model_schema(schema).fields}

    def test(event: KnownEvent) -> bool:
        if (values := event.values) is None or event.hashing != hashed_as:
            return False
        return all(
            isinstance(values[name], float) == is_number if name in values else name in optional
            for name, is_number in numeric.items()
        )

    return test


def to_examples(schema: Schema, events: Sequence[KnownEvent], outlier: Sequence[bool]) -> Examples:
    """The inverse of `known_events`, for events that fit the schema."""
    seen, count, rows = model_schema(schema), len(events), [event.values or {} for event in events]
    numbers, words = np.empty((count, len(seen.numeric))), np.empty((count, len(seen.categorical)), object)
    for at, field in enumerate(seen.numeric):
        numbers[:, at] = [row.get(field.name, math.nan) for row in rows]
    for at, field in enumerate(seen.categorical):
        words[:, at] = [row[field.name] for row in rows]
    times = keys = None
    if schema.entities:
        times = np.array([event.time for event in events], np.float64)
        keys = np.array([event.keys for event in events], np.uint64).reshape(count, len(key_columns(schema.entities)))
    return Examples.of(Rows(numbers, words), outlier, [event.id for event in events], times, keys)

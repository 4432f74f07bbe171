"""From decoded rows to the rows that models see: entity and watched columns out, profiles and reports in."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.features.derived import derived, key_columns, remembered
from stream_icp.features.encoder import LIMIT
from stream_icp.features.habits import tags_of
from stream_icp.features.history import Arrays, replay
from stream_icp.features.keys import Keys, hashed
from stream_icp.features.profiles import Profiles, States
from stream_icp.features.records import Payments, record_format
from stream_icp.features.reports import Reports
from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Entities, Field, Schema


class Enriched(NamedTuple):
    """Events as models see them, with what labels and the changelog need."""

    rows: Rows
    times: NDArray[np.float64]
    keys: Keys
    states: States
    retried: NDArray[np.bool_] | None = None
    """Which of the events repeated a recent one, if any did."""


def model_schema(schema: Schema) -> Schema:
    """The fields that models see: no key column, and nothing in `dropped`. Without entities, the schema itself."""
    entities = schema.entities
    if entities is None:
        return schema
    kept = [
        Field(field.name, "timestamp") if field.name == entities.time else field  # seconds give a time of day, too
        for field in schema.fields
        if field.name not in key_columns(entities)
    ]
    added = [Field(feature.name, "number") for feature in derived(entities)]
    fields = tuple(field for field in (*kept, *added) if field.name not in schema.dropped)
    return msgspec.structs.replace(schema, fields=fields, entities=None)


def usable(schema: Schema, rows: Rows) -> dict[int, Rejection]:
    """The events that cannot be enriched, because they have no time."""
    if schema.entities is None or not key_columns(schema.entities):
        return {}
    rejection = Rejection(Cause.INVALID_VALUE, f"The field {schema.entities.time!r} is missing, and features need it.")
    return dict.fromkeys(np.flatnonzero(np.isnan(rows.numbers[:, _layout(schema).time])).tolist(), rejection)


def times_and_keys(schema: Schema, rows: Rows) -> tuple[NDArray[np.float64], Keys]:
    """Each event's time, and the hashes of its entity and watched values, with 0 for a missing one."""
    return _layout(schema).times_and_keys(rows)


def sent_amounts(schema: Schema, rows: Rows) -> NDArray[np.float64]:
    """The amounts of decoded events, or zeros if the model has none."""
    return _layout(schema).amounts(rows)


def enrich(
    schema: Schema,
    rows: Rows,
    profiles: Profiles | None,
    reports: Reports | None,
    ids: Sequence[Any] | None = None,
    without_amounts: NDArray[np.bool_] | None = None,
) -> Enriched:
    """Count consecutive events into `profiles`. Without profiles every entity is new; without reports, clean."""
    layout = _layout(schema)
    times, keys = layout.times_and_keys(rows)
    features, states, retried = np.empty((len(rows), 0)), np.empty((0, 0), object), None
    if layout.entities.entity and profiles is not None:
        payments = layout.payments(rows, times, keys)
        if without_amounts is not None:
            payments.amounts[without_amounts] = np.nan
        features, states, retried = profiles.update(layout.form, payments, ids)
    elif layout.entities.entity:
        features = layout.form.of_strangers(layout.payments(rows, times, keys))
    if reports is None:
        reports = Reports(schema, times[:0], keys[:0])
    return Enriched(layout.model_rows(rows, features, reports.features(times, keys)), times, keys, states, retried)


def enrich_history(
    schema: Schema, rows: Rows, outlier: NDArray[np.bool_], label_times: NDArray[np.float64] | None = None
) -> tuple[Enriched, Arrays | None]:
    """What `enrich` gives for these events in time order, and the profiles that they leave. Each needs a time."""
    layout = _layout(schema)
    times, keys = layout.times_and_keys(rows)
    features, states, arrays = np.empty((len(rows), 0)), np.empty((0, 0), object), None
    if layout.entities.entity:
        features, arrays = replay(layout.form, layout.payments(rows, times, keys))
    frauds = Reports(schema, times[outlier], keys[outlier], None if label_times is None else label_times[outlier])
    return Enriched(layout.model_rows(rows, features, frauds.features(times, keys)), times, keys, states), arrays


def derived_again(
    schema: Schema, rows: Rows, times: NDArray[np.float64], keys: Keys, profiles: Profiles | None, reports: Reports
) -> Rows:
    """Consecutive events as models saw them, with the features of these reports, and of any profiles, in place."""
    layout, numbers = _layout(schema), rows.numbers.copy()
    of_profiles = np.empty((len(rows), layout.form.width if layout.entities.entity else 0))
    if profiles is not None:
        of_profiles = profiles.update(layout.form, payments_of_model_rows(schema, rows, times, keys))[0]
        np.minimum(of_profiles[:, 0], layout.entities.horizon, out=of_profiles[:, 0])
    features = np.hstack([of_profiles, reports.features(times, keys)])
    columns = {field.name: at for at, field in enumerate(model_schema(schema).numeric)}
    for feature in derived(layout.entities):
        if feature.name in columns and (feature.is_report or profiles is not None):
            numbers[:, columns[feature.name]] = features[:, feature.column]
    return Rows(numbers, rows.categories)


def payments_of_model_rows(schema: Schema, rows: Rows, times: NDArray[np.float64], keys: Keys) -> Payments:
    """What profiles read of events that were kept as the model saw them."""
    entities, seen = _layout(schema).entities, model_schema(schema)
    words = dict(zip((field.name for field in seen.categorical), rows.categories.T, strict=True))
    amounts = read(rows) if (read := amount_reader(schema)) else np.zeros(len(rows))
    return _payments(entities, times, keys, amounts, [words[name] for name in entities.categories])


def amount_reader(schema: Schema) -> Callable[[Rows], NDArray[np.float64]] | None:
    """What gives each event's amount from the rows that models see, if those tell it."""
    if (entities := schema.entities) is None or entities.amount is None:
        return None
    columns = {field.name: at for at, field in enumerate(model_schema(schema).numeric)}
    if (amount := columns.get(entities.amount)) is not None:
        return lambda rows: rows.numbers[:, amount]
    measures = {each.measure: columns[each.name] for each in derived(entities) if each.name in columns}
    if "usual" in measures:  # the amount itself is ignored
        return lambda rows: rows.numbers[:, measures["usual"]] * rows.numbers[:, measures["usual ratio"]]
    return None


def _payments(
    entities: Entities,
    times: NDArray[np.float64],
    keys: Keys,
    amounts: NDArray[np.float64],
    categories: Sequence[NDArray[np.object_]],
) -> Payments:
    """What profiles read. Amounts lose their sign, since some ledgers write every payment as negative."""
    values = keys[:, :0]
    if remembered(entities):
        named = zip(entities.categories, categories, strict=True)
        values = np.column_stack([keys[:, 1:], *(hashed(entities.salt, name, each.tolist()) for name, each in named)])
    return Payments(keys[:, 0], times, np.minimum(np.abs(amounts), LIMIT), tags_of(values))


class _Layout:
    """Where a schema's rows hold each thing."""

    def __init__(self, fields: tuple[Field, ...], entities: Entities, dropped: tuple[str, ...]) -> None:
        hidden = {*key_columns(entities), *dropped}
        numeric, categorical = ([f.name for f in part] for part in (Schema(fields).numeric, Schema(fields).categorical))
        self.entities = entities
        self.form = record_format(remembered(entities))
        self.time = numeric.index(entities.time)
        self._amount = None if entities.amount is None else numeric.index(entities.amount)
        self._keys = [(name, categorical.index(name)) for name in key_columns(entities)]
        self._remembered = [categorical.index(name) for name in entities.categories]
        self._categories = [at for at, name in enumerate(categorical) if name not in hidden]
        self._numbers = np.array(
            [at for at, name in enumerate(numeric) if name not in hidden]
            + [len(numeric) + feature.column for feature in derived(entities) if feature.name not in hidden],
            dtype=np.intp,
        )

    def times_and_keys(self, rows: Rows) -> tuple[NDArray[np.float64], Keys]:
        keys = np.empty((len(rows), len(self._keys)), np.uint64)
        for column, (name, at) in enumerate(self._keys):
            keys[:, column] = hashed(self.entities.salt, name, rows.categories[:, at].tolist())
        return rows.numbers[:, self.time].copy(), keys

    def amounts(self, rows: Rows) -> NDArray[np.float64]:
        return np.zeros(len(rows)) if self._amount is None else rows.numbers[:, self._amount]

    def payments(self, rows: Rows, times: NDArray[np.float64], keys: Keys) -> Payments:
        words = [rows.categories[:, at] for at in self._remembered]
        return _payments(self.entities, times, keys, self.amounts(rows), words)

    def model_rows(self, rows: Rows, profile: NDArray[np.float64], report: NDArray[np.float64]) -> Rows:
        numbers = np.concatenate([rows.numbers, profile, report], axis=1)
        if self.entities.entity:
            gaps = numbers[:, rows.numbers.shape[1]]
            np.minimum(gaps, self.entities.horizon, out=gaps)
        return Rows(numbers.take(self._numbers, axis=1), rows.categories.take(self._categories, axis=1))


_layouts = lru_cache(maxsize=16)(_Layout)


def _layout(schema: Schema) -> _Layout:
    if schema.entities is None:
        raise ValueError("Profiles and reports need a schema that was fitted with a time column.")
    return _layouts(schema.fields, schema.entities, tuple(schema.dropped))

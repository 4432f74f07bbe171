"""Raw transactions as examples, with the features that each would have had when it came."""

from collections.abc import Sequence
from dataclasses import replace
from hashlib import blake2b

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.features.categories import worth_remembering
from stream_icp.features.decay import DAY
from stream_icp.features.derived import FEATURE_SET, derived
from stream_icp.features.entities import model_schema
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import name_key, quoted
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Entities, Schema
from stream_icp.models.arithmetic import Indices
from stream_icp.store.examples import Examples
from stream_icp.training.history.label_times import Delays
from stream_icp.training.history.maturity import mature_age
from stream_icp.training.history.roles import Roles
from stream_icp.training.history.time_split import TimeSplit


def named_as_in(table: Table, roles: Roles, label: str, id_field: str | None) -> Roles:
    """The roles with the table's own spelling of each column, none of which may have two."""
    flags: dict[int, str] = {table.find(label, "for --label"): "--label"}
    if id_field is not None:
        flags[table.find(id_field, "for --id")] = "--id"

    def named(name: str, flag: str) -> str:
        column = table.find(name, f"for {flag}")
        if flags.setdefault(column, flag) != flag:
            raise InputError(f"{flags[column]} and {flag} name the same column, {quoted(table.names[column])}.")
        return table.names[column]

    entity = roles.entity and named(roles.entity, "--entity")
    watch = {
        named(name, "--watch")
        for name in roles.watch
        if not entity or table.find(name, "for --watch") != table.find(entity, "")
    }
    time, amount = named(roles.time, "--time"), roles.amount and named(roles.amount, "--amount")
    if table.clock:
        named(table.clock, "--time")
    label_time = roles.label_time and named(roles.label_time, "--label-time")
    return replace(roles, time=time, entity=entity, amount=amount, watch=tuple(sorted(watch)), label_time=label_time)


def with_entities(
    schema: Schema,
    roles: Roles,
    split: TimeSplit,
    ignore: Sequence[str],
    delays: Delays | None,
    training: Examples,
    shared_ids: bool = False,
) -> Schema:
    """The schema with its entities. What is read or derived, but kept from the models, is listed as dropped."""
    entities = Entities(
        time=roles.time,
        entity=roles.entity,
        amount=roles.amount,
        watch=roles.watch,
        label_delay=mature_age(roles, delays),
        delays=delays.quantiles if delays else (),
        salt=roles.salt or _salt_of(training.rows),
        horizon=split.horizon,
        feature_set=FEATURE_SET,
        shared_ids=shared_ids,
    )
    categories = worth_remembering(schema, entities, training.rows, training.outlier)
    entities = msgspec.structs.replace(entities, categories=categories)
    dropped = dict(schema.dropped)
    counts_seconds = any(field.name == roles.time and field.kind == "number" for field in schema.fields)
    if split.horizon < DAY or (counts_seconds and not roles.keys):
        dropped[roles.time] = "orders the events, but would only tell earlier ones from later ones"
    for name in filter(None, (roles.time, roles.amount)):
        if name_key(name) in map(name_key, ignore):
            dropped[name] = "ignored on request"
    if roles.label_time:
        dropped[roles.label_time] = "says when each label became known"
    taken = {field.name for field in schema.fields} | dropped.keys()
    for feature in derived(entities):
        if feature.name in taken:
            raise InputError(f"The column {quoted(feature.name)} has the name of a derived feature. Rename it.")
        if feature.is_report and not split.reports:
            dropped[feature.name] = "not used"
    schema = msgspec.structs.replace(schema, entities=entities, dropped=dropped)
    if not model_schema(schema).fields:
        raise InputError(f"History has no column that can be a feature, beside the time in {quoted(roles.time)}.")
    return schema


def _salt_of(history: Rows) -> str:
    """A digest of history's times and other numbers, which nobody can guess without them.

    It is not drawn at random, because the salt decides which values share a tag in a profile. That moves a few
    features, so the same history and seed would not give the same model twice.
    """
    return blake2b(history.numbers.tobytes(), digest_size=16).hexdigest()


def apart(ids: Indices, split: TimeSplit) -> NDArray[np.intp]:
    """The calibration rows whose id does not train. If most do, ids merely restart, and all rows stay."""
    own = ids[split.calibration]
    shared = (own >= 0) & np.isin(own, ids[split.training])
    return split.calibration if shared.mean() > 0.5 else split.calibration[~shared]

"""Choose the categories that profiles remember. Each costs memory in every profile, so only a few can be."""

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.derived import key_columns
from stream_icp.features.keys import Keys, hashed
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Entities, Schema

MOST_CATEGORIES = 3
_MOST_ROWS = 200_000


def worth_remembering(schema: Schema, entities: Entities, rows: Rows, outlier: NDArray[np.bool_]) -> tuple[str, ...]:
    """Those in which a value that is new for the entity says most about fraud. `rows` train, and are in time order.

    A category that never changes within an entity, such as its home state, is left out.
    """
    if entities.entity is None:
        return ()
    names = [field.name for field in schema.categorical]
    words, outlier = rows.categories[-_MOST_ROWS:], outlier[-_MOST_ROWS:]

    def keys_of(name: str) -> Keys:
        return hashed("", name, words[:, names.index(name)].tolist())  # no salt, so that every fit chooses alike

    owners = keys_of(entities.entity)
    returning = (owners != 0) & ~_is_first(owners)
    evidence = {}
    for name in sorted({*names} - {*key_columns(entities), *schema.dropped}):
        values = keys_of(name)
        is_new = (_is_first(owners ^ values) & (values != 0))[returning]
        if is_new.any():
            fraud = outlier[returning]
            evidence[name] = abs(np.mean((is_new - is_new.mean()) * fraud)) / (is_new.std() or 1.0)
    return tuple(sorted(sorted(evidence, key=evidence.__getitem__, reverse=True)[:MOST_CATEGORIES]))


def _is_first(keys: Keys) -> NDArray[np.bool_]:
    first = np.zeros(len(keys), np.bool_)
    first[np.unique(keys, return_index=True)[1]] = True
    return first

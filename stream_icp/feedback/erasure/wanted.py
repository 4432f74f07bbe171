"""Which rows an erasure is about."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.features.entities import times_and_keys
from stream_icp.features.keys import Keys
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import Examples, own_id


@dataclass
class Wanted:
    """The ids and entities to erase, and which of them have been found, so that a mistyped one is not passed over."""

    ids: set[str]
    entities: dict[int, str]
    """The value behind each key."""
    found: set[str] = field(default_factory=set)

    @property
    def keys(self) -> Keys:
        return np.array(list(self.entities), np.uint64)

    def rows(self, part: Examples) -> NDArray[np.bool_]:
        """Which of these rows go."""
        goes = np.fromiter(map(self.ids.__contains__, map(own_id, part.ids.tolist())), np.bool_, len(part))
        if self.entities and part.keys is not None:
            goes |= np.isin(part.keys, self.keys).any(axis=1)
        keys = [] if part.keys is None else part.keys[goes].ravel().tolist()
        self.note(part.ids[goes].tolist(), keys)
        return goes

    def note(self, ids: Iterable[str], keys: Iterable[int]) -> None:
        """Some part of the store held these ids and keys."""
        self.found.update(self.ids.intersection(map(own_id, ids)))
        self.found.update(self.entities[key] for key in keys if key in self.entities)


def entity_keys(schema: Schema, values: Collection[str]) -> dict[int, str]:
    """The key that each value of the --entity column gets, read as it would be in a message."""
    if schema.entities is None or schema.entities.entity is None:
        return {}
    values = list(values)
    decoder = Decoder(msgspec.structs.replace(schema, skip=()))  # these are no events, so none is to be skipped
    decoded = decoder.decode([msgspec.json.encode({schema.entities.entity: value}) for value in values])
    keys = times_and_keys(schema, decoded.rows)[1][:, 0].tolist()
    return {key: values[at] for key, at in zip(keys, decoded.kept, strict=True) if key}

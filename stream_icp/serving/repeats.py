"""A caller that got no reply sends its event again, and must get the same answer."""

from collections import OrderedDict
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

import msgspec
import numpy as np

from stream_icp.features.entities import sent_amounts, times_and_keys
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.serving.replies import Reply

REMEMBERED = 100_000
"""More than profiles know as retries. The core never flags those, so they must not reach it."""


def payment_names(schema: Schema, rows: Rows, ids: Sequence[Any]) -> list[bytes | None]:
    """What a repeat shares with its original, or `None` for an event without an id.

    Some producers use an id again, and another payment must not pass on its answer. So as in a profile, a name covers
    the entity, the time and the amount too. Without an entity, it covers all that the model reads.
    """
    columns: list[list[Any]] = [rows.numbers.tolist(), rows.categories.tolist()]
    if schema.entities and schema.entities.entity:
        times, keys = times_and_keys(schema, rows)
        columns = [keys[:, 0].tolist(), times.tolist(), np.abs(sent_amounts(schema, rows)).tolist()]
    return [
        None if id_ is None or id_ == "" else blake2b(msgspec.json.encode(id_) + ascii(rest).encode()).digest()[:16]
        for id_, *rest in zip(ids, *columns, strict=True)
    ]


class RecentReplies(OrderedDict[bytes, Reply]):
    """The latest answers, by the names of their payments."""

    def remember(self, name: bytes, reply: Reply) -> None:
        self[name] = reply
        if len(self) > REMEMBERED:
            self.popitem(last=False)

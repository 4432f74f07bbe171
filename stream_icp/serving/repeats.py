"""A caller that got no reply sends its event again, and must get the same answer."""

from collections import OrderedDict
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

import msgspec

from stream_icp.inputs.rows import Rows
from stream_icp.serving.replies import Reply

REMEMBERED = 100_000


def payment_names(rows: Rows, ids: Sequence[Any]) -> list[bytes | None]:
    """What a repeat shares with its original, or `None` for an event without an id.

    Some producers use an id again, and another payment must not pass on its answer. So a name covers all that the
    model reads.
    """
    return [
        None if id_ is None or id_ == "" else blake2b(msgspec.json.encode(id_) + ascii(fields).encode()).digest()[:16]
        for id_, *fields in zip(ids, rows.numbers.tolist(), rows.categories.tolist(), strict=True)
    ]


class RecentReplies(OrderedDict[bytes, Reply]):
    """The latest answers, by the names of their payments."""

    def remember(self, name: bytes, reply: Reply) -> None:
        self[name] = reply
        if len(self) > REMEMBERED:
            self.popitem(last=False)

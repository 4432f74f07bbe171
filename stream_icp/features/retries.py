"""A producer's retry gets the profile features of its original, and changes no profile. This is a stored format."""

from collections import deque
from collections.abc import Sequence
from operator import itemgetter
from struct import Struct
from typing import Any, NamedTuple
from zlib import crc32

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.features.keys import Keys
from stream_icp.features.records import Payments, RecordFormat

RECENT_EVENTS = 10_000
"""A retry is recognised while its original is among so many latest events of the partition."""

_HEAD = Struct("<QQ")
"""A memo is an event's number and fingerprint, and then its profile features."""
_BLOCK_KEY, _BLOCK_HEAD = Struct("<cQ"), Struct("<I")
"""A block of memos in the changelog is named by the number of its last. It begins with the size of each."""
_BLOCK_BYTES = 64 << 10
_MIXER = np.uint64(0xD6E8FEB86659FD93)


class Retries(NamedTuple):
    """Which of some consecutive events are retries."""

    originals: NDArray[np.bool_]
    """The events that are not."""
    repeated: dict[int, int | bytes]
    """For each retry, the index of its original, or the memo of an original that came before these events."""

    def copy_features(self, features: Floats) -> None:
        """Give the retries their originals' rows of `features`."""
        for at, original in self.repeated.items():
            if isinstance(original, bytes):
                features[at] = np.frombuffer(original, "<f8", offset=_HEAD.size)
            else:
                features[at] = features[original]


def fingerprints(events: Payments, seeds: Keys) -> Keys:
    """A hash of all that profiles read of each event."""
    state = seeds
    for column in (events.entities, events.times.view(np.uint64), events.amounts.view(np.uint64), *events.tags.T):
        state = (state ^ column) * _MIXER
        state ^= state >> np.uint64(32)
    return state


def identities(form: RecordFormat, events: Payments, ids: Sequence[Any]) -> Keys:
    """What a retry shares with its original: the id, and the event, since ids may be reused. Without an id it is 0."""
    if msgspec.Raw in set(map(type, ids)):  # such as 17.0, whose `repr` would be its address in memory
        ids = [bytes(each) if isinstance(each, msgspec.Raw) else each for each in ids]
    seeds = np.fromiter(map(crc32, map(str.encode, map(repr, ids))), np.uint64, len(ids))
    result = fingerprints(events, seeds * _MIXER + np.uint64(int.from_bytes(form.digest, "little")))
    if None in ids or "" in ids:
        result[[each is None or each == "" for each in ids]] = 0
    return result


def is_block(key: bytes) -> bool:
    """Whether a changelog key is that of memos rather than of a profile."""
    return len(key) == _BLOCK_KEY.size and key[:1] == b"r"


class RecentEvents:
    """Memos of a partition's latest events, by which a retry is known and scored like its original.

    The changelog holds the memos of closed windows in blocks, and loses each block when it is too old to matter.
    """

    def __init__(self) -> None:
        self._count = 0
        self._newer: dict[int, bytes] = {}
        self._older: dict[int, bytes] = {}
        self._restored: dict[int, bytes] = {}
        self._logged: deque[int] = deque()

    def find(self, identities: Keys) -> Retries:
        """Tell retries from originals."""
        self._finish_restoring()
        names, newer, older = identities.tolist(), self._newer, self._older
        originals, repeated = np.ones(len(names), np.bool_), dict[int, int | bytes]()
        distinct = set(names)
        if len(distinct) < len(names) or not (newer.keys().isdisjoint(distinct) and older.keys().isdisjoint(distinct)):
            here: dict[int, tuple[int, int | bytes]] = {}
            number = self._count
            for at, name in filter(itemgetter(1), enumerate(names)):
                known = here.get(name)
                if known is None and (memo := newer.get(name) or older.get(name)):
                    known = _HEAD.unpack_from(memo)[0], memo
                if known and number - known[0] <= RECENT_EVENTS:
                    originals[at], repeated[at] = False, known[1]
                else:
                    here[name], number = (number, at), number + 1
        return Retries(originals, repeated)

    def remember(self, identities: Keys, retries: Retries, features: Floats) -> NDArray[np.object_]:
        """Keep a memo of each original with an id, and return them."""
        named = retries.originals & (identities != 0)
        names = identities[named]
        numbers = np.arange(self._count, self._count + len(names), dtype=np.uint64)
        table = np.column_stack([numbers, names, features[named].view(np.uint64)])
        memos: list[bytes] = np.ascontiguousarray(table, "<u8").view(f"V{8 * table.shape[1]}").ravel().tolist()
        if len(self._newer) > RECENT_EVENTS:
            self._older, self._newer = self._newer, {}
        self._newer.update(zip(names.tolist(), memos, strict=True))
        self._count += len(memos)
        result = np.empty(len(identities), object)
        result[named] = memos
        return result

    def log(self, memos: list[bytes]) -> tuple[list[bytes], list[bytes | None]]:
        """The changelog records that add the memos of one closed window, and delete those that are too old."""
        self._finish_restoring()
        changes: dict[int, bytes | None] = {}
        size = len(memos[0])
        step = max(1, _BLOCK_BYTES // size)
        for start in range(0, len(memos), step):
            block = memos[start : start + step]
            self._logged.append(last := _HEAD.unpack_from(block[-1])[0])
            changes[last] = _BLOCK_HEAD.pack(size) + b"".join(block)
        while self._logged[0] <= last - RECENT_EVENTS:
            changes[self._logged.popleft()] = None
        return [_BLOCK_KEY.pack(b"r", number) for number in changes], [*changes.values()]

    def restore(self, key: bytes, block: bytes | None) -> None:
        """Apply a changelog record."""
        last = _BLOCK_KEY.unpack(key)[1]
        if block is None:
            self._restored.pop(last, None)
        else:
            self._restored[last] = block

    def _finish_restoring(self) -> None:
        """Blocks are opened only now, since the changelog deletes most of them again."""
        for last, block in sorted(self._restored.items()):
            (size,) = _BLOCK_HEAD.unpack_from(block)
            for start in range(_BLOCK_HEAD.size, len(block), size):
                self._newer[_HEAD.unpack_from(block, start)[1]] = block[start : start + size]
            self._logged.append(last)
            self._count = last + 1
        self._restored.clear()

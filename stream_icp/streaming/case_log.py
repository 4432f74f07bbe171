"""A partition's open cases in the changelog of its profiles. This is a stored format.

Released workers exit when they meet a record that is no profile, and they may take a partition back during an upgrade.
So what is remembered of an entity is cut into pieces, each of which they take for the profile of a card that never
pays: it has the key and the size of one, and begins with the format 1 and a time. A mark follows that no profile has.
"""

from collections.abc import Iterator
from hashlib import blake2b
from struct import Struct

import msgspec

from stream_icp.features.records import ACTIVITY_END
from stream_icp.screening.cases import CaseChanges, CaseName, Cases, Sighting, Suspicion

_HEAD = Struct("<cd8sQII")
"""The format, the time, the mark, the entity, the piece's number, and the size of the whole."""
_MARK = Struct("<d").pack(-1e300)
_MARK_AT = slice(9, 17)
_PIECE = ACTIVITY_END - _HEAD.size

_Stored = tuple[list[Sighting], float, tuple[bytes, int] | None]
"""The sightings, the time of the last flag, and the case's id as JSON with its offset."""


def is_case(value: bytes | None) -> bool:
    """Whether a record of the changelog belongs here, and not among the profiles."""
    return value is not None and value[_MARK_AT] == _MARK


class CaseLog:
    """Writes changes of one partition's cases as changelog records, and reads those back."""

    def __init__(self) -> None:
        self._restoring: dict[bytes, bytes] = {}
        self._pieces: dict[int, int] = {}
        """How many the changelog has of each entity."""

    def restore(self, keys: list[bytes], values: list[bytes | None]) -> None:
        """Apply changelog records, in order. Those of profiles are passed over."""
        for key, value in zip(keys, values, strict=True):
            if value is None:
                self._restoring.pop(key, None)
            elif is_case(value):
                self._restoring[key] = value

    def cases(self) -> Cases:
        """All that was restored."""
        records, self._restoring, found = self._restoring, {}, {}
        for value in records.values():
            *_, entity, number, size = _HEAD.unpack_from(value)
            self._pieces[entity] = max(self._pieces.get(entity, 0), number + 1)
            if not number:
                found[entity] = _suspicion([records[_key(entity, each)] for each in range(-(-size // _PIECE))], size)
        return Cases(found)

    def records(self, changes: CaseChanges) -> tuple[list[bytes], list[bytes | None]]:
        """The keys and values that record one closed window's changes."""
        records: dict[bytes, bytes | None] = {}
        for entity, suspicion in changes.items():
            pieces = [] if suspicion is None else _pieces(entity, suspicion)
            records |= {_key(entity, number): None for number in range(len(pieces), self._pieces.pop(entity, 0))}
            records |= {_key(entity, number): piece for number, piece in enumerate(pieces)}
            if pieces:
                self._pieces[entity] = len(pieces)
        return [*records], [*records.values()]


class CaseTail:
    """Reads one partition's changelog as it is written, where the pieces of an entity come one after the other."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def read(self, values: list[bytes | None]) -> Iterator[tuple[int, Suspicion]]:
        """Each entity whose last piece is among the next records. Compaction may have taken the first of old ones."""
        for value in (each for each in values if each and is_case(each)):
            *_, entity, number, size = _HEAD.unpack_from(value)
            if number != len(self._pieces):
                self._pieces = []
            if number == len(self._pieces):
                self._pieces.append(value)
            if len(self._pieces) * _PIECE >= size:
                pieces, self._pieces = self._pieces, []
                yield entity, _suspicion(pieces, size)


def _suspicion(pieces: list[bytes], size: int) -> Suspicion:
    whole = b"".join(piece[_HEAD.size :] for piece in pieces)[:size]
    sightings, last_flag, case = msgspec.msgpack.decode(whole, type=_Stored)
    return Suspicion(tuple(sightings), CaseName(msgspec.Raw(case[0]), case[1]) if case else None, last_flag)


def _pieces(entity: int, suspicion: Suspicion) -> list[bytes]:
    sightings, case, last_flag = suspicion
    whole = msgspec.msgpack.encode((sightings, last_flag, case and (msgspec.json.encode(case.id), case.offset)))
    return [
        _HEAD.pack(b"\x01", sightings[-1].time, _MARK, entity, number, len(whole))
        + whole[start : start + _PIECE].ljust(_PIECE, b"\0")
        for number, start in enumerate(range(0, len(whole), _PIECE))
    ]


def _key(entity: int, number: int) -> bytes:
    return blake2b(b"case %d %d" % (entity, number), digest_size=8).digest()

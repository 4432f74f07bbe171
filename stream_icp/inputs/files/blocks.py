"""Many records at a time, so that replaying a file costs no Python step for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import starmap
from typing import overload

from stream_icp.inputs.rejection import Origin, Rejection


@dataclass(slots=True)
class Block(Sequence[Origin]):
    """Consecutive records of a file. As a sequence it gives their origins, each made only when it is asked for."""

    values: list[bytes | None] = field(default_factory=list)
    """As `read_events` gives them."""
    lines: list[int] = field(default_factory=list)
    raws: list[bytes] = field(default_factory=list)
    rejections: list[Rejection | None] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.values)

    @overload
    def __getitem__(self, at: int) -> Origin: ...
    @overload
    def __getitem__(self, at: slice) -> "Block": ...
    def __getitem__(self, at: int | slice) -> "Origin | Block":
        if isinstance(at, slice):
            return Block(self.values[at], self.lines[at], self.raws[at], self.rejections[at])
        return Origin(self.lines[at], self.raws[at], self.rejections[at])

    def __iter__(self) -> Iterator[Origin]:
        return starmap(Origin, zip(self.lines, self.raws, self.rejections, strict=True))

    def append(self, value: bytes | None, origin: Origin) -> None:
        """Add one record."""
        self.values.append(value)
        self.lines.append(origin.line)
        self.raws.append(origin.raw)
        self.rejections.append(origin.rejection)

    def extend(self, later: "Block") -> None:
        """Add the records that follow."""
        self.values += later.values
        self.lines += later.lines
        self.raws += later.raws
        self.rejections += later.rejections

    def split_off(self, count: int) -> "Block":
        """Keep the first `count` records, and return the others."""
        rest = self[count:]
        del self.values[count:], self.lines[count:], self.raws[count:], self.rejections[count:]
        return rest

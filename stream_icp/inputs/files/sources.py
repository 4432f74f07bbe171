"""The bytes of a file, a stream or standard input, unzipped if need be."""

import io
import os
import stat
import sys
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any

from stream_icp.errors import InputError
from stream_icp.inputs.files.limits import Limits
from stream_icp.inputs.options import ReadOptions

Location = str | os.PathLike[str] | IO[bytes]

_CHUNK = 1 << 18
_GZIP = b"\x1f\x8b"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_UNREAD = {
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"ARROW1": "an Arrow file",
    b"%PDF-": "a PDF document",
    b"SQLite format 3": "an SQLite database",
}


@dataclass(slots=True)
class Source:
    """An open input."""

    name: str
    first: bytes
    """The first of `chunks`."""
    chunks: Iterator[bytes]
    finite: bool
    """Whether reading ahead cannot block."""
    path: Path | None
    """Where it can be read again."""
    share_read: Callable[[], float] = lambda: 1.0
    """How much of a file has been read, from 0 to 1. Where that cannot be known, it is 1."""

    @property
    def is_parquet(self) -> bool:
        return self.first.startswith(b"PAR1") and b"\0" in self.first

    @property
    def is_avro(self) -> bool:
        return self.first.startswith(b"Obj\x01")

    @property
    def is_workbook(self) -> bool:
        return self.first.startswith(_WORKBOOKS)

    def whole(self) -> bytes:
        """All the chunks, if they fit in memory."""
        limits, chunks = Limits(self.name), []
        for chunk in self.chunks:
            limits.take(2 * len(chunk))  # to join them makes a copy
            chunks.append(chunk)
        return b"".join(chunks)

    def stream(self) -> io.RawIOBase:
        """The chunks as a file."""
        return _ChunkStream(self.chunks)

    def is_named(self, *suffixes: str) -> bool:
        return self.name.lower().removesuffix(".gz").endswith(suffixes)


class _ChunkStream(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._held, self._position = chunks, memoryview(b""), 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        held = self._held or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(held))
        buffer[:size], self._held = held[:size], held[size:]
        self._position += size
        return size


@contextmanager
def open_source(location: Location, options: ReadOptions, named: Collection[str] = ()) -> Iterator[Source]:
    """As `open_bytes`, with a workbook as `with_sheet` gives it."""
    with open_bytes(location) as source:
        yield with_sheet(source, options, named)


def with_sheet(source: Source, options: ReadOptions, named: Collection[str]) -> Source:
    """A workbook becomes CSV, of the sheet that has the `named` columns. Any other source stays as it is."""
    if not source.is_workbook:
        return source
    from stream_icp.inputs.files.workbooks import workbook_csv

    text = workbook_csv(source.whole(), source.name, options, named)
    return Source(source.name, text, iter([text]), True, source.path)


@contextmanager
def open_bytes(location: Location) -> Iterator[Source]:
    """Open a path, `-` for standard input, or a binary stream, which stays open afterwards."""
    with ExitStack() as stack:
        path = None
        if not isinstance(location, str | os.PathLike):
            stream, name = location, getattr(location, "name", None)
            name = name if isinstance(name, str) and name != "<stdin>" else "The input"
        elif str(location) == "-":
            stream, name = sys.stdin.buffer, "Standard input"
        else:
            path, name = Path(location), os.fspath(location)
            try:
                stream = stack.enter_context(path.open("rb"))
            except OSError as error:
                raise InputError(f"Cannot read {name}: {error.strerror}.") from None
        finite = _is_finite(stream)
        first, chunks = _peek(_chunks(stream, name))
        if first.startswith(_GZIP):
            first, chunks = _peek(_unzipped(chunks, name))
        for magic, what in _UNREAD.items():
            if first.startswith(magic):
                raise InputError(f"{name} is {what}; save it as CSV, JSON Lines or Parquet, gzipped or not.")
        yield Source(name, first, chunks, finite, path if finite else None, lambda: _share_read(stream))


def _share_read(stream: IO[bytes]) -> float:
    try:
        return min(1.0, stream.tell() / os.fstat(stream.fileno()).st_size)
    except (OSError, AttributeError, ZeroDivisionError):
        return 1.0


def _is_finite(stream: IO[bytes]) -> bool:
    try:
        return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except (OSError, AttributeError):
        return isinstance(stream, io.BytesIO)


def _chunks(stream: IO[bytes], name: str) -> Iterator[bytes]:
    read = getattr(stream, "read1", stream.read)  # read1 returns what a pipe has, without waiting for more
    try:
        while chunk := read(_CHUNK):
            yield chunk
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None


def _peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    first = b""
    for chunk in chunks:
        first += chunk
        if len(first) >= 64 or (len(first) >= 4 and b"\n" in first) or first.startswith(_GZIP):
            break
    return first, chain([first], chunks)


def _unzipped(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    # gzip.GzipFile fills its buffer before it returns anything, which would hold back events on a pipe.
    member = zlib.decompressobj(wbits=31)
    try:
        for chunk in chunks:
            data = b""
            while chunk or (len(data) == _CHUNK and not member.eof):
                if member.eof:
                    if not (chunk := chunk.lstrip(b"\0")):
                        break
                    member = zlib.decompressobj(wbits=31)
                if data := member.decompress(chunk, _CHUNK):
                    yield data
                chunk = member.unused_data if member.eof else member.unconsumed_tail
    except zlib.error as error:
        raise InputError(f"{name} is a damaged gzip file ({error}).") from None
    if not member.eof:
        raise InputError(f"{name} is a gzip file that ends too soon; it may have been copied only in part.")

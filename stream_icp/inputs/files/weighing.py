"""Looking through an input before it is read whole, so that one that is too large is refused at once.

Counting lines is tens of times faster than reading them, and needs no memory.
"""

import codecs
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from stream_icp.errors import InputError
from stream_icp.inputs.files.frames import open_parquet, weigh_parquet
from stream_icp.inputs.files.limits import Limits
from stream_icp.inputs.files.lines import MAX_KEPT
from stream_icp.inputs.files.sources import Source, open_bytes
from stream_icp.inputs.memory import in_bytes

_SAMPLE = 4096
"""The cells of a chunk are estimated from so many of its bytes."""
_KEPT_OF_JSON = 1 / 8
"""JSON is mostly names and signs, which a table does not repeat."""
_TELLING = 1 << 28
"""After so many bytes, the rest of a file is taken to weigh at least half as much as its start suggests."""
_HELD = 1 / 4
"""The share of the free memory that may hold what was seen of a stream."""


def weigh_files(paths: Sequence[Path], name: str) -> None:
    """Raise if the files, which are together called `name`, are too large."""
    limits = Limits(name)
    for path in paths:
        with open_bytes(path) as source:
            if source.is_parquet:
                with open_parquet(source) as scan:
                    weigh_parquet(scan, limits)
            else:
                _weigh_chunks(source, source.chunks, limits)


def weigh_stream(source: Source) -> None:
    """Raise if a stream is too large. It cannot be read again, so what is seen of it is held, and then put back."""
    limits, held = Limits(source.name), deque[bytes]()

    def start() -> Iterator[bytes]:
        room = _HELD * limits.free
        while room > 0 and (chunk := next(source.chunks, None)) is not None:
            held.append(chunk)
            room -= len(chunk)
            yield chunk

    _weigh_chunks(source, start(), limits)
    source.chunks = chain((held.popleft() for _ in range(len(held))), source.chunks)


def _weigh_chunks(source: Source, chunks: Iterable[bytes], limits: Limits) -> None:
    if source.is_parquet or source.is_avro or source.is_workbook:
        for chunk in chunks:
            limits.take(len(chunk))  # their readers count the rest
        return
    is_json = source.first.removeprefix(codecs.BOM_UTF8).lstrip().startswith((b"{", b"["))
    unended, seen, before = 0, 0, limits.taken
    for chunk in chunks:
        lines = chunk.count(b"\n") or chunk.count(b"\r")
        unended = 0 if lines else unended + len(chunk)
        if unended > MAX_KEPT:
            raise InputError(
                f"{source.name} has a line of over {in_bytes(MAX_KEPT)}; save it as CSV or JSON Lines, one row a line."
            )
        sample = chunk[:_SAMPLE]
        if is_json and b"[" in sample:
            gaps = 0.0  # its commas may part the items of lists, which are not kept
        else:
            gaps = max(map(sample.count, b",;\t|")) * len(chunk) / max(len(sample), 1)
        limits.take_table(rows=lines, cells=lines + gaps, text=len(chunk) * (_KEPT_OF_JSON if is_json else 1))
        seen += len(chunk)
        if seen > _TELLING:
            likely_rest = (limits.taken - before) * (1 / source.share_read() - 1)
            limits.expect(likely_rest / 2)

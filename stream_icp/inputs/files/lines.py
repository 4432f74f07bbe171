"""The lines of a text file, in whatever encoding and with whatever line ends."""

import codecs
import logging
import re
from collections import deque
from collections.abc import Iterator, Sequence
from io import BytesIO
from itertools import chain, islice, repeat
from typing import Self

from stream_icp.inputs.files.sources import Source
from stream_icp.inputs.messages.json_objects import MAX_BYTES, TOO_LARGE
from stream_icp.inputs.rejection import Cause, Rejection

logger = logging.getLogger(__name__)

Line = tuple[int, bytes, str | Rejection]
"""A line's number, its bytes without the line end, and its text or why it has none."""

MAX_KEPT = 16 * MAX_BYTES
"""Of a longer line, only so many bytes are held."""

_BLANK_RUN = 1000
"""Blank lines beyond so many in a row change nothing, and are only counted."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UTF8_SEQUENCE = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}")
# Western text has lone accents among plain letters; other scripts, read as cp1252, give long runs and odd signs.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{4}|[\x80-\xff]{5}|[\x81-\x83\x86-\x89\x8b\x8d\x8f\x90\x98\x9b\x9d\xa4\xa6\xa8\xac\xaf\xb6\xb8\xb9\xfe\xff]"
)


class Lines:
    """An iterator of lines that can look ahead. It asks the source for no more bytes than the next line needs."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source = source
        start, marked = next(((len(bom), name) for bom, name in _MARKS if source.first.startswith(bom)), (0, None))
        if start == 2 and b"\n" in source.first and b"\0" not in source.first:
            start, marked = 0, None  # two bad bytes, not a mark: UTF-16 has a zero in every line end
        self.encoding = marked or _unmarked(source.first, encoding)
        self.may_guess = marked is None and encoding is None and self.encoding == "utf-8"
        self._guessed = False
        self._cr, self._lf = "\r".encode(self.encoding), "\n".encode(self.encoding)
        head = source.first[start:]
        pairs = head.count(self._cr + self._lf)
        old_mac = head.removesuffix(self._cr).count(self._cr) - pairs > head.count(self._lf)
        self._end = self._cr if old_mac else self._lf
        self.ending = self._cr + self._lf if pairs else self._end
        self._ahead: deque[Line] = deque()
        self._blocks = self._split(chain([head], islice(source.chunks, 1, None)))
        self._ready: deque[bytes] = deque()
        self._number = 0
        self._irregular = False

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Line:
        if self._ahead:
            return self._ahead.popleft()
        if not self._ready:
            block = next(self._blocks)
            if len(block) > _BLANK_RUN and not any(map(bytes.strip, block)):
                self._number += len(block) - _BLANK_RUN
                block = block[:_BLANK_RUN]
            self._ready.extend(block)
            self._irregular = False
        number = self._number = self._number + 1
        raw = self._ready.popleft().removesuffix(self._cr).removeprefix(self._lf)
        if len(raw) > MAX_BYTES:
            return number, raw, Rejection(Cause.TOO_LARGE, TOO_LARGE)
        try:
            return number, raw, raw.decode(self.encoding).lstrip("\ufeff")
        except UnicodeError:
            return number, raw, self._legacy(number, raw)

    def read_ready(self) -> tuple[int, list[bytes]]:
        """The number of the next line, and the lines from it on that are at hand and plainly valid UTF-8."""
        ready = self._ready
        if self._ahead or self.encoding != "utf-8" or not ready or self._irregular:
            return 0, []
        joined = b"\n".join(ready)
        if len(joined) > MAX_BYTES or b"\0" in joined or (self._end != b"\n") or not _is_plain_utf8(joined):
            self._irregular = True
            return 0, []
        raws = [raw.removesuffix(b"\r") for raw in ready] if b"\r" in joined else list(ready)
        ready.clear()
        self._number += len(raws)
        return self._number - len(raws) + 1, raws

    def put_back(self, lines: Sequence[Line]) -> None:
        """Make these the next lines."""
        self._ahead.extendleft(reversed(lines))

    def forbid_guessing(self) -> None:
        """From now on, and for the lines put back, bytes outside the encoding are an error."""
        self.may_guess = False
        for at, (number, raw, text) in enumerate(list(self._ahead)):
            if self._guessed and isinstance(text, str) and text.encode() != raw.removeprefix(codecs.BOM_UTF8):
                self._ahead[at] = (number, raw, self._legacy(number, raw))
        self._guessed = False

    def report_guess(self) -> None:
        """Warn if some line was read in a code page that nobody stated."""
        if self._guessed:
            logger.warning(
                "%s is not UTF-8 and was read as Windows-1252; if that is wrong, give --encoding.", self.source.name
            )
            self._guessed = False

    def _legacy(self, number: int, raw: bytes) -> str | Rejection:
        if self.may_guess and not _NOT_WESTERN.search(raw):
            self._guessed = True
            return raw.decode("cp1252")
        detail = f"It is not valid {self.encoding.upper()}; if the file has another encoding, give it with --encoding."
        return Rejection(Cause.INVALID_ENCODING, detail)

    def _split(self, chunks: Iterator[bytes]) -> Iterator[list[bytes]]:
        end, unit = self._end, len(self._end)
        held, odd = bytearray(), b""
        for chunk in chunks:
            if self.may_guess and not self._guessed and not chunk.isascii() and _UTF8_SEQUENCE.search(chunk):
                self.may_guess = False
            if end == b"\n":  # twice as fast as split
                whole = list(map(bytes.removesuffix, BytesIO(chunk), repeat(end)))
                rest = whole.pop() if whole and not chunk.endswith(end) else b""
            elif unit == 1:
                *whole, rest = chunk.split(end)
            else:
                chunk = odd + chunk
                cut = len(chunk) - len(chunk) % unit
                *whole, rest = _split_aligned(chunk[:cut], end)
                odd = chunk[cut:]
            if whole:
                whole[0] = bytes(held + whole[0])[:MAX_KEPT]
                held.clear()
                yield whole
            held += rest[: MAX_KEPT - len(held)]
        if held or odd:
            yield [bytes(held + odd)]


def _is_plain_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or "\ufeff" not in data.decode()
    except UnicodeError:
        return False


def _unmarked(first: bytes, stated: str | None) -> str:
    """The encoding of a file without a byte-order mark."""
    even, odd = first[:512:2].count(0), first[1:512:2].count(0)
    if stated in ("utf-16", "utf-32"):
        return stated + ("-be" if first.startswith(b"\0") else "-le")
    if stated is not None:
        return stated.removesuffix("-sig")
    if abs(even - odd) > len(first[:512]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _split_aligned(data: bytes, end: bytes) -> list[bytes]:
    """Split only between code units: the bytes of a line feed can also lie across two other characters."""
    parts, start, at = [], 0, data.find(end)
    while at >= 0:
        if at % len(end) == 0:
            parts.append(data[start:at])
            start = at + len(end)
        at = data.find(end, at + 1)
    return [*parts, data[start:]]

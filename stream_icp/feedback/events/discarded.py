"""The spans of time whose events an operator has taken back, so that they never train, calibrate or count again."""

import time
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StoreError
from stream_icp.store.disk import replace_file


class DiscardedSpan(msgspec.Struct, frozen=True):
    """From `start` to `end`, by the events' own time or, if the model has none, by when they were kept."""

    start: float
    end: float
    kept_until: float
    """Events that are kept later are not meant, though the span may reach into the future."""
    discarded_at: float


class DiscardedSpans:
    """The file that lists them. Change it only while making a version."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> list[DiscardedSpan]:
        try:
            return msgspec.json.decode(self.path.read_bytes(), type=list[DiscardedSpan])
        except FileNotFoundError:
            return []
        except msgspec.DecodeError:
            raise StoreError(f"{self.path} is damaged. Delete it, and run each `discard --events` again.") from None

    def add(self, start: float, end: float, kept_until: float) -> None:
        spans = [*self.read(), DiscardedSpan(start, end, kept_until, time.time())]
        replace_file(self.path, msgspec.json.encode(spans) + b"\n")

    def cover(self, moments: NDArray[np.float64], kept_at: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which of some events are in a span."""
        covered = np.zeros(len(moments), np.bool_)
        for span in self.read():
            covered |= (moments >= span.start) & (moments <= span.end) & (kept_at <= span.kept_until)
        return covered

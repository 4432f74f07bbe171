"""When the feed was broken, so that the events of that time never train or calibrate."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stream_icp.store.disk import listed, make_folder, replace_file


class BrokenPeriods:
    """A folder with a file for each period in which some worker got a field wrongly, such as amounts in cents.

    A file's name is the start, in milliseconds, and its content the end so far.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def note(self, start: float, end: float) -> None:
        """Begin or extend a period."""
        replace_file(make_folder(self.folder) / str(math.floor(start * 1000)), f"{end!r}\n".encode())

    def cover(self, kept_at: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which of these moments lie in a period."""
        covered = np.zeros(len(kept_at), np.bool_)
        for path in listed(self.folder):
            with suppress(ValueError):  # not a file of ours
                covered |= (kept_at >= int(path.name) / 1000) & (kept_at <= float(path.read_bytes()))
        return covered

"""What the checks of a feed have in common."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats

BLOCK = 200
"""Events are judged so many at a time, however they are batched."""
GLANCE = slice(None, None, 8)
"""The events of a block that decide whether it needs a closer look. Most blocks need none."""
MOST_ROUND = 0.7
"""If more of history's values than this are multiples of a step, rounding to that step goes unnoticed."""


class Fault(NamedTuple):
    """What is wrong with a field, in words that follow its name and quote no value."""

    description: str
    factor: float | None = None
    """What its values have been multiplied by, if they have."""


Verdict = tuple[str, Fault | None]
"""A field with its fault, or with `None` if it is sound."""


class Check(Protocol):
    """A search for one family of faults."""

    def examine(self, blocks: Floats) -> Iterator[Verdict]:
        """Take the next events' numbers, by block, event and column. Give verdicts in order, and miss no change."""
        ...


def is_multiple(values: Floats, step: Floats | float) -> NDArray[np.bool_]:
    """Which values are a whole number of steps, other than none, allowing for single precision."""
    steps = values / step
    whole = np.rint(steps)
    multiple: NDArray[np.bool_] = (np.abs(steps - whole) < 0.005) & (whole != 0)
    return multiple

"""How widely fraud is spread: the number of a watched column's values that have a known fraud, as time goes by."""

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.keys import Keys, by_key_and_time


class Spread:
    """Each fraud counts against its key between its start and its end. A key counts once, whatever it has."""

    def __init__(self, keys: Keys, starts: NDArray[np.float64], ends: NDArray[np.float64]) -> None:
        ever = starts < ends
        ranks = np.unique(keys[ever], return_inverse=True)[1]
        times = np.concatenate([starts[ever], ends[ever]])
        order = by_key_and_time(np.tile(ranks, 2), times)
        steps, times = np.repeat([1, -1], len(ranks))[order], times[order]
        frauds = steps.cumsum()  # back at 0 after each key
        self._starts, self._ends = np.sort(times[(frauds == 1) & (steps == 1)]), np.sort(times[frauds == 0])

    def at(self, times: NDArray[np.float64]) -> NDArray[np.intp]:
        """How many keys have a fraud just before each time."""
        return self._starts.searchsorted(times) - self._ends.searchsorted(times)

    def widest(self, start: float, end: float) -> int:
        """The most that do at any time between two."""
        return int(self.at(np.append(self._ends[(self._ends >= start) & (self._ends < end)], end)).max())

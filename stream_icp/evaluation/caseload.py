"""The cases that a screening opened, which are what analysts review."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stream_icp.screening.records import OnlineWindowRecord, WindowRecord


class Caseload(NamedTuple):
    """For each event the number of its case or -1, whether it was blocked, and its share of its window's forecast."""

    case: NDArray[np.int64]
    blocked: NDArray[np.bool_]
    expected_false: NDArray[np.float64]
    held_back: int

    @classmethod
    def of(
        cls, flagged: NDArray[np.bool_], cases: Sequence[int], blocks: Sequence[bool], windows: Sequence[WindowRecord]
    ) -> Self:
        """Under `online`, `cases` and `blocks` have an item for each flag. Otherwise each flag is a case."""
        case, blocked = np.where(flagged, np.arange(len(flagged)), -1), np.zeros(len(flagged), np.bool_)
        if cases:
            case[flagged], blocked[flagged] = cases, blocks
        sizes = [window.size for window in windows]
        expected_false = np.repeat([window.forecast() / max(window.size, 1) for window in windows], sizes)
        held_back = sum(window.held_back for window in windows if isinstance(window, OnlineWindowRecord))
        return cls(case, blocked, expected_false, held_back)

    def take(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Caseload":
        return Caseload(self.case[chosen], self.blocked[chosen], self.expected_false[chosen], self.held_back)

    def cases_and_false(self, fraud: NDArray[np.bool_]) -> tuple[int, int]:
        """How many cases there are, and how many are false, with no fraud in any flag."""
        flagged = self.case >= 0
        cases = len(np.unique(self.case[flagged]))
        return cases, cases - len(np.unique(self.case[flagged & fraud]))

"""The cases that a screening opened, which are what analysts review."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stream_icp.screening.records import OnlineWindowRecord


class Caseload(NamedTuple):
    """For each event the number of its case, or -1, and whether it was blocked; and what the windows added up to."""

    case: NDArray[np.int64]
    blocked: NDArray[np.bool_]
    expected_false: float
    held_back: int

    @classmethod
    def of(
        cls,
        flagged: NDArray[np.bool_],
        cases: Sequence[int],
        blocks: Sequence[bool],
        windows: Sequence[OnlineWindowRecord],
    ) -> Self:
        """`cases` and `blocks` have an item for each flag."""
        case, blocked = np.full(len(flagged), -1), np.zeros(len(flagged), np.bool_)
        case[flagged], blocked[flagged] = cases, blocks
        expected_false = sum(window.expected_false_cases for window in windows)
        return cls(case, blocked, expected_false, sum(window.held_back for window in windows))

    def take(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Caseload":
        """That of some of the events, with their share of the forecast."""
        case = self.case[chosen]
        return Caseload(case, self.blocked[chosen], self.expected_false * len(case) / len(self.case), self.held_back)

    def cases_and_false(self, fraud: NDArray[np.bool_], among: NDArray[np.bool_] | bool = True) -> tuple[int, int]:
        """How many cases there are among some events, and how many are false, with no fraud in any flag."""
        flagged = (self.case >= 0) & among
        cases = len(np.unique(self.case[flagged]))
        return cases, cases - len(np.unique(self.case[flagged & fraud]))

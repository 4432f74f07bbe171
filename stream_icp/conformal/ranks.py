"""Ranks of events among the calibration inliers, by the ratio u0 / u1, without ranking anything again.

A point's ratio is proportional to k / w: its rank k in s0 over its weight w = 1 + #{calibration outliers with a
smaller or equal s1}. Ratios are held as floats and still compare exactly. Division rounds correctly, so equal
fractions give the same float, and unequal ones differ by at least one part in k * w, which a float resolves for
any calibration set that fits in memory (k * w < 2**52).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_icp.conformal.arrays import Floats, Ints
from stream_icp.conformal.intervals import Intervals


class Placed(NamedTuple):
    """Events placed among the calibration scores."""

    s0: Floats
    below: Ints
    """How many calibration inliers have a strictly smaller s0: those whose rank the event leaves unchanged."""
    rank: Ints
    """The event's rank in s0 among the calibration inliers and itself."""
    weight: Ints

    def take(self, rows: Ints) -> "Placed":
        """The events at `rows`, in the shape of `rows`."""
        return Placed(self.s0[rows], self.below[rows], self.rank[rows], self.weight[rows])


class Ranks:
    """An index over the calibration inliers, built once."""

    def __init__(self, s0: Floats, weights: Ints) -> None:
        self.size = len(s0)
        self._s0 = np.sort(s0)
        self._previous = np.concatenate(([np.nan], self._s0))
        self._tie_start = np.concatenate(([0], self._s0.searchsorted(self._s0)))
        base = int(weights.max()) + 1
        pairs, counts = np.unique(self.at_most(s0) * base + weights, return_counts=True)
        self._pairs = (pairs // base, pairs % base, counts)

    @cached_property
    def _one_more(self) -> Intervals:
        return Intervals(*self._pairs, shift=0)

    @cached_property
    def _two_more(self) -> Intervals:
        return Intervals(*self._pairs, shift=1)

    def at_most(self, s0: Floats) -> Ints:
        """How many calibration inliers score at most `s0`."""
        return self._s0.searchsorted(s0, side="right")

    def place(self, s0: Floats, weights: Ints) -> Placed:
        """Place events among the calibration inliers."""
        at_most = self.at_most(s0)
        below = np.where(self._previous[at_most] == s0, self._tie_start[at_most], at_most)
        return Placed(s0, below, at_most + 1, weights)

    def count(self, events: Placed) -> Ints:
        """How many calibration inliers have a ratio at most the event's, with ranks over them and that event."""
        segments = self._one_more.segment(events.rank / events.weight)
        return self._one_more.passed(segments) + self._one_more.covering(segments, events.below)

    def floor(self, events: Placed) -> Ints:
        """A cheap lower bound on `perturbed_counts`, whichever event is added."""
        return self._two_more.passed(self._two_more.segment(events.rank / events.weight))

    def bounds(self, events: Placed) -> tuple[Ints, Ints]:
        """Close lower and upper bounds on `perturbed_counts`, whichever event is added."""
        below = events.below
        raised, kept = (events.rank + 1) / events.weight, events.rank / events.weight
        low = np.minimum(self._count_two(raised, np.zeros_like(below), below), self._count_two(kept, below, below))
        high = np.maximum(
            self._count_two(raised, below, below), self._count_two(kept, below, np.full_like(below, self.size))
        )
        return low, high + 1

    def perturbed_counts(self, events: Placed, added: Placed) -> tuple[Ints, Ints, Ints]:
        """How many of the calibration inliers and `added` have a ratio at most the event's, with ranks over all.

        The three results suppose the event's s0 to be below, equal to and above the added one's. The two arguments
        broadcast against each other.
        """
        raised, kept = (events.rank + 1) / events.weight, events.rank / events.weight
        added_raised, added_kept = (added.rank + 1) / added.weight, added.rank / added.weight
        if_raised = self._count_two(raised, added.below, events.below)
        if_kept = self._count_two(kept, events.below, added.below)
        return (
            if_kept + (added_raised <= kept),
            if_raised + (added_raised <= raised),
            if_raised + (added_kept <= raised),
        )

    def _count_two(self, ratios: Floats, lower: Ints, upper: Ints) -> Ints:
        """Inliers with a ratio at most `ratios`, once ranks above `lower` rise by one and above `upper` by two."""
        one, two = self._one_more, self._two_more
        segments = two.segment(ratios)
        return two.passed(segments) + two.covering(segments, upper) + one.covering(one.segment(ratios), lower)

"""Time that nobody observed, such as the weeks between history's end and a deployment, is not silence."""

from collections.abc import Callable, Iterable
from itertools import pairwise

import msgspec

from stream_icp.features.decay import DAY, HOUR

Stretch = tuple[float, float]
"""From one time until another."""

_FIRST_EVENTS = 15
_STEP = 6 * HOUR
"""Unobserved time counts in whole steps, so that partitions, whose first events differ a little, agree on it."""


class Beginning(msgspec.Struct, frozen=True, omit_defaults=True):
    """How a stream took over from a version's profiles. Checkpoints hold it, so that every owner skips the same time.

    It rests on the stream's first few events rather than on the very first, whose time may be wrong.
    """

    since: float | None = None
    """When the profiles that it took over ended, once an event has come after that."""
    times: tuple[float, ...] = ()
    """Those of the first events, while there are too few to be sure."""
    unobserved: Stretch | None = None
    settled: bool = False

    def after(self, since: float, time: float, longest_lull: Callable[[], float]) -> "Beginning":
        """With one more event. The longest silence before the median of the first events may be unobserved."""
        times = (*self.times, time)
        earlier_half = [since, *sorted(times)[: (len(times) + 1) // 2]]
        start, stop = max(pairwise(earlier_half), key=lambda pair: pair[1] - pair[0])
        settled = len(times) == _FIRST_EVENTS
        return Beginning(since, () if settled else times, unobserved_between(start, stop, longest_lull), settled)


def unobserved_between(start: float, stop: float, longest_lull: Callable[[], float]) -> Stretch | None:
    """What to skip of a time without any event. Up to a day, or about as long as history's own lulls, it is real."""
    silence = stop - start
    if silence <= DAY or silence <= min(1.5 * longest_lull(), 7 * DAY):
        return None
    return start, start + silence // _STEP * _STEP


def unobserved_within(stretches: Iterable[Stretch], start: float, stop: float) -> float:
    """How many of the seconds from `start` to `stop` nobody observed."""
    return sum(max(0.0, min(until, stop) - max(since, start)) for since, until in stretches)

"""The two clocks that the loop runs by: the wall's on a worker, and the events' own on a file."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Due(NamedTuple):
    """Which labels may take effect: by their own time, or if they have none by their event's."""

    label_time: float = math.inf
    event_time: float = math.inf


class Clock(ABC):
    """What time it is for the loop. A worker and a run on a file differ in this, and so share all other code.

    With `background`, refits and loads run beside the stream. Without it the loop waits for them, and a run repeats.
    """

    follows_events: bool
    """Whether labels take effect as the events' time passes. Such a run has a file, and no group to share work with."""
    gather_seconds: float
    """How long kept events may wait in memory to make a larger file."""
    arrivals: NDArray[np.float64] | None = None
    """When each event of the input comes, by its offset. Only a replay knows that beforehand."""

    def __init__(self, now: Callable[[], float] = time.time, background: bool = True) -> None:
        self.now, self.background = now, background

    @abstractmethod
    def follow(self, times: NDArray[np.float64]) -> None:
        """Note the times of the events in a window that has closed."""

    @abstractmethod
    def due(self, label_delay: float) -> Due:
        """Which labels may take effect now."""

    @abstractmethod
    def label_time(self) -> float | None:
        """The time of a label that comes now and has none, or `None` if its arrival says nothing about that."""


class WallClock(Clock):
    """A worker's clock. Its labels arrive when they become known, so they take effect at once."""

    follows_events = False
    gather_seconds = 0.0  # events are on disk before their offsets are committed
    _backlog = 0.0
    """How many seconds the stream is behind the wall."""

    def follow(self, times: NDArray[np.float64]) -> None:
        if (middle := _middle(times)) is not None:
            self._backlog = max(0.0, self.now() - middle)

    def due(self, label_delay: float) -> Due:
        return Due(label_time=self.now())

    def label_time(self) -> float:
        """Where the stream stands, so that a worker that is catching up does not put off what it already knows."""
        return self.now() - self._backlog


class EventClock(Clock):
    """The clock of a run on a file, which has its labels before their time and holds each back until the events'.

    Windows, refits and expiry still go by `now`. In a replay, that is the events' time too.
    """

    follows_events = True
    gather_seconds = 5.0
    _event_time = -math.inf

    def follow(self, times: NDArray[np.float64]) -> None:
        if (middle := _middle(times)) is not None:
            self._event_time = middle

    def due(self, label_delay: float) -> Due:
        return Due(self._event_time, self._event_time - label_delay if label_delay else math.inf)

    def label_time(self) -> None:
        return None


class ReplayClock(EventClock):
    """The events' clock with nothing left to the wall, so that months pass in minutes and a run repeats bit for bit."""

    def __init__(self, arrivals: NDArray[np.float64]) -> None:
        super().__init__(lambda: self._event_time, background=False)
        self.arrivals: NDArray[np.float64] = arrivals
        self.move_to(0)

    def move_to(self, offset: int) -> None:
        """Make it the time at which this event comes."""
        self._event_time = float(self.arrivals[min(offset, len(self.arrivals) - 1)])

    def follow(self, times: NDArray[np.float64]) -> None:
        """The replay moves this clock itself."""


def _middle(times: NDArray[np.float64]) -> float | None:
    """The median, so that one absurd time moves no clock."""
    known = times[~np.isnan(times)]
    return float(np.partition(known, (len(known) - 1) // 2)[(len(known) - 1) // 2]) if len(known) else None

"""The two clocks that the loop runs by: the wall's on a worker, and the events' own on a file."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


class Clock(ABC):
    """What time it is for the loop. A worker and a run on a file differ in this, and so share all other code.

    With `background`, refits and loads run beside the stream. Without it the loop waits for them, and a run repeats.
    """

    follows_events: bool
    """Whether labels take effect as the events' time passes, so that the loop must stop for them between windows."""
    gather_seconds: float
    """How long kept events may wait in memory to make a larger file."""

    def __init__(self, now: Callable[[], float] = time.time, background: bool = True) -> None:
        self.now, self.background = now, background
        self.event_time = -math.inf
        """How far the stream has come, by its events' own times."""

    def follow(self, times: NDArray[np.float64]) -> None:
        """Note the times of a closed window's events. It takes their median, so one absurd time moves nothing."""
        if len(known := times[~np.isnan(times)]):
            self.event_time = float(np.quantile(known, 0.5, method="lower"))

    @abstractmethod
    def labelled_until(self, label_delay: float) -> float:
        """The time of the latest event whose label may take effect now."""


class WallClock(Clock):
    """A worker's clock. Its labels arrive when they become known, so each takes effect at once."""

    follows_events = False
    gather_seconds = 0.0  # events are on disk before their offsets are committed

    def labelled_until(self, label_delay: float) -> float:
        return math.inf


class EventClock(Clock):
    """The clock of a run on a file, which has its labels before their time and holds each back until the events'."""

    follows_events = True
    gather_seconds = 5.0

    def labelled_until(self, label_delay: float) -> float:
        return self.event_time - label_delay if label_delay else math.inf

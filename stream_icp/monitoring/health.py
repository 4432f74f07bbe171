"""Whether a worker is alive, whether it is doing useful work, and if not, why."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from stream_icp.streaming.connector import Status

STALL_SECONDS = 120.0
"""Longer than a poll and a commit together may take."""
START_SECONDS = 900.0
"""Loading a model may mean fitting a member again, and a restart would only begin that anew."""
RECENT_MESSAGES = 100
FEWEST_MESSAGES = 10
"""One bad message at the start of a stream is not "most messages"."""


class Condition(NamedTuple):
    """A worker's state at one moment. Only a stall makes it not `alive`: a restart cures none of the other problems."""

    alive: bool
    problems: list[str]
    dead_letter_share: float
    status: Status

    @property
    def ready(self) -> bool:
        return not self.problems


class Health:
    """Fed by the processor's thread and read from any other."""

    def __init__(self, status: Callable[[], Status], clock: Callable[[], float] = time.monotonic) -> None:
        self._status = status
        self._clock = clock
        self._lock = threading.Lock()
        self._last_step = clock()
        self._started = False
        self._scored = self._dead = 0
        self._recent: deque[float] = deque(maxlen=RECENT_MESSAGES)

    def count(self, *, scored: int = 0, dead: int = 0) -> None:
        """Note what became of some messages of the current step."""
        self._scored += scored
        self._dead += dead

    def stepped(self) -> None:
        """End a step. The order of its messages is unknown here, so each counts as the step's share of dead letters."""
        total = self._scored + self._dead
        with self._lock:
            self._last_step = self._clock()
            self._started = True
            if total:
                self._recent.extend([self._dead / total] * min(total, RECENT_MESSAGES))
        self._scored = self._dead = 0

    def check(self) -> Condition:
        """Look at the connector, the loop and the latest messages."""
        status = self._status()
        with self._lock:
            silent = self._clock() - self._last_step
            started = self._started
            recent = list(self._recent)
        share = sum(recent) / len(recent) if len(recent) >= FEWEST_MESSAGES else 0.0
        stalled = silent > (STALL_SECONDS if started else START_SECONDS)

        problems = []
        if stalled:
            problems.append(f"the loop is stalled: no step for {silent:.0f} s")
        elif not started:
            problems.append("starting")
        if not status.connected:
            problems.append("the broker is unreachable")
        if share > 0.5:
            problems.append(f"{share:.0%} of the last {len(recent)} messages were dead letters")
        return Condition(not stalled, problems, share, status)

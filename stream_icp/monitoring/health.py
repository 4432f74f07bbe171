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
FAILED_COMMITS = 3
"""A rebalance fails a commit or two."""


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
        self._failures = 0
        self._failed_at: float | None = None
        self.registry_reachable = True

    def count(self, *, scored: int = 0, dead: int = 0) -> None:
        """Note what became of some messages of the current step."""
        self._scored += scored
        self._dead += dead

    def commit_ended(self, *, failed: bool) -> None:
        """Note a commit. Failures add up until events get through, as a commit of labels alone may pass meanwhile."""
        with self._lock:
            self._failures += failed
            self._failed_at = self._clock() if failed else None

    def stepped(self) -> None:
        """End a step. The order of its messages is unknown here, so each counts as the step's share of dead letters."""
        total = self._scored + self._dead
        with self._lock:
            self._last_step = self._clock()
            self._started = True
            if total:
                self._failures = 0
                self._recent.extend([self._dead / total] * min(total, RECENT_MESSAGES))
        self._scored = self._dead = 0

    def check(self) -> Condition:
        """Look at the connector, the loop and the latest messages."""
        status = self._status()
        with self._lock:
            silent = self._clock() - self._last_step
            started = self._started
            recent = list(self._recent)
            # A worker that has lost its partitions makes no further commit that could clear its record.
            failing = self._failed_at is not None and self._clock() - self._failed_at <= STALL_SECONDS
            failures = self._failures if failing else 0
        share = sum(recent) / len(recent) if len(recent) >= FEWEST_MESSAGES else 0.0
        stalled = silent > (STALL_SECONDS if started else START_SECONDS)

        problems = []
        if stalled:
            problems.append(f"the loop is stalled: no step for {silent:.0f} s")
        elif not started:
            problems.append("starting")
        if not status.connected:
            problems.append("the broker is unreachable")
        problems += status.problems
        if failures >= FAILED_COMMITS:
            problems.append("commits keep failing")
        if not self.registry_reachable:
            problems.append("the schema registry is unreachable")
        if share > 0.5:
            problems.append(f"{share:.0%} of the last {len(recent)} messages were dead letters")
        return Condition(not stalled, problems, share, status)

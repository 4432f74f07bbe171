"""Keep a flood of like warnings from being either silent or deafening."""

import math
from collections.abc import Hashable


class Throttle:
    """Lets each kind of log line through once in so many seconds."""

    def __init__(self, seconds: float = 60.0) -> None:
        self._seconds = seconds
        self._last: dict[Hashable, float] = {}

    def admits(self, now: float, kind: Hashable = None) -> bool:
        if now - self._last.get(kind, -math.inf) < self._seconds:
            return False
        self._last[kind] = now
        return True

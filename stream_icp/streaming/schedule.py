"""When a worker makes a new version: after new frauds, after a drift alarm, or when it is time to recalibrate."""

import math
from contextlib import suppress
from pathlib import Path

from stream_icp.feedback.labels.pool import PoolBusyError
from stream_icp.feedback.settings import StoreSettings
from stream_icp.feedback.store import Store
from stream_icp.store.disk import replace_file

DRIFTED_EVENTS = 2_000
"""A refit answers a drift alarm once so many events have shown the change. Each further one waits for twice as many."""
_CLOCK_ERROR = 3_600.0


class Schedule:
    """The rules for starting refits and recalibrations, apart from how they run.

    The store knows when the last of each ended, so that restarts and new leaders neither hasten nor put off the next.
    """

    def __init__(self, store: Store, settings: StoreSettings) -> None:
        self._store, self._settings = store, settings
        self._drifted, self._needed = 0, DRIFTED_EVENTS
        self._calm = 0
        self._ended: dict[Path, float] = {}

    def count(self, events: int, drifting: bool) -> None:
        """Note that events were scored, with or without the drift alarm."""
        self._drifted, self._calm = (self._drifted + events, 0) if drifting else (0, self._calm + events)
        if self._calm > 4 * self._needed:  # an alarm that comes and goes must not start a refit each time
            self._needed = DRIFTED_EVENTS

    def rollback_holds(self, now: float) -> bool:
        return _age(self._store.pointer().rolled_back_at, now) < self._settings.refit_interval

    @property
    def drift_has_lasted(self) -> bool:
        return self._drifted >= self._needed

    def labels_call(self, now: float) -> bool:
        settings = self._settings
        if _age(self._last(self._store.refitted), now) < settings.refit_interval:
            return False
        try:
            changes, since = self._store.pending(timeout=0)
        except PoolBusyError:
            return False
        return since is not None and (changes >= settings.refit_after or now - since >= settings.refit_seconds)

    def time_to_recalibrate(self, now: float) -> bool:
        if (every := self._settings.recalibrate_every) is None:
            return False
        if (age := _age(self._last(self._store.recalibrated), now)) == math.inf:
            self.recalibrated(now)  # the first period starts now
        return every <= age < math.inf

    def refitted(self, now: float) -> None:
        self._note(self._store.refitted, now)
        if self.drift_has_lasted:
            self._drifted, self._needed = 0, 2 * self._needed

    def recalibrated(self, now: float) -> None:
        self._note(self._store.recalibrated, now)

    def _last(self, path: Path) -> float | None:
        try:
            return float(path.read_bytes())
        except (OSError, ValueError):
            return self._ended.get(path)

    def _note(self, path: Path, now: float) -> None:
        self._ended[path] = now
        with suppress(OSError):  # the failure to keep events says that the store cannot be written
            replace_file(path, f"{now!r}\n".encode())


def _age(moment: float | None, now: float) -> float:
    """Infinite for no moment, and for one in the future: a replay of past events meets a worker's times."""
    return math.inf if moment is None or moment > now + _CLOCK_ERROR else max(now - moment, 0.0)

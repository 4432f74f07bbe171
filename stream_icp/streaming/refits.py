"""Run the refits and recalibrations that the policy calls for, without ever blocking the stream."""

import json
import logging
import math
import os
import subprocess
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile

from stream_icp import policy
from stream_icp.errors import StreamICPError
from stream_icp.feedback.clocks import Clock
from stream_icp.feedback.labels.pool import PendingLabels, PoolBusyError
from stream_icp.feedback.store import Store
from stream_icp.observer import Name, Observer
from stream_icp.store.disk import replace_file
from stream_icp.streaming import refit_process
from stream_icp.streaming.checkpoint import CALM, AlarmState
from stream_icp.streaming.refit_process import HELD, NOTHING_TO_DO, PUBLISHED, Task
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

LOOK_SECONDS = 0.5
_CLOCK_ERROR, _STARTING_SECONDS = 3_600.0, 10.0
_BECAUSE = {"labels": ", for new frauds", "drift": ", for the drift alarm", "schedule": ""}
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class _Job:
    """One refit process. Its own group keeps a Ctrl-C meant for the worker from looking like a failure.

    It stays in the worker's session: Linux may share the processors among sessions first, however nice each is.
    """

    def __init__(self, store: Store, task: Task) -> None:
        self.task = task
        self._messages = TemporaryFile()  # noqa: SIM115 (closed by `end`)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", refit_process.__name__, str(store.path.absolute()), json.dumps(task)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=self._messages,
            env=_ONE_THREAD | dict(os.environ),
            process_group=0,
        )

    def end(self) -> list[str]:
        """Kill the process if it still runs, and return the lines that it printed."""
        with self.process, self._messages:
            self.process.kill()
            self._messages.seek(0)
            return self._messages.read().decode(errors="replace").splitlines()


class Refits:
    """The runner of a worker's refits and recalibrations, one at a time, so that scoring never waits for one.

    The store knows when the last of each ended, and whether one has begun. So restarts and new leaders neither hasten
    nor put off the next. `flush` writes the events that a task should see.
    """

    def __init__(
        self,
        store: Store,
        settings: StreamSettings,
        observer: Observer,
        clock: Clock,
        flush: Callable[[], None],
        causes: Collection[policy.Cause] = policy.ALL_CAUSES,
    ) -> None:
        self._store, self._settings, self._observer, self._clock = store, settings, observer, clock
        self._flush, self._causes = flush, causes
        self._ends: dict[Path, float] = {}
        self._job: _Job | None = None
        self._known_start: Task | None = None
        self._next_look = self._next_try = self._next_recalibration = -math.inf
        self._back_off = 0.0

    @property
    def running(self) -> bool:
        return self._job is not None

    def update(self, leads: bool, labels_came: bool = False, alarms: AlarmState = CALM) -> None:
        """Note the end of a task, and start one if it is due and this worker `leads`. `alarms` are the group's."""
        now, settings = self._clock.now(), self._settings
        ended = self._job is not None and self._reap(self._job, now)
        if not (ended or labels_came or now >= self._next_look):
            return
        self._next_look = now + LOOK_SECONDS
        if leads and not self._job:
            under_drift = alarms.drifted >= policy.DRIFTED_EVENTS
            task = Task("", settings.hold_refits, settings.alpha, settings.label_delay, now, under_drift)
            try:
                cause = policy.next_task(self._situation(now, alarms), settings)
                if cause and cause in self._causes:
                    self._start(task := task._replace(cause=cause))
            except (StreamICPError, OSError) as error:
                self._failed(task, str(error))
        with suppress(StreamICPError, OSError):  # loading the active version reports a damaged pointer
            pointer = self._store.pointer()  # a challenger waits by design, and should alert nobody
            self._observer.gauge(Name.HELD_VERSION, max(pointer.held_refit or 0, pointer.held_recalibration or 0))

    def close(self) -> None:
        """Abandon a running task. Its labels and events stay in the store for the next worker."""
        if self._job:
            self._job.end()
            self._job = None
            self._forget_start()

    def _situation(self, now: float, alarms: AlarmState) -> policy.Situation:
        store, settings = self._store, self._settings
        if settings.recalibrate_every and self._since(store.recalibrated, now) == math.inf:
            self._note_end(store.recalibrated, now)  # the first period starts now
        self._wait_after_a_death(now)
        since_refit, pending = self._since(store.refitted, now), PendingLabels(0, None)
        if now >= self._next_try and policy.labels_may_start_a_refit(since_refit, settings):  # counting them is slow
            with suppress(PoolBusyError):
                pending = store.pending(timeout=0)
        return policy.Situation(
            since_refit=since_refit,
            since_drift_refit=self._since(store.drift_refitted, now),
            since_recalibration=self._since(store.recalibrated, now),
            since_rollback=_age(store.pointer().rolled_back_at, now),
            new_frauds=pending.changes,
            since_first_new_fraud=0.0 if pending.since is None else now - pending.since,
            drifted=alarms.drifted,
            feed_is_broken=alarms.feed_is_broken,
            refit_backs_off=now < self._next_try,
            recalibration_backs_off=now < self._next_recalibration,
        )

    def _wait_after_a_death(self, now: float) -> None:
        """A task that runs out of memory can take its worker with it, and would do so to each new leader in turn."""
        try:
            task = Task(*json.loads(self._store.begun.read_bytes()))
        except (OSError, ValueError, TypeError):
            return
        if task == self._known_start or self._store.is_making():
            return
        if _age(task.now, now) < _STARTING_SECONDS:  # an earlier leader's process may not have the lock yet
            self._next_try = self._next_recalibration = now + 2 * LOOK_SECONDS
            return
        self._known_start, wait = task, self._settings.refit_interval - _age(task.now, now)
        if wait <= 0:
            self._forget_start()
        self._failed(task, "its worker died meanwhile, perhaps for lack of memory", max(wait, 0.0))

    def _since(self, path: Path, now: float) -> float:
        try:
            return _age(float(path.read_bytes()), now)
        except (OSError, ValueError):
            return _age(self._ends.get(path), now)

    def _note_end(self, path: Path, now: float) -> None:
        self._ends[path] = now
        with suppress(OSError):  # the failure to keep events says that the store cannot be written
            replace_file(path, f"{now!r}\n".encode())

    def _start(self, task: Task) -> None:
        self._flush()
        if task.cause == "drift" and not self._store.has_traffic():  # the refit would change nothing
            return
        if not self._clock.background:
            self._ended(task, refit_process.perform(self._store.path, task))
            return
        if not self._clock.follows_events:  # no leader takes over from a run on a file
            replace_file(self._store.begun, json.dumps(task).encode())
            self._known_start = task
        self._job = _Job(self._store, task)
        logger.info("A %s has begun in process %d%s", task.kind, self._job.process.pid, _BECAUSE[task.cause])

    def _forget_start(self) -> None:
        if not self._clock.follows_events:
            with suppress(OSError):
                self._store.begun.unlink()

    def _reap(self, job: _Job, now: float) -> bool:
        status = job.process.poll()
        if status is None and now - job.task.now < self._settings.refit_timeout:
            return False
        messages, self._job = job.end(), None
        self._forget_start()
        if job.task.kind == "refit":
            self._observer.count(Name.REFIT_SECONDS_TOTAL, now - job.task.now)
        if status in (PUBLISHED, HELD, NOTHING_TO_DO):
            for message in messages:
                logger.warning("%s: %s", job.task.kind.capitalize(), message)
            self._ended(job.task, status)
        elif status is None:
            self._failed(job.task, f"it passed refit_timeout, {self._settings.refit_timeout:g} s")
        elif status < 0:
            self._failed(job.task, f"it was killed by signal {-status}")
        else:
            self._failed(job.task, messages[-1] if messages else f"it exited with {status}")
        return True

    def _ended(self, task: Task, status: int) -> None:
        now = self._clock.now()
        if status == NOTHING_TO_DO:
            if task.kind == "recalibration":
                self._next_recalibration = now + policy.recalibration_back_off(self._settings, failed=False)
            return
        held = ", which waits for `stream-icp models --activate`" if status == HELD else ""
        took = f" after {now - task.now:.1f} s" if self._clock.background else _BECAUSE[task.cause]
        logger.info("The %s published a version%s%s", task.kind, took, held)
        if task.kind == "refit":
            self._observer.count(Name.REFITS_TOTAL, 1, "published")
            self._note_end(self._store.refitted, now)
            if task.under_drift:
                self._note_end(self._store.drift_refitted, now)
            self._back_off = 0.0
        else:
            self._observer.count(Name.RECALIBRATIONS_TOTAL, 1, "held" if held else "published")
            self._note_end(self._store.recalibrated, now)

    def _failed(self, task: Task, cause: str, least_wait: float = 0.0) -> None:
        now = self._clock.now()
        if task.kind == "refit":
            self._back_off = policy.refit_back_off(self._back_off)
            wait = max(self._back_off, least_wait)
            self._next_try = now + wait
            self._observer.count(Name.REFITS_TOTAL, 1, "failed")
        else:
            wait = max(policy.recalibration_back_off(self._settings, failed=True), least_wait)
            self._next_recalibration = now + wait
            self._observer.count(Name.RECALIBRATIONS_TOTAL, 1, "failed")
        logger.error("The %s failed; the active model serves on. Retrying in %g s. Cause: %s", task.kind, wait, cause)


def _age(moment: float | None, now: float) -> float:
    """Infinite for no moment, and for one in the future: a replay of past events meets a worker's times."""
    return math.inf if moment is None or moment > now + _CLOCK_ERROR else max(now - moment, 0.0)

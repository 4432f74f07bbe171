"""Run the refits and recalibrations that the schedule calls for, without ever blocking the stream."""

import json
import logging
import math
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from tempfile import TemporaryFile

from stream_icp.errors import StreamICPError
from stream_icp.feedback.clocks import Clock
from stream_icp.feedback.store import Store
from stream_icp.streaming import refit_process
from stream_icp.streaming.observer import Observer
from stream_icp.streaming.refit_process import HELD, NOTHING_TO_DO, PUBLISHED, Task
from stream_icp.streaming.schedule import Schedule
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

LOOK_SECONDS = 0.5
FIRST_BACK_OFF, LONGEST_BACK_OFF = 5.0, 900.0
_TRIES_IN_A_PERIOD = 4
"""How often a recalibration looks again while no kept event is old enough."""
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

    A refit is retried with a back-off that doubles. `flush` writes the events that a task should see.
    """

    def __init__(
        self, store: Store, settings: StreamSettings, observer: Observer, clock: Clock, flush: Callable[[], None]
    ) -> None:
        self._store, self._settings, self._observer, self._clock = store, settings, observer, clock
        self._flush = flush
        self._schedule = Schedule(store, settings)
        self._job: _Job | None = None
        self._next_look = self._next_try = self._next_recalibration = -math.inf
        self._back_off = FIRST_BACK_OFF
        self._held: int | None = None

    @property
    def running(self) -> bool:
        return self._job is not None

    def update(self, leads: bool, labels_came: bool = False, events: int = 0) -> None:
        """Note the end of a task, and start one if it is due and this worker `leads`. `events` were just scored."""
        now = self._clock.now()
        self._schedule.count(events, self._observer.drifting())
        ended = self._job is not None and self._reap(self._job, now)
        if not (ended or labels_came or now >= self._next_look):
            return
        self._next_look = now + LOOK_SECONDS
        if leads and not self._job and not self._observer.broken_fields():
            task = Task("refit", self._settings.hold_refits, self._settings.alpha, self._settings.label_delay, now)
            try:
                if due := self._due(task):
                    self._start(task := due)
            except (StreamICPError, OSError) as error:
                self._failed(task, str(error))
        self._report_held()

    def close(self) -> None:
        """Abandon a running task. Its labels and events stay in the store for the next worker."""
        if self._job:
            self._job.end()
            self._job = None

    def _due(self, refit: Task) -> Task | None:
        schedule, now = self._schedule, refit.now
        if now >= self._next_recalibration and schedule.time_to_recalibrate(now) and not schedule.rollback_holds(now):
            return refit._replace(kind="recalibration", cause="schedule")
        if now < self._next_try or schedule.rollback_holds(now):
            return None
        if schedule.labels_call(now):
            return refit._replace(cause="labels")
        return refit._replace(cause="drift") if schedule.drift_has_lasted else None

    def _start(self, task: Task) -> None:
        self._flush()
        if task.cause == "drift" and not self._store.has_traffic():  # the refit would change nothing
            return
        if self._clock.background:
            self._job = _Job(self._store, task)
            logger.info("A %s has begun in process %d%s", task.kind, self._job.process.pid, _BECAUSE[task.cause])
        else:
            self._ended(task, refit_process.perform(self._store.path, task))

    def _reap(self, job: _Job, now: float) -> bool:
        status = job.process.poll()
        if status is None and now - job.task.now < self._settings.refit_timeout:
            return False
        messages, self._job = job.end(), None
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
                self._next_recalibration = now + (self._settings.recalibrate_every or 0) / _TRIES_IN_A_PERIOD
            return
        held = ", which waits for `stream-icp models --activate`" if status == HELD else ""
        took = f" after {now - task.now:.1f} s" if self._clock.background else _BECAUSE[task.cause]
        logger.info("The %s published a version%s%s", task.kind, took, held)
        if task.kind == "refit":
            self._observer.refit_ended("published", now - task.now)
            self._schedule.refitted(now)
            self._back_off = FIRST_BACK_OFF
        else:
            self._observer.recalibration_ended("held" if held else "published")
            self._schedule.recalibrated(now)

    def _failed(self, task: Task, cause: str) -> None:
        now = self._clock.now()
        if task.kind == "refit":
            wait, self._back_off = self._back_off, min(2 * self._back_off, LONGEST_BACK_OFF)
            self._next_try = now + wait
            self._observer.refit_ended("failed", now - task.now)
        else:
            wait = self._recalibration_back_off()
            self._next_recalibration = now + wait
            self._observer.recalibration_ended("failed")
        logger.error("The %s failed; the active model serves on. Retrying in %g s. Cause: %s", task.kind, wait, cause)

    def _recalibration_back_off(self) -> float:
        return min(self._settings.recalibrate_every or 0, LONGEST_BACK_OFF)

    def _report_held(self) -> None:
        with suppress(StreamICPError, OSError):  # loading the active version reports a damaged pointer
            if (held := max(self._store.pointer().held, default=None)) != self._held:
                self._held = held
                self._observer.version_held(held)

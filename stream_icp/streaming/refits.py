"""Start a refit when labels call for one, or a recalibration when it is time, without ever blocking the stream."""

import json
import logging
import os
import subprocess
import sys
from contextlib import suppress
from tempfile import TemporaryFile

from stream_icp.errors import StreamICPError
from stream_icp.feedback.clocks import Clock
from stream_icp.feedback.labels.pool import PoolBusyError
from stream_icp.feedback.store import Store
from stream_icp.store.disk import replace_file
from stream_icp.streaming import refit_process
from stream_icp.streaming.observer import Observer
from stream_icp.streaming.refit_process import HELD, NOTHING_TO_DO, PUBLISHED, Task
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

LOOK_SECONDS = 0.5
FIRST_BACK_OFF, LONGEST_BACK_OFF = 5.0, 900.0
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
    """A worker's refits and recalibrations, one at a time. A refit is retried with a back-off that doubles."""

    def __init__(self, store: Store, settings: StreamSettings, observer: Observer, clock: Clock) -> None:
        self._store, self._settings, self._observer, self._clock = store, settings, observer, clock
        self._job: _Job | None = None
        self._next_look = self._next_try = 0.0
        self._back_off = FIRST_BACK_OFF
        self._next_recalibration = 0.0
        self._held: int | None = None

    @property
    def running(self) -> bool:
        return self._job is not None

    def update(self, leads: bool, labels_came: bool = False) -> None:
        """Note the end of a task, and start one if it is due and this worker `leads`."""
        now = self._clock.now()
        ended = self._job is not None and self._reap(self._job, now)
        if not (ended or labels_came or now >= self._next_look):
            return
        self._next_look = now + LOOK_SECONDS
        if leads and not self._job:
            task = Task("refit", self._settings.hold_refits, self._settings.alpha, self._settings.label_delay, now)
            try:
                if self._time_to_recalibrate(now):
                    self._start(task := task._replace(kind="recalibration"))
                elif now >= self._next_try and self._labels_call(now):
                    self._start(task)
            except (StreamICPError, OSError) as error:
                self._failed(task, str(error))
        self._report_held()

    def close(self) -> None:
        """Abandon a running task. Its labels and events stay in the store for the next worker."""
        if self._job:
            self._job.end()
            self._job = None

    def _labels_call(self, now: float) -> bool:
        try:
            changes, since = self._store.pending(timeout=0)
        except PoolBusyError:
            return False
        settings = self._settings
        return since is not None and (changes >= settings.refit_after or now - since >= settings.refit_seconds)

    def _time_to_recalibrate(self, now: float) -> bool:
        """The store knows when the last one ended, so that restarts neither hasten nor put off the next."""
        if (every := self._settings.recalibrate_every) is None or now < self._next_recalibration:
            return False
        try:
            return now >= float(self._store.recalibrated.read_bytes()) + every
        except (OSError, ValueError):
            self._restart_period(now)
            return False

    def _restart_period(self, now: float) -> None:
        self._next_recalibration = now + (self._settings.recalibrate_every or 0)
        with suppress(OSError):  # the failure to keep events says that the store cannot be written
            replace_file(self._store.recalibrated, f"{now!r}\n".encode())

    def _start(self, task: Task) -> None:
        if self._clock.background:
            self._job = _Job(self._store, task)
            logger.info("A %s has begun in process %d", task.kind, self._job.process.pid)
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
                self._next_recalibration = now + self._recalibration_back_off()
            return
        held = ", which waits for `stream-icp models --activate`" if status == HELD else ""
        logger.info("The %s published a version after %.1f s%s", task.kind, now - task.now, held)
        if task.kind == "refit":
            self._observer.refit_ended("published", now - task.now)
            self._back_off = FIRST_BACK_OFF
        else:
            self._observer.recalibration_ended("held" if held else "published")
            self._restart_period(now)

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

"""Start a refit when labels call for one, and see it to its end without ever blocking the stream."""

import logging
import os
import subprocess
import sys
from collections.abc import Callable
from tempfile import TemporaryFile

from stream_icp.errors import StreamICPError
from stream_icp.store.labels import PoolBusyError
from stream_icp.store.store import Store
from stream_icp.streaming import refit_process
from stream_icp.streaming.observer import Observer
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.updates import refit

logger = logging.getLogger(__name__)

LOOK_SECONDS = 0.5
FIRST_BACK_OFF, LONGEST_BACK_OFF = 5.0, 900.0
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class _Job:
    """One refit process. Its own session keeps a Ctrl-C meant for the worker from looking like a failure."""

    def __init__(self, store: Store, started: float) -> None:
        self.started = started
        self._messages = TemporaryFile()  # noqa: SIM115 (closed by `end`)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", refit_process.__name__, str(store.path.absolute())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=self._messages,
            env=_ONE_THREAD | dict(os.environ),
            start_new_session=True,
        )

    def end(self) -> list[str]:
        """Kill the process if it still runs, and return the lines that it printed."""
        with self.process, self._messages:
            self.process.kill()
            self._messages.seek(0)
            return self._messages.read().decode(errors="replace").splitlines()


class Refits:
    """A worker's refits: one at a time, retried with a back-off that doubles."""

    def __init__(
        self, store: Store, settings: StreamSettings, observer: Observer, clock: Callable[[], float], background: bool
    ) -> None:
        self._store, self._settings, self._observer, self._clock = store, settings, observer, clock
        self._background = background
        self._job: _Job | None = None
        self._next_look = self._next_try = 0.0
        self._back_off = FIRST_BACK_OFF

    @property
    def running(self) -> bool:
        return self._job is not None

    def tend(self, leads: bool, labels_came: bool = False) -> None:
        """Note the end of a refit, and start one if it is due and this worker `leads`."""
        now = self._clock()
        ended = self._job is not None and self._reap(self._job, now)
        if self._job or not leads or now < self._next_try or not (ended or labels_came or now >= self._next_look):
            return
        self._next_look = now + LOOK_SECONDS
        try:
            changes, since = self._store.pending(patience=0)
            if since is None or (changes < self._settings.refit_after and now - since < self._settings.refit_seconds):
                return
            if self._background:
                self._job = _Job(self._store, now)
                logger.info("Refitting on %d new labels in process %d", changes, self._job.process.pid)
            else:
                refit(self._store)
                self._published(now)
        except PoolBusyError:
            return
        except (StreamICPError, OSError) as error:
            self._failed(str(error), now)

    def close(self) -> None:
        """Abandon a running refit. Its labels stay in the pool for the next worker."""
        if self._job:
            self._job.end()
            self._job = None

    def _reap(self, job: _Job, now: float) -> bool:
        status = job.process.poll()
        if status is None and now - job.started < self._settings.refit_timeout:
            return False
        messages, self._job = job.end(), None
        if status == 0:
            for message in messages:
                logger.warning("Refit: %s", message)
            self._published(job.started)
        elif status is None:
            self._failed(f"it passed refit_timeout, {self._settings.refit_timeout:g} s", job.started)
        elif status < 0:
            self._failed(f"it was killed by signal {-status}", job.started)
        elif status != refit_process.NOTHING_TO_DO:
            self._failed(messages[-1] if messages else f"it exited with {status}", job.started)
        return True

    def _published(self, started: float) -> None:
        seconds = self._clock() - started
        logger.info("The refit published a version after %.1f s", seconds)
        self._observer.refit_ended("published", seconds)
        self._back_off = FIRST_BACK_OFF

    def _failed(self, cause: str, started: float) -> None:
        now = self._clock()
        logger.error("The refit failed; the active model serves on. Retrying in %g s. Cause: %s", self._back_off, cause)
        self._observer.refit_ended("failed", now - started)
        self._next_try = now + self._back_off
        self._back_off = min(2 * self._back_off, LONGEST_BACK_OFF)

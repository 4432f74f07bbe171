"""The leader's work on the store: join labels, and expire and merge kept events. It never stalls a stream."""

import logging
import math
import threading
import time
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import NamedTuple

from stream_icp.errors import StreamICPError
from stream_icp.feedback.clocks import Clock, Due
from stream_icp.feedback.events.files import KeptFile
from stream_icp.feedback.events.writer import SAMPLE_BYTES, SAMPLE_SECONDS
from stream_icp.feedback.labels.pool import LOCK_TIMEOUT
from stream_icp.feedback.settings import StoreSettings
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import CONTRADICTED, STALE, PoolStatus, PoolUpdate, why_unmatched
from stream_icp.observer import Name, Observer
from stream_icp.store.disk import remove_drafts, written_at
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

LOOK_SECONDS = 1.0
"""The least time between passes. Each opens the pool and syncs it, which a busy worker with many flags would feel."""
IDLE_SECONDS = 5.0
"""A pass comes this often with nothing new, and after a failure."""
STAND_IN_SECONDS = 60.0
"""Any worker does a pass when files have waited this long for the leader."""
MOST_WAITING_FILES = 5000
_LONGEST_REST, _CLOSING_SECONDS = 10.0, 5.0
_THREAD_TIMEOUT, _LOOP_TIMEOUT = 10.0, 0.1
"""How long a worker waits for the pool's lock, in a thread and in the stream's own loop."""


class _Pass(NamedTuple):
    """What one pass over the store found, for the loop's thread to report."""

    waiting_files: int = 0
    status: PoolStatus | None = None
    crowded_out: int = 0
    failure: str | None = None
    oldest_kept: float | None = None


class LeaderWork:
    """The periodic work that one worker does for its group, so that the others never wait for the pool.

    On a worker, a pass runs in a thread and is followed by a rest four times as long. A run on a file has no group
    and no hurry: it does every pass itself, between two steps.
    """

    def __init__(self, store: Store, settings: StoreSettings, observer: Observer, clock: Clock) -> None:
        self._store, self._settings, self._observer, self._clock = store, settings, observer, clock
        self._alone = clock.follows_events
        self._in_thread = clock.background and not self._alone
        self._timeout = LOCK_TIMEOUT if self._alone else _THREAD_TIMEOUT if self._in_thread else _LOOP_TIMEOUT
        self._update = PoolUpdate(store, self._timeout)
        self._passes: SimpleQueue[_Pass] = SimpleQueue()
        self._thread: threading.Thread | None = None
        self._next_look = self._next_pass = self._told_until = -math.inf
        self._throttle = Throttle(600)
        self._last = PoolStatus()
        self.label_delay = 0.0
        """How long labels take, to report beside the age of the oldest kept event."""
        self.failure: str | None = None
        """Why the last pass failed, if it did."""
        self.backlog: str | None = None
        """Set while so many files wait for a pass that no more may be added."""

    @property
    def waiting(self) -> int:
        """How many labels lacked their event after the last pass."""
        return self._last.waiting

    def run(self, leads: bool, due: Due) -> None:
        """Report a pass that has ended, and begin the next. Labels that are not `due` have no effect yet."""
        leads |= self._alone
        if not self._in_thread:
            self._report(self._pass(leads, due, self._clock.now()), leads)
        elif self._thread is None and time.monotonic() >= self._next_look:
            arguments = [leads, due, self._clock.now()]
            self._thread = threading.Thread(target=self._work, args=arguments, name="stream-icp-leader", daemon=True)
            self._thread.start()
        elif self._thread:
            with suppress(Empty):
                self._report(self._passes.get_nowait(), leads)
                self._thread = None

    def close(self) -> None:
        if self._thread:
            self._thread.join(_CLOSING_SECONDS)
            with suppress(Empty):
                self._report(self._passes.get_nowait(), leads=False)
            self._thread = None

    def _work(self, leads: bool, due: Due, now: float) -> None:
        started = time.monotonic()
        result = self._pass(leads, due, now)
        self._next_look = time.monotonic() + min(max(LOOK_SECONDS, 4 * (time.monotonic() - started)), _LONGEST_REST)
        self._passes.put(result)

    def _pass(self, leads: bool, due: Due, now: float) -> _Pass:
        store, settings, files = self._store, self._settings, []
        try:
            files = store.inbox.files() + [file.path for file in store.kept.files(new=True)]
            longest_wait = time.time() - min(map(written_at, files), default=math.inf)
            if not leads and longest_wait < STAND_IN_SECONDS:
                return _Pass(len(files))
            if not leads and store.labels.is_of_first_release(self._timeout):  # whose leader never takes the inbox
                return _Pass(len(files))
            a_label_fell_due = any(
                first <= until < math.inf for first, until in zip(self._last.next_due, due, strict=True)
            )
            cannot_wait = (bool(files) or a_label_fell_due) and not self.failure
            if now < self._next_pass and not cannot_wait:
                return _Pass(len(files), failure=self.failure)
            self._next_pass = now + IDLE_SECONDS
            if not (files or store.labels.path.exists() or store.kept.folder.exists() or store.sample.folder.exists()):
                return _Pass()
            room = settings.max_kept_megabytes * 1e6
            with store.labels.locked(self._timeout):
                try:
                    status = self._update.run(due, now, settings.max_labels, True, settings.keep_events)
                finally:  # expiry is what frees a full disk
                    crowded_out = store.kept.tidy(now, settings.keep_events, room, partial(self._count_expired, now))
                    store.sample.mark_seen(store.sample.files(new=True))
                    store.sample.tidy(now, SAMPLE_SECONDS, SAMPLE_BYTES)
                    remove_drafts(store.inbox.folder, older_than=3600)
            return _Pass(
                0, status, crowded_out, oldest_kept=min((file.kept_at for file in store.kept.files()), default=None)
            )
        except Exception as error:
            cause = str(error) if isinstance(error, StreamICPError | OSError) else type(error).__name__
            return _Pass(len(files), failure=f"Labels cannot be joined in {store.path}: {cause}")

    def _count_expired(self, now: float, files: list[KeptFile]) -> None:
        from stream_icp.feedback.results.expired import count_expired  # polars is slow to import

        count_expired(self._store, files, now, self.label_delay, self._settings.max_kept_megabytes * 1e6)

    def _report(self, result: _Pass, leads: bool) -> None:
        if result.failure != self.failure:
            self._observer.gauge(Name.STORE_WRITABLE, result.failure is None, "pool")
            if result.failure:
                logger.error("%s Scoring goes on, and the labels are kept.", result.failure)
        self.failure, self.backlog = result.failure, None
        if result.waiting_files >= MOST_WAITING_FILES:
            self.backlog = f"{result.waiting_files:,} files in {self._store.path} wait to be joined."
        if result.oldest_kept is not None:
            age = max(0.0, self._clock.now() - result.oldest_kept)
            self._observer.gauge(Name.OLDEST_KEPT_EVENT_AGE_SECONDS, age)
            self._observer.gauge(Name.LABEL_DELAY_SECONDS, self.label_delay)
            self._observer.count(Name.CROWDED_OUT_FILES_TOTAL, result.crowded_out)
            if result.crowded_out:
                self._notice(
                    "Kept events have reached max_kept_megabytes, so they go after %.1f days, and later labels find no "
                    "event. Raise it.",
                    age / 86_400,
                )
        if status := result.status:
            self._observer.count(Name.REVIEWED_FLAGS_TOTAL, status.true_flags, "confirmed")
            self._observer.count(Name.REVIEWED_FLAGS_TOTAL, status.false_flags, "false")
            self._observer.count(Name.REVIEWED_CASES_TOTAL, status.true_cases, "confirmed")
            self._observer.count(Name.REVIEWED_CASES_TOTAL, status.false_cases, "false")
            self._observer.count(Name.EXPIRED_LABELS_TOTAL, status.given_up)
            self._observer.gauge(Name.WAITING_LABELS, status.waiting * leads)
            if status.waiting > self._last.waiting:
                why = why_unmatched(self._settings.keep_events is not None, self._store.kept.some_expired)
                self._notice("Labels that wait for their event and do not train yet: %d. %s", status.waiting, why)
            if status.given_up:
                cause = "their event did not come in time, or more than max_labels waited"
                self._notice("Labels that will never train: %d, since %s.", status.given_up, cause)
            if status.contradicted:
                self._observer.count(Name.CONTRADICTED_LABELS_TOTAL, status.contradicted)
                self._notice(CONTRADICTED, status.contradicted)
            if status.stale:
                self._observer.count(Name.STALE_LABELS_TOTAL, status.stale)
                self._notice(STALE, status.stale)
            self._observer.gauge(Name.LABEL_SURGE, status.surge.frauds if status.surge and leads else 0)
            # It is told when it begins, and again whenever more of it has come and then paused.
            if status.surge and status.surge.last > self._told_until and self._last.surge in (None, status.surge):
                logger.warning("%s", status.surge.advice)
                self._told_until = status.surge.last
            if status.forgotten:
                self._observer.count(Name.FORGOTTEN_LABELS_TOTAL, status.forgotten)
                self._notice("More than max_labels labels can train, so the oldest no longer do. Frauds stay known.")
            self._last = status
        elif not leads and (self._last.waiting or self._last.surge):
            self._observer.gauge(Name.LABEL_SURGE, 0)
            self._observer.gauge(Name.WAITING_LABELS, 0)
            self._last = PoolStatus()

    def _notice(self, message: str, *arguments: object) -> None:
        if self._throttle.admits(self._clock.now(), message):
            logger.warning(message, *arguments)

"""Turn what a processor reports into metrics and health."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import get_args

import numpy as np
from numpy.typing import NDArray
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import Metric

from stream_icp.alarms.feed.faults import Fault
from stream_icp.conformal.procedures import Procedure
from stream_icp.feedback.observer import StoreUse
from stream_icp.inputs.rejection import BENIGN, Cause
from stream_icp.inputs.rows import Rows
from stream_icp.monitoring.health import Health
from stream_icp.monitoring.names import PREFIX, Name
from stream_icp.monitoring.series import Series
from stream_icp.screening.records import ClosedBy, WindowRecord
from stream_icp.store.version import Version
from stream_icp.streaming.connector import Status
from stream_icp.streaming.observer import Observer, RecalibrationOutcome, RefitOutcome


class Metrics(Observer):
    """Counts a processor's committed work in a `registry` of its own, and keeps its `health`.

    `status` is called at each scrape and probe, from the server's threads. The counters of `fields` start at zero;
    those of any other field start when it is first reported.
    """

    def __init__(
        self,
        status: Callable[[], Status],
        alpha: float,
        window: int,
        fields: Iterable[str] = (),
        clock: Callable[[], float] = time.monotonic,
        *,
        procedure: Procedure = Procedure.CONDITIONAL,
        connector: str = "",
    ) -> None:
        self.health = Health(status, clock)
        self._lock = threading.RLock()
        self._series = Series()
        self._model_created: float | None = None
        self._moved: Mapping[str, bool] = {}

        for name, values in [
            (Name.WINDOWS_TOTAL, ClosedBy),
            (Name.REFITS_TOTAL, RefitOutcome),
            (Name.RECALIBRATIONS_TOTAL, RecalibrationOutcome),
        ]:
            for value in get_args(values):
                self._add(name, 0, value)
        for cause in Cause:
            self.dead_letters(cause, 0, of_labels=False)
            self.dead_letters(cause, 0, of_labels=True)
        for writing in get_args(StoreUse):
            self.store_checked(writing, True)
        self.labelled(0, 0)
        self.flags_reviewed(0, 0)
        zeros = dict.fromkeys(fields, 0)
        self.fields_seen(zeros, zeros)
        self.drift_checked(False, 1.0, {})
        self.registry_checked(True)
        self.group_checked(True)
        self.price_changed(1.0)
        self._set(Name.ALPHA, alpha)
        self._set(Name.WINDOW_SIZE, window)
        self._set(Name.RUN_INFO, 1, str(procedure), connector)

        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(namespace=PREFIX.rstrip("_"), registry=self.registry)

    def stepped(self) -> None:
        self.health.stepped()

    def scored(self, p_values: NDArray[np.float64], latency: float) -> None:
        self.health.count(scored=len(p_values))
        with self._lock:
            self._series.add(Name.EVENTS_TOTAL, len(p_values))
            self._series.histograms[Name.P_VALUE].add_each(p_values)
            # A producer whose clock runs ahead gives a negative latency, and a histogram's sum must not fall.
            self._series.histograms[Name.LATENCY_SECONDS].add_repeated(max(0.0, latency), len(p_values))

    def rows_scored(self, version: Version, rows: Rows) -> None:
        self.fields_seen(*version.pipeline.encoder.counts(rows))

    def version_adopted(self, version: Version, min_flags: int) -> None:
        with self._lock:
            self.model_adopted(version.number, version.manifest.created, len(version.calibration_rows), min_flags)
            # As a label, the digest would add a series with each refit. A float holds 48 bits exactly.
            self._set(Name.MODEL_DIGEST, int(version.manifest.digest[:12], 16))

    def model_adopted(self, version: int, created: float, calibration_size: int, min_flags: int) -> None:
        with self._lock:
            self._model_created = created
            self._set(Name.MODEL_VERSION, version)
            self._set(Name.CALIBRATION_SIZE, calibration_size)
            self._set(Name.MIN_FLAGS, min_flags)
            self.drift_checked(False, 1.0, {})  # The last verdict was about another version.

    def feed_checked(self, faults: Mapping[str, Fault]) -> None:
        factors = {name: fault.factor for name, fault in faults.items() if fault.factor}
        with self._lock:
            self._series.set_by_field(Name.FIELD_BROKEN, dict.fromkeys(faults, 1))
            self._series.set_by_field(Name.FIELD_FACTOR, factors)

    def drift_checked(self, alarm: bool, ratio: float, moved: Mapping[str, bool]) -> None:
        with self._lock:
            self._series.set(Name.DRIFT_ALARM, alarm)
            self._series.set(Name.DRIFT_RATIO, ratio)
            self._moved = moved

    def fields_seen(self, missing: Mapping[str, int], unseen: Mapping[str, int]) -> None:
        with self._lock:
            self._series.add_by_field(Name.MISSING_VALUES_TOTAL, missing)
            self._series.add_by_field(Name.UNSEEN_CATEGORIES_TOTAL, unseen)

    def fields_absent(self, fields: Sequence[str]) -> None:
        with self._lock:
            self._series.set_by_field(Name.FIELD_ABSENT, dict.fromkeys(fields, 1))

    def window_closed(self, window: WindowRecord) -> None:
        with self._lock:
            self._series.add(Name.WINDOWS_TOTAL, 1, window.closed_by)
            self._series.add(Name.JUDGED_EVENTS_TOTAL, window.size)
            self._series.add(Name.FLAGS_TOTAL, window.flagged)
            self._series.add(Name.EXPECTED_FALSE_FLAGS_TOTAL, window.expected_false)
            self._series.add(Name.FLAGGED_WINDOWS_TOTAL, window.flagged > 0)

    def flags_reviewed(self, true: int, false: int) -> None:
        with self._lock:
            self._series.add(Name.REVIEWED_FLAGS_TOTAL, true, "confirmed")
            self._series.add(Name.REVIEWED_FLAGS_TOTAL, false, "false")

    def price_changed(self, price: float) -> None:
        self._set(Name.THRESHOLD_PRICE, price)

    def ceiling_checked(self, reached: bool) -> None:
        self._set(Name.THRESHOLD_AT_CEILING, reached)

    def retried(self, count: int) -> None:
        self._add(Name.RETRIED_EVENTS_TOTAL, count)

    def dead_letters(self, cause: Cause, count: int, of_labels: bool) -> None:
        if not of_labels and cause not in BENIGN:
            self.health.count(dead=count)
        self._add(Name.DEAD_LETTERS_TOTAL, count, "labels" if of_labels else "events", cause.value)

    def events_skipped(self, count: int) -> None:
        self._add(Name.SKIPPED_EVENTS_TOTAL, count)

    def committed(self) -> None:
        self.health.commit_ended(failed=False)

    def commit_failed(self) -> None:
        self.health.commit_ended(failed=True)
        self._add(Name.COMMIT_FAILURES_TOTAL, 1)

    def registry_checked(self, reachable: bool) -> None:
        self.health.registry_reachable = reachable
        self._set(Name.REGISTRY_REACHABLE, reachable)

    def store_checked(self, writing: StoreUse, works: bool) -> None:
        self._set(Name.STORE_WRITABLE, works, writing)

    def group_checked(self, agrees: bool) -> None:
        self._set(Name.GROUP_AGREES, agrees)

    def profiles_counted(self, held: int, dropped: int) -> None:
        self._set(Name.PROFILES, held)
        self._add(Name.DROPPED_PROFILES_TOTAL, dropped)

    def miskeyed(self, count: int) -> None:
        self._add(Name.MISKEYED_EVENTS_TOTAL, count)

    def labelled(self, outliers: int, inliers: int) -> None:
        self._add(Name.LABELS_TOTAL, outliers, "outlier")
        self._add(Name.LABELS_TOTAL, inliers, "inlier")

    def labels_unmatched(self, waiting: int, expired: int) -> None:
        self._set(Name.WAITING_LABELS, waiting)
        self._add(Name.EXPIRED_LABELS_TOTAL, expired)

    def labels_contradicted(self, count: int) -> None:
        self._add(Name.CONTRADICTED_LABELS_TOTAL, count)

    def labels_forgotten(self, count: int) -> None:
        self._add(Name.FORGOTTEN_LABELS_TOTAL, count)

    def kept_events_checked(self, oldest_age: float, label_delay: float, crowded_out: int) -> None:
        with self._lock:
            self._series.set(Name.OLDEST_KEPT_EVENT_AGE_SECONDS, oldest_age)
            self._series.set(Name.LABEL_DELAY_SECONDS, label_delay)
            self._series.add(Name.CROWDED_OUT_FILES_TOTAL, crowded_out)

    def model_refused(self) -> None:
        self._add(Name.MODEL_REFUSALS_TOTAL, 1)

    def refit_ended(self, outcome: RefitOutcome, seconds: float) -> None:
        self._add(Name.REFITS_TOTAL, 1, outcome)
        self._add(Name.REFIT_SECONDS_TOTAL, seconds)

    def recalibration_ended(self, outcome: RecalibrationOutcome) -> None:
        self._add(Name.RECALIBRATIONS_TOTAL, 1, outcome)

    def version_held(self, number: int | None) -> None:
        self._set(Name.HELD_VERSION, number or 0)

    def collect(self) -> Iterator[Metric]:
        """One consistent reading of every metric, for the registry."""
        condition = self.health.check()
        status = condition.status
        progress = list(status.progress.values())
        unread = sum(max(0, end - position) for position, end in progress)
        with self._lock:
            self._set(Name.CONSUMER_LAG, unread if status.lag is None else status.lag)
            self._set(Name.PARTITIONS, len(progress))
            self._set(Name.CONNECTED, status.connected)
            self._set(Name.HEALTHY, condition.alive)
            self._set(Name.READY, condition.ready)
            self._set(Name.DEAD_LETTER_RATIO, condition.dead_letter_share)
            self._series.set_by_field(Name.FIELD_DRIFT, self._moved)
            if self._model_created is not None:
                self._set(Name.MODEL_AGE_SECONDS, max(0.0, time.time() - self._model_created))
            return iter([self._series.family(name) for name in Name])

    def _set(self, name: Name, value: float, *labels: str) -> None:
        with self._lock:
            self._series.set(name, value, *labels)

    def _add(self, name: Name, amount: float, *labels: str) -> None:
        with self._lock:
            self._series.add(name, amount, *labels)

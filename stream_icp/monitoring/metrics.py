"""A worker's Prometheus metrics. Their names and labels are public: add, never rename or remove."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import Enum
from typing import get_args

import numpy as np
from numpy.typing import NDArray
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from stream_icp.inputs.rejection import Cause
from stream_icp.inputs.rows import Rows
from stream_icp.monitoring.drift import DriftMonitor
from stream_icp.monitoring.health import Health
from stream_icp.store.version import Version
from stream_icp.streaming.connector import Status
from stream_icp.streaming.observer import Observer, RefitOutcome
from stream_icp.streaming.records import ClosedBy, WindowRecord

PREFIX = "stream_icp_"
MAX_FIELDS = 500
"""Fields past this many get no series of their own, however wide the schemas of the models adopted."""
P_VALUE_BUCKETS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
LATENCY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0, 1800.0)


class Name(Enum):
    """Each metric: its type, help text and labels. It is exposed as the prefix and its name in lower case."""

    EVENTS_TOTAL = "counter", "Events scored."
    JUDGED_EVENTS_TOTAL = "counter", "Events in closed windows."
    FLAGS_TOTAL = "counter", "Events flagged."
    WINDOWS_TOTAL = "counter", "Windows closed.", "closed_by"
    FLAGGED_WINDOWS_TOTAL = "counter", "Windows closed with at least one flag."
    DEAD_LETTERS_TOTAL = "counter", "Unusable messages.", "input", "cause"
    DEAD_LETTER_RATIO = "gauge", "Share of dead letters among the latest event messages."
    P_VALUE = "histogram", "P-values of scored events."
    LATENCY_SECONDS = "histogram", "For each event, the time from the oldest event of its batch to the commit."
    CONSUMER_LAG = "gauge", "Offsets not yet read, summed over this worker's partitions."
    PARTITIONS = "gauge", "Event partitions that this worker reads."
    COMMIT_FAILURES_TOTAL = "counter", "Commits that failed and whose work is done again."
    CONNECTED = "gauge", "1 while the broker is reachable."
    HEALTHY = "gauge", "1 while /healthz passes."
    READY = "gauge", "1 while /readyz passes."
    ALPHA = "gauge", "The false discovery rate level."
    WINDOW_SIZE = "gauge", "Events in a full window."
    MIN_FLAGS = "gauge", "The fewest flags that a full window can raise, other than none."
    CALIBRATION_SIZE = "gauge", "Calibration inliers of the model in use."
    MODEL_VERSION = "gauge", "The model version that judges new windows."
    MODEL_AGE_SECONDS = "gauge", "Time since that version was made."
    MODEL_REFUSALS_TOTAL = "counter", "Times that the store's active version could not be loaded."
    LABELS_TOTAL = "counter", "Labels stored.", "label"
    REFITS_TOTAL = "counter", "Refits that this worker ran.", "outcome"
    REFIT_SECONDS_TOTAL = "counter", "Time taken by those refits."
    DRIFT_ALARM = "gauge", "1 while small p-values are more frequent than calibration allows."
    DRIFT_RATIO = "gauge", "Recent rate of small p-values over the rate that calibration predicts."
    FIELD_DRIFT = "gauge", "1 while a field's values differ from those of the calibration inliers.", "field"
    MISSING_VALUES_TOTAL = "counter", "Scored events that lacked a field.", "field"
    UNSEEN_CATEGORIES_TOTAL = "counter", "Scored events with a category that training never saw.", "field"

    def __init__(self, kind: str, description: str, *labels: str) -> None:
        self.kind = kind
        self.description = description
        self.labels = labels

    @property
    def exposed(self) -> str:
        return PREFIX + self.name.lower()


class _Histogram:
    """Takes a whole batch at once, which the client library's histogram cannot."""

    def __init__(self, bounds: Sequence[float]) -> None:
        self._bounds = np.array(bounds)
        self._counts = np.zeros(len(bounds) + 1, dtype=np.int64)
        self._sum = 0.0

    def add_each(self, values: NDArray[np.float64]) -> None:
        self._counts += np.bincount(self._bounds.searchsorted(values), minlength=len(self._counts))
        self._sum += float(values.sum())

    def add_repeated(self, value: float, times: int) -> None:
        self._counts[self._bounds.searchsorted(value)] += times
        self._sum += value * times

    def family(self, name: Name) -> Metric:
        bounds = map(floatToGoString, [*self._bounds, np.inf])
        buckets = list(zip(bounds, self._counts.cumsum().tolist(), strict=True))
        return HistogramMetricFamily(name.exposed, name.description, buckets=buckets, sum_value=self._sum)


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
    ) -> None:
        self.health = Health(status, clock)
        self._lock = threading.Lock()
        self._model_created: float | None = None
        self._drift: DriftMonitor | None = None
        self._active = 0
        self._histograms = {
            Name.P_VALUE: _Histogram(P_VALUE_BUCKETS),
            Name.LATENCY_SECONDS: _Histogram(LATENCY_BUCKETS),
        }
        self._series: dict[Name, dict[tuple[str, ...], float]] = {
            name: {} if name.labels else {(): 0} for name in Name if name not in self._histograms
        }
        for closed_by in get_args(ClosedBy):
            self._add(Name.WINDOWS_TOTAL, 0, closed_by)
        for outcome in get_args(RefitOutcome):
            self._add(Name.REFITS_TOTAL, 0, outcome)
        for cause in Cause:
            self.dead_letters(cause, 0, of_labels=False)
            self.dead_letters(cause, 0, of_labels=True)
        self.labelled(0, 0)
        zeros = dict.fromkeys(fields, 0)
        self.fields_seen(zeros, zeros)
        self.drift_checked(False, 1.0, {})
        self._set(Name.ALPHA, alpha)
        self._set(Name.WINDOW_SIZE, window)

        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(namespace=PREFIX.rstrip("_"), registry=self.registry)

    def stepped(self) -> None:
        self.health.stepped()

    def scored(self, p_values: NDArray[np.float64], latency: float) -> None:
        self.health.count(scored=len(p_values))
        with self._lock:
            self._add(Name.EVENTS_TOTAL, len(p_values))
            self._histograms[Name.P_VALUE].add_each(p_values)
            # A producer whose clock runs ahead gives a negative latency, and a histogram's sum must not fall.
            self._histograms[Name.LATENCY_SECONDS].add_repeated(max(0.0, latency), len(p_values))

    def rows_scored(self, version: Version, rows: Rows, p_values: NDArray[np.float64]) -> None:
        self.fields_seen(*version.pipeline.encoder.counts(rows))
        if self._drift and version.number == self._active and (state := self._drift.update(p_values, rows)):
            self.drift_checked(*state)

    def version_adopted(self, version: Version, min_flags: int) -> None:
        drift = DriftMonitor(version.calibration_p_values, version.calibration_rows, version.pipeline.schema)
        if self._drift:
            drift.take_over(self._drift)
        self._drift, self._active = drift, version.number
        self.model_adopted(version.number, version.manifest.created, len(version.calibration_rows), min_flags)
        self.drift_checked(*drift.state)

    def fields_seen(self, missing: Mapping[str, int], unseen: Mapping[str, int]) -> None:
        with self._lock:
            self._add_by_field(Name.MISSING_VALUES_TOTAL, missing)
            self._add_by_field(Name.UNSEEN_CATEGORIES_TOTAL, unseen)

    def window_closed(self, window: WindowRecord) -> None:
        with self._lock:
            self._add(Name.WINDOWS_TOTAL, 1, window.closed_by)
            self._add(Name.JUDGED_EVENTS_TOTAL, window.size)
            self._add(Name.FLAGS_TOTAL, window.flagged)
            self._add(Name.FLAGGED_WINDOWS_TOTAL, window.flagged > 0)

    def dead_letters(self, cause: Cause, count: int, of_labels: bool) -> None:
        if not of_labels:
            self.health.count(dead=count)
        with self._lock:
            self._add(Name.DEAD_LETTERS_TOTAL, count, "labels" if of_labels else "events", cause.value)

    def labelled(self, outliers: int, inliers: int) -> None:
        with self._lock:
            self._add(Name.LABELS_TOTAL, outliers, "outlier")
            self._add(Name.LABELS_TOTAL, inliers, "inlier")

    def commit_failed(self) -> None:
        with self._lock:
            self._add(Name.COMMIT_FAILURES_TOTAL, 1)

    def model_adopted(self, version: int, created: float, calibration_size: int, min_flags: int) -> None:
        with self._lock:
            self._model_created = created
            self._set(Name.MODEL_VERSION, version)
            self._set(Name.CALIBRATION_SIZE, calibration_size)
            self._set(Name.MIN_FLAGS, min_flags)
        self.drift_checked(False, 1.0, {})  # The last verdict was about another version.

    def model_refused(self) -> None:
        with self._lock:
            self._add(Name.MODEL_REFUSALS_TOTAL, 1)

    def refit_ended(self, outcome: RefitOutcome, seconds: float) -> None:
        with self._lock:
            self._add(Name.REFITS_TOTAL, 1, outcome)
            self._add(Name.REFIT_SECONDS_TOTAL, seconds)

    def drift_checked(self, alarm: bool, ratio: float, moved: Mapping[str, bool]) -> None:
        with self._lock:
            self._set(Name.DRIFT_ALARM, alarm)
            self._set(Name.DRIFT_RATIO, ratio)
            self._series[Name.FIELD_DRIFT].clear()
            self._add_by_field(Name.FIELD_DRIFT, moved)

    def collect(self) -> Iterator[Metric]:
        """One consistent reading of every metric, for the registry."""
        condition = self.health.check()
        progress = list(condition.status.progress.values())
        with self._lock:
            self._set(Name.CONSUMER_LAG, sum(max(0, end - position) for position, end in progress))
            self._set(Name.PARTITIONS, len(progress))
            self._set(Name.CONNECTED, condition.status.connected)
            self._set(Name.HEALTHY, condition.alive)
            self._set(Name.READY, condition.ready)
            self._set(Name.DEAD_LETTER_RATIO, condition.dead_letter_share)
            if self._model_created is not None:
                self._set(Name.MODEL_AGE_SECONDS, max(0.0, time.time() - self._model_created))
            return iter([self._family(name) for name in Name])

    def _family(self, name: Name) -> Metric:
        if name in self._histograms:
            return self._histograms[name].family(name)
        kind = CounterMetricFamily if name.kind == "counter" else GaugeMetricFamily
        family = kind(name.exposed, name.description, labels=name.labels)
        for labels, value in self._series[name].items():
            family.add_metric(labels, value)
        return family

    def _set(self, name: Name, value: float) -> None:
        self._series[name][()] = float(value)

    def _add(self, name: Name, amount: float, *labels: str) -> None:
        series = self._series[name]
        series[labels] = series.get(labels, 0.0) + amount

    def _add_by_field(self, name: Name, amounts: Mapping[str, int]) -> None:
        series = self._series[name]
        for field, amount in amounts.items():
            # A lone surrogate in a field's name would make the whole page unencodable.
            labels = (field if field.isascii() else field.encode(errors="backslashreplace").decode(),)
            if labels in series or len(series) < MAX_FIELDS:
                series[labels] = series.get(labels, 0.0) + amount

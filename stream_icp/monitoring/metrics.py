"""Turn what a processor reports into metrics and health."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import Metric

from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.procedures import Procedure
from stream_icp.inputs.rejection import BENIGN, Cause
from stream_icp.monitoring.health import Health
from stream_icp.monitoring.series import Series
from stream_icp.observer import PREFIX, Name, Observer
from stream_icp.screening.records import ClosedBy, OnlineWindowRecord, WindowRecord
from stream_icp.store.version import Version
from stream_icp.streaming.connector import Status

STARTING_AT_ZERO = {
    Name.WINDOWS_TOTAL: get_args(ClosedBy),
    Name.REFITS_TOTAL: ("published", "failed"),
    Name.RECALIBRATIONS_TOTAL: ("published", "held", "failed"),
    Name.LABELS_TOTAL: ("outlier", "inlier"),
    Name.REVIEWED_FLAGS_TOTAL: ("confirmed", "false"),
    Name.REVIEWED_CASES_TOTAL: ("confirmed", "false"),
    Name.CASES_TOTAL: ("review", "block"),
}
STORE_USES = ("labels", "events", "pool")
OF_SERVERS = tuple(name for name in Name if name.name.startswith("SERVE_"))


class Metrics(Observer):
    """Counts a processor's committed work in a `registry` of its own, and keeps its `health`.

    `status` is called at each scrape and probe, from the server's threads. The counters of `fields` start at zero;
    those of any other field start when it is first reported.
    """

    exposed = tuple(name for name in Name if name not in OF_SERVERS)

    def __init__(
        self,
        status: Callable[[], Status],
        alpha: float,
        window: int,
        fields: Sequence[str] = (),
        clock: Callable[[], float] = time.monotonic,
        *,
        procedure: Procedure = Procedure.CONDITIONAL,
        connector: str = "",
    ) -> None:
        self.health = Health(status, clock)
        self._lock = threading.RLock()
        self._series = Series()
        self._model_created: float | None = None
        self._gauges_by_field: dict[Name, Mapping[str, float]] = {}

        for name, labels in STARTING_AT_ZERO.items():
            for label in labels:
                self.count(name, 0, label)
        for cause in Cause:
            self.dead_letters(cause, 0, of_labels=False)
            self.dead_letters(cause, 0, of_labels=True)
        for name in (Name.MISSING_VALUES_TOTAL, Name.UNSEEN_CATEGORIES_TOTAL):
            self.by_field(name, dict.fromkeys(fields, 0))
        for writing in STORE_USES:
            self.gauge(Name.STORE_WRITABLE, 1, writing)
        for name in (Name.DRIFT_RATIO, Name.REGISTRY_REACHABLE, Name.GROUP_AGREES, Name.THRESHOLD_PRICE):
            self.gauge(name, 1)
        self.gauge(Name.ALPHA, alpha)
        self.gauge(Name.WINDOW_SIZE, window)
        self.gauge(Name.RUN_INFO, 1, str(procedure), connector)

        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(namespace=PREFIX.rstrip("_"), registry=self.registry)

    def count(self, name: Name, amount: float = 1, *labels: str) -> None:
        with self._lock:
            self._series.add(name, amount, *labels)

    def gauge(self, name: Name, value: float, *labels: str) -> None:
        if name is Name.REGISTRY_REACHABLE:
            self.health.registry_reachable = bool(value)
        with self._lock:
            self._series.set(name, value, *labels)

    def by_field(self, name: Name, values: Mapping[str, float]) -> None:
        with self._lock:
            if name.kind == "counter":
                self._series.add_by_field(name, values)
            else:  # it is reported far more often than it is read
                self._gauges_by_field[name] = values

    def replace_gauges(self, gauges: Mapping[Name, Mapping[tuple[str, ...], float]]) -> None:
        """Give some gauges all their series at once, each by its labels."""
        with self._lock:
            for name, values in gauges.items():
                self._series.replace(name, values)

    def stepped(self) -> None:
        self.health.stepped()

    def commit_ended(self, failed: bool) -> None:
        self.health.commit_ended(failed=failed)
        self.count(Name.COMMIT_FAILURES_TOTAL, failed)

    def scored(self, p_values: Floats, latency: float) -> None:
        self.health.count(scored=len(p_values))
        with self._lock:
            self.count(Name.EVENTS_TOTAL, len(p_values))
            self._series.histograms[Name.P_VALUE].add_each(p_values)
            # A producer whose clock runs ahead gives a negative latency, and a histogram's sum must not fall.
            self._series.histograms[Name.LATENCY_SECONDS].add_repeated(max(0.0, latency), len(p_values))

    def window_closed(self, window: WindowRecord) -> None:
        with self._lock:
            self.count(Name.WINDOWS_TOTAL, 1, window.closed_by)
            self.count(Name.JUDGED_EVENTS_TOTAL, window.size)
            self.count(Name.FLAGS_TOTAL, window.flagged)
            self.count(Name.EXPECTED_FALSE_FLAGS_TOTAL, window.expected_false)
            self.count(Name.EXPECTED_FALSE_CASES_TOTAL, window.forecast())
            self.count(Name.FLAGGED_WINDOWS_TOTAL, window.flagged > 0)
            if isinstance(window, OnlineWindowRecord):
                self.count(Name.CASES_TOTAL, window.cases - window.blocked_cases, "review")
                self.count(Name.CASES_TOTAL, window.blocked_cases, "block")
                self.count(Name.HELD_BACK_EVENTS_TOTAL, window.held_back)
            else:  # each flag is a case of its own
                self.count(Name.CASES_TOTAL, window.flagged, "review")

    def dead_letters(self, cause: Cause, count: int, of_labels: bool) -> None:
        if not of_labels and cause not in BENIGN:
            self.health.count(dead=count)
        self.count(Name.DEAD_LETTERS_TOTAL, count, "labels" if of_labels else "events", cause.value)

    def version_adopted(self, version: Version, min_flags: int) -> None:
        with self._lock:
            self._model_created = version.manifest.created
            self.gauge(Name.MODEL_VERSION, version.number)
            # As a label, the digest would add a series with each refit. A float holds 48 bits exactly.
            self.gauge(Name.MODEL_DIGEST, int(version.manifest.digest[:12], 16))
            self.gauge(Name.CALIBRATION_SIZE, len(version.calibration_rows))
            self.gauge(Name.MIN_FLAGS, min_flags)

    def collect(self) -> Iterator[Metric]:
        """One consistent reading of every metric, for the registry."""
        condition = self.health.check()
        status = condition.status
        progress = list(status.progress.values())
        unread = sum(max(0, end - position) for position, end in progress)
        with self._lock:
            self.gauge(Name.CONSUMER_LAG, unread if status.lag is None else status.lag)
            self.gauge(Name.PARTITIONS, len(progress))
            self.gauge(Name.CONNECTED, status.connected)
            self.gauge(Name.HEALTHY, condition.alive)
            self.gauge(Name.READY, condition.ready)
            self.gauge(Name.DEAD_LETTER_RATIO, condition.dead_letter_share)
            for name, values in self._gauges_by_field.items():
                self._series.set_by_field(name, values)
            if self._model_created is not None:
                self.gauge(Name.MODEL_AGE_SECONDS, max(0.0, time.time() - self._model_created))
            return iter([self._series.family(name) for name in self.exposed])

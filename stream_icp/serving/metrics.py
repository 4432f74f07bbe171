"""A server's metrics: its own, and those of a worker's that mean the same."""

import time
from collections.abc import Callable, Iterator
from http import HTTPStatus

from prometheus_client.core import Metric

from stream_icp.monitoring.metrics import OF_SERVERS, Metrics
from stream_icp.observer import Name
from stream_icp.streaming.connector import Status

SHARED_WITH_WORKERS = (
    Name.HEALTHY,
    Name.READY,
    Name.RETRIED_EVENTS_TOTAL,
    Name.MODEL_VERSION,
    Name.MODEL_DIGEST,
    Name.MODEL_AGE_SECONDS,
    Name.MODEL_REFUSALS_TOTAL,
    Name.GROUP_AGREES,
    Name.PROFILES,
    Name.DROPPED_PROFILES_TOTAL,
    Name.FIELD_ABSENT,
    Name.FIELD_BROKEN,
    Name.FIELD_FACTOR,
)
STATUSES = (200, 400, 401, 408, 413, 422, 500, 503)


class ServerMetrics(Metrics):
    """A replica that has caught up stays ready, however stale: or an outage of Kafka would take them all out."""

    exposed = (*OF_SERVERS, *SHARED_WITH_WORKERS)

    def __init__(self, stale_seconds: Callable[[], float | None]) -> None:
        self._stale_seconds, self._started = stale_seconds, time.monotonic()
        super().__init__(self._status, alpha=0, window=0)
        for status in STATUSES:
            self.count(Name.SERVE_REQUESTS_TOTAL, 0, str(status))
        for action in ("allow", "review", "block"):
            self.count(Name.SERVE_ANSWERS_TOTAL, 0, action)

    def replied(self, status: HTTPStatus, seconds: float) -> None:
        with self._lock:
            self.count(Name.SERVE_REQUESTS_TOTAL, 1, str(status.value))
            if status is HTTPStatus.OK:
                self._series.histograms[Name.SERVE_LATENCY_SECONDS].add_repeated(seconds, 1)

    def collect(self) -> Iterator[Metric]:
        stale = self._stale_seconds()
        self.gauge(Name.SERVE_STALE_SECONDS, time.monotonic() - self._started if stale is None else stale)
        return super().collect()

    def _status(self) -> Status:
        return Status(problems=["catching up with the group"] if self._stale_seconds() is None else [])

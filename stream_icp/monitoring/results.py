"""Export the headline figures of `stream-icp report`."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import polars as pl

from stream_icp.errors import StreamICPError
from stream_icp.feedback.results.live import live_results
from stream_icp.feedback.results.totals import Figures, add_up, added, days_by_week, first_waiting_week
from stream_icp.feedback.store import Store
from stream_icp.monitoring.metrics import Metrics
from stream_icp.observer import Name
from stream_icp.streaming.outputs.redaction import Redaction
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

LOOK_SECONDS, LEAST_REST_SECONDS = 1.0, 15.0
_BYTES_FOR_A_SECOND = 2e6
"""Each count reads every kept event. It rests a second for so many bytes of them, about 100 times its own length."""
_CLOSING_SECONDS = 5.0

Gauges = dict[Name, dict[tuple[str, ...], float]]
_NONE: Gauges = {Name.RESULT_MONEY: {}, Name.RESULT_FRAUDS: {}, Name.RESULT_CASES: {}, Name.RESULT_DAYS: {}}


@contextmanager
def exported(store: Store, metrics: Metrics, leads: Callable[[], bool], settings: StreamSettings) -> Iterator[None]:
    """Keep the gauges up to date in a thread while this worker `leads`, so that a group has one set of them."""
    stop = threading.Event()

    def work() -> None:
        next_count = 0.0
        while not stop.wait(LOOK_SECONDS):
            if not leads():
                metrics.replace_gauges(_NONE)
            elif time.monotonic() >= next_count:
                rest = LEAST_REST_SECONDS
                try:
                    rest = max(rest, _kept_bytes(store) / _BYTES_FOR_A_SECOND)
                    metrics.replace_gauges(_gauges(store, settings, stop))
                except Exception as error:  # its text might quote an event
                    cause = error if isinstance(error, StreamICPError | OSError) else type(error).__name__
                    logger.warning("The store's results cannot be exported. Cause: %s", cause)
                    metrics.replace_gauges(_NONE)
                next_count = time.monotonic() + rest

    thread = threading.Thread(target=work, name="stream-icp-results", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(_CLOSING_SECONDS)


def _kept_bytes(store: Store) -> int:
    total = 0
    for file in store.kept.files():
        with suppress(FileNotFoundError):  # it has just been merged
            total += file.path.stat().st_size
    return total


def _gauges(store: Store, settings: StreamSettings, stop: threading.Event) -> Gauges:
    with live_results(store) as live:
        totals = live.expired
        for chunk in live.kept.chunks():
            if stop.is_set():
                return _NONE
            totals = added([totals, add_up(chunk)])
    if totals.is_empty():
        return _NONE
    schema, label_delay = store.active().manifest().schema, settings.label_delay
    if label_delay is None:
        label_delay = schema.label_delay
    has_money = Figures.of(totals).with_amount and not Redaction(settings.redact).covers_amount(schema)
    waiting_from, days = first_waiting_week(totals, label_delay), days_by_week(totals)
    gauges: Gauges = {name: {} for name in _NONE}
    for weeks, waiting in (("settled", False), ("waiting", True)):
        figures = Figures.of(totals.filter((pl.col("week") >= waiting_from) == waiting))
        if has_money:
            gauges[Name.RESULT_MONEY] |= {
                ("caught", weeks): figures.caught_money,
                ("missed", weeks): figures.missed_money,
            }
        gauges[Name.RESULT_FRAUDS] |= {
            ("caught", weeks): figures.caught,
            ("missed", weeks): figures.frauds - figures.caught,
        }
        gauges[Name.RESULT_CASES] |= {("confirmed", weeks): figures.confirmed, ("false", weeks): figures.false_cases}
        gauges[Name.RESULT_DAYS][weeks,] = sum(
            count for week, count in days.items() if (week >= waiting_from) == waiting
        )
    return gauges

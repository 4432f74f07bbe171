"""Write closed windows to the store: their flags, and with `keep_events` their events."""

import logging
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.observer import FeedbackObserver
from stream_icp.feedback.settings import StoreSettings
from stream_icp.feedback.store import Store
from stream_icp.feedback.verdicts import RaisedFlag
from stream_icp.store.examples import Examples
from stream_icp.store.version import Version

logger = logging.getLogger(__name__)

_OTHER_COLUMNS = 8


class _BufferedWindow(NamedTuple):
    events: Examples
    p_values: NDArray[np.float64]
    flagged: NDArray[np.bool_]
    now: float


class EventWriter:
    """A buffer of closed windows on their way to the store, where later labels look for their events and flags.

    A flush writes one file of events for each version and one of flags, however many windows closed.
    """

    def __init__(self, store: Store, settings: StoreSettings, observer: FeedbackObserver, alpha: float | None) -> None:
        self._store, self._settings, self._observer = store, settings, observer
        self._alpha = alpha
        self._windows: dict[int, tuple[Version, list[_BufferedWindow]]] = {}
        self._flags: list[RaisedFlag] = []
        self._works = True
        self.buffered = 0
        """About how many values wait for a flush."""
        if settings.keep_events is not None:
            import stream_icp.feedback.events.columns  # noqa: F401 - now, or the first window would wait for polars

    def keep(
        self, version: Version, events: Examples, p_values: NDArray[np.float64], flagged: NDArray[np.bool_], now: float
    ) -> None:
        if flagged.any():
            flags = events.take(flagged)
            times = [None] * len(flags) if flags.times is None else flags.times.tolist()
            self.buffered += len(flags)
            self._flags += [RaisedFlag(key, self._alpha, time) for key, time in zip(flags.names(), times, strict=True)]
        if self._settings.keep_events is not None:
            _, windows = self._windows.setdefault(version.number, (version, []))
            windows.append(_BufferedWindow(events, p_values, flagged, now))
            self.buffered += events.rows.numbers.size + events.rows.categories.size + _OTHER_COLUMNS * len(events)

    def flush(self, obstacle: str | None) -> None:
        """Write what is buffered, unless there is an `obstacle`."""
        buffered, flags, self._windows, self._flags = self._windows, self._flags, {}, []
        self.buffered = 0
        if not (buffered or flags):
            return
        try:
            for version, windows in () if obstacle else buffered.values():
                self._write(version, windows)
            if flags and not obstacle:
                self._store.inbox.put(Delivery(flags=flags))
        except OSError as error:
            obstacle = f"{error.strerror}."
        except Exception as error:  # its text might quote an event
            obstacle = f"{type(error).__name__}."
        if obstacle and self._works:
            logger.error(
                "Cannot write events and flags to %s, so labels will not find them. Scoring goes on. Cause: %s",
                *(self._store.path, obstacle),
            )
        elif not (obstacle or self._works):
            logger.info("Events and flags are written to the store again")
        self._works = not obstacle
        self._observer.store_checked("events", self._works)

    def _write(self, version: Version, windows: list[_BufferedWindow]) -> None:
        from stream_icp.feedback.events.columns import layout, to_frame  # polars is slow to import

        events, p_values, flagged, moments = zip(*windows, strict=True)
        schema, kept_at = version.pipeline.schema, np.repeat(moments, list(map(len, events)))
        frame = to_frame(
            schema, Examples.concat(events), np.concatenate(p_values), np.concatenate(flagged), version.number, kept_at
        )
        self._store.kept.write(frame, layout(schema), max(moments))

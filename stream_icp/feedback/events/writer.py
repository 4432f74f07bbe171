"""Write closed windows to the store: their flags, and their events or a sample of them."""

import logging
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.events.decided import DecidedEvents
from stream_icp.feedback.events.files import KeptEvents
from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.settings import StoreSettings
from stream_icp.feedback.store import Store
from stream_icp.feedback.verdicts import FlagContext, RaisedFlag
from stream_icp.observer import Name, Observer
from stream_icp.screening.terms import OnlineTerms
from stream_icp.screening.triage import Alert
from stream_icp.store.examples import Examples, entity_suffix, id_text

logger = logging.getLogger(__name__)

SAMPLE_SECONDS, SAMPLE_BYTES = 90 * 86_400, 50e6
"""The bounds of the sample that stands in for kept events."""
_SAMPLE_EVERY_SECONDS, _SAMPLE_EVENTS = 60.0, 5_000
"""At most so many events are added to the sample, so often, and before a refit."""
_NOTICED_WITHIN = 2_000
"""A broken feed is noticed within so many events."""
_OTHER_COLUMNS = 8


class EventWriter:
    """A buffer of closed windows on their way to the store, where later labels look for their events and flags.

    A flush writes one file of events for each version and one of flags, however many windows closed. Without
    `keep_events` it writes a bounded sample instead: labels are then whole events, and a refit that set them against
    history's inliers alone would learn that recent means fraud.
    """

    def __init__(self, store: Store, settings: StoreSettings, observer: Observer) -> None:
        self._store, self._settings, self._observer = store, settings, observer
        self._windows: list[DecidedEvents] = []
        self._delivery = Delivery()
        self._sample = _Sample()
        self._sampled_at: float | None = None
        self._recent: deque[tuple[float, int]] = deque()
        self._recent_events = 0
        self._broken_since: float | None = None
        self._marked_until: float | None = None
        self._works = True
        self.buffered = 0
        """About how many values wait for a flush."""

    def keep(self, window: DecidedEvents, terms: OnlineTerms | None) -> None:
        """Under `online` the window has `terms`."""
        if window.flagged.any():
            self._keep_flags(window.take(np.flatnonzero(window.flagged)), terms, window.alerts)
        if self._settings.keep_events is not None:
            self._windows.append(window)
            self.buffered += window.rows.numbers.size + window.rows.categories.size + _OTHER_COLUMNS * len(window.rows)
        elif not has_entity_features(window.version.pipeline.schema):  # whose labels cannot train without kept events
            self._sample.add(window)
        self._recent.append((window.opened, len(window.rows)))
        self._recent_events += len(window.rows)
        while self._recent_events - self._recent[0][1] >= _NOTICED_WITHIN:
            self._recent_events -= self._recent.popleft()[1]

    def feed_checked(self, broken: bool, now: float) -> None:
        """Mark the time for which the feed is broken, and the events just before, as unfit to learn from."""
        if broken and self._broken_since is None:
            self._broken_since = min((opened for opened, _ in self._recent), default=now)
        if self._broken_since is not None and self._recent and self._recent[-1][0] != self._marked_until:
            self._marked_until = self._recent[-1][0]
            with suppress(OSError):  # the failure to keep events says that the store cannot be written
                self._store.broken_feed.note(self._broken_since, now)
        if not broken:
            self._broken_since = self._marked_until = None

    def flush(self, obstacle: str | None, now: float, with_sample: bool = False) -> None:
        """Write what is buffered, unless there is an `obstacle`. The sample goes in its time, or if asked."""
        windows, delivery = self._windows, self._delivery
        self._windows, self._delivery, self.buffered = [], Delivery(), 0
        self._sampled_at = now if self._sampled_at is None else self._sampled_at
        sample = []
        if with_sample or now - self._sampled_at >= _SAMPLE_EVERY_SECONDS:
            sample, self._sample, self._sampled_at = self._sample.windows, _Sample(), now
        if not (windows or delivery.flags or sample):
            return
        try:
            if not obstacle:
                _write(self._store.kept, windows)
                _write(self._store.sample, sample)
                if delivery.flags:
                    self._store.inbox.put(delivery)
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
        self._observer.gauge(Name.STORE_WRITABLE, self._works, "events")

    def _keep_flags(self, flags: DecidedEvents, terms: OnlineTerms | None, alerts: Sequence[Alert]) -> None:
        delivery, examples = self._delivery, flags.examples()
        times = [None] * len(examples) if examples.times is None else examples.times.tolist()
        for key, time, alert in zip_longest(examples.names(), times, alerts):
            if alert and not alert.opens_case:
                delivery.joined_cases[len(delivery.flags)] = f"id:{id_text(alert.case.id)}{entity_suffix(key)}"
            delivery.flags.append(RaisedFlag(key, _level(terms, alert), time))
            delivery.flag_contexts.append(FlagContext(flags.version.manifest.learning.price_from))
        self.buffered += len(examples)


def _level(terms: OnlineTerms | None, alert: Alert | None) -> float | None:
    """The false share that a flag was raised at. Reviews under a budget promise none."""
    if terms is None or terms.budget is None:
        return terms.alpha if terms else None
    return terms.block if alert and alert.action == "block" else None


class _Sample:
    """An even sample of the windows since the last flush. When it is full, it keeps every other event."""

    def __init__(self) -> None:
        self.windows: list[DecidedEvents] = []
        self._stride, self._seen, self._size = 1, 0, 0

    def add(self, window: DecidedEvents) -> None:
        self._keep(window, self._stride)
        while self._size > _SAMPLE_EVENTS:
            windows, self.windows, self._size = self.windows, [], 0
            self._stride *= 2
            for each in windows:
                self._keep(each, 2)

    def _keep(self, window: DecidedEvents, stride: int) -> None:
        chosen = np.arange(-self._seen % stride, len(window.rows), stride)
        self._seen += len(window.rows)
        if len(chosen):
            self.windows.append(window.take(chosen))
            self._size += len(chosen)


def _write(folder: KeptEvents, windows: list[DecidedEvents]) -> None:
    """One file for each version."""
    for number in dict.fromkeys(window.version.number for window in windows):
        from stream_icp.feedback.events.columns import decision_frame, layout, to_frame  # polars is slow to import

        own = [window for window in windows if window.version.number == number]
        schema, kept_at = own[0].version.pipeline.schema, [window.opened for window in own]
        frame = to_frame(
            schema,
            Examples.concat([window.examples() for window in own]),
            np.concatenate([window.p_values for window in own]),
            np.concatenate([window.flagged for window in own]),
            number,
            np.repeat(kept_at, [len(window.rows) for window in own]),
        )
        if with_decisions := all(window.decisions for window in own):
            frame = frame.hstack(decision_frame(own))
        folder.write(frame, layout(schema, with_decisions), max(kept_at))

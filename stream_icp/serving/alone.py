"""A server without a group: its requests are its stream."""

import time
from threading import Lock

from stream_icp.features.profiles import Profiles
from stream_icp.observer import Name, Observer
from stream_icp.screening.events import Events
from stream_icp.screening.screen import NextEvents, Screened, screen
from stream_icp.screening.stream import Stream
from stream_icp.serving.state import broken_amounts
from stream_icp.streaming.alarms import Alarms
from stream_icp.streaming.contexts import Contexts
from stream_icp.streaming.settings import StreamSettings

_LOOK_SECONDS = 0.1


class OwnStream:
    """Counts each event into profiles, cases and thresholds, as a run on a file does. A restart forgets all three."""

    is_the_record = True
    stale_seconds = 0.0

    def __init__(self, contexts: Contexts, settings: StreamSettings, alarms: Alarms, observer: Observer) -> None:
        self.lock, self.context = Lock(), contexts.current()
        self._contexts, self._limit, self._alarms, self._observer = contexts, settings.max_profiles, alarms, observer
        self._profiles = Profiles(None, marks_retries=False)  # one that gets here has no answer yet
        self._stream = Stream(settings, self._profiles)

    def screen(self, events: Events) -> list[Screened]:
        stream, context, now = self._stream, self.context, time.time()
        if (window := stream.window) and (deadline := stream.deadline):
            is_due = context.scorer.schema.entities is None and now >= deadline  # or the events' own time ends it
            if is_due or window.context.scorer is not context.scorer:
                stream.close("time")
        broken = broken_amounts(self._alarms.amounts, context, events)
        return screen([NextEvents(stream, context, events, events.offsets[-1] + 1, broken)], now)

    def keep_up(self) -> None:
        context, held = self._contexts.current(), self._profiles.held
        with self.lock:
            self.context = context
            self._profiles.expire()
            self._observer.count(Name.DROPPED_PROFILES_TOTAL, held.fit(self._limit))
        self._observer.gauge(Name.PROFILES, len(held.in_memory))
        time.sleep(_LOOK_SECONDS)

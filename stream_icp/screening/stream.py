"""All that screening remembers of one stream: a partition, a file or the frames of a notebook."""

from bisect import bisect_left

from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.online import GRID
from stream_icp.features.decay import HOUR
from stream_icp.features.profiles import Profiles
from stream_icp.screening.context import Context
from stream_icp.screening.events import Events
from stream_icp.screening.queue import CaseQueue
from stream_icp.screening.records import ClosedBy
from stream_icp.screening.settings import ScreenSettings
from stream_icp.screening.terms import OnlineProgress
from stream_icp.screening.window import Added, ClosedWindow, Window

Step = Added | ClosedWindow

_SPAN_OF_A_BUDGET, _SPAN_OF_A_LEVEL = HOUR, 6 * HOUR
"""A bucket fills as windows close. A level's threshold moves over days, so shorter windows would only cost time."""


class Stream:
    """A stream's profiles, its part in the queue of cases, and its open window.

    `run` tells its windows from earlier ones that had the same offsets.
    """

    def __init__(
        self,
        settings: ScreenSettings,
        profiles: Profiles | None = None,
        queue: CaseQueue | None = None,
        partition: int = 0,
        run: str = "",
    ) -> None:
        self.profiles, self.queue = profiles, queue or CaseQueue()
        self.window: Window | None = None
        self.held_open = False
        """Set while a window is rebuilt, which all events then join, however many they are."""
        self._settings, self._partition, self._run = settings, partition, run

    @property
    def room(self) -> int:
        """How many events would fill the open window, or a new one."""
        return self._settings.window - (self.window.size if self.window else 0)

    @property
    def deadline(self) -> float | None:
        """When the open window closes, if nothing closes it sooner."""
        if self.window is None or self.held_open:
            return None
        return self.window.opened + self._settings.window_seconds

    def open(self, first_offset: int, context: Context, opened: float, decided: OnlineProgress | None = None) -> Window:
        """A window that is rebuilt starts from `decided`. Any other gets the thresholds that the group has now."""
        if context.terms and decided is None:
            decided = self.queue.open(context.rule)
        self.window = Window(self._partition, first_offset, self._run, context, opened, decided)
        return self.window

    def in_time(self, times: Floats) -> int:
        """How many of the next events, which have these times, are not too late for the open window.

        Under `online` a window spans only so much of the events' time, or `window_seconds` if that is longer. So
        thresholds and budgets move through a backlog as they would have live.
        """
        window = self.window
        if window is None or not (window.decided and window.decided.thresholds) or self.held_open or not len(times):
            return len(times)
        first = times[0] if window.first_time is None else window.first_time
        span = _SPAN_OF_A_BUDGET if window.decided.terms.budget else _SPAN_OF_A_LEVEL
        too_late = times >= first + max(span, self._settings.window_seconds)
        return int(too_late.argmax()) if too_late.any() else len(times)

    def decide(self, events: Events, context: Context, end: int, now: float, arrivals: Floats | None) -> list[Step]:
        """Put scored events into windows, and close each that fills. The next message has the offset `end`.

        A replay knows the `arrivals` of all its messages, by offset. Its windows then close by those as well.
        """
        steps: list[Step] = []
        start, ranked = 0, None
        if context.terms:
            ranking, largest = context.scorer.ranking(context.terms.priority), 1.0 if context.terms.budget else GRID[0]
            ranked = ranking.of_scores(events.scores, events.rows, events.times, events.hashes, largest)
        while start < len(events):
            first = events.offsets[start]
            window = self.window or self.open(first, context, now if arrivals is None else float(arrivals[first]))
            stop, too_late = len(events) if self.held_open else min(start + self.room, len(events)), None
            if arrivals is not None and self.deadline is not None:
                too_late = int(arrivals.searchsorted(self.deadline))
                stop = min(stop, max(bisect_left(events.offsets, too_late), start + 1))
            if events.times is not None and (in_time := start + self.in_time(events.times[start:stop])) < stop:
                stop, too_late = in_time, events.offsets[in_time]
            if stop > start:
                steps.append(window.add(events.part(start, stop), ranked and ranked.part(start, stop), self.queue))
            if not self.room and not self.held_open:
                steps += self.close("count")
            elif too_late is not None and too_late <= (events.offsets[stop] if stop < len(events) else end):
                steps += self.close("time")
            start = stop
        return steps

    def close(self, closed_by: ClosedBy) -> list[Step]:
        """Judge the open window, if there is one."""
        window, self.window = self.window, None
        return [] if window is None else [window.judge(self._settings, closed_by, self.queue)]

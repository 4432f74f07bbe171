"""All that screening remembers of one stream: a partition, a file or the frames of a notebook."""

from bisect import bisect_left

from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.online import OnlineState
from stream_icp.features.profiles import Profiles
from stream_icp.screening.context import Context
from stream_icp.screening.events import Events
from stream_icp.screening.records import ClosedBy
from stream_icp.screening.settings import ScreenSettings
from stream_icp.screening.window import Added, ClosedWindow, Window

Step = Added | ClosedWindow


class Stream:
    """A stream's profiles, its open window, and the accounts of `online` as they were before that window.

    `run` tells its windows from earlier ones that had the same offsets.
    """

    def __init__(
        self,
        settings: ScreenSettings,
        profiles: Profiles | None = None,
        online: OnlineState | None = None,
        partition: int = 0,
        run: str = "",
    ) -> None:
        self.profiles, self.online = profiles, online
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

    @property
    def in_flood(self) -> bool:
        return self.window.in_flood if self.window else bool(self.online and self.online.flooded)

    def open(self, first_offset: int, context: Context, opened: float) -> Window:
        self.window = Window(self._partition, first_offset, self._run, context, opened, self.online)
        return self.window

    def decide(self, events: Events, context: Context, end: int, now: float, arrivals: Floats | None) -> list[Step]:
        """Put scored events into windows, and close each that fills. The next message has the offset `end`.

        A replay knows the `arrivals` of all its messages, by offset. Its windows then close by time as well.
        """
        steps: list[Step] = []
        start = 0
        while start < len(events):
            first = events.offsets[start]
            window = self.window or self.open(first, context, now if arrivals is None else float(arrivals[first]))
            stop, too_late = len(events) if self.held_open else start + self.room, None
            if arrivals is not None and self.deadline is not None:
                too_late = int(arrivals.searchsorted(self.deadline))
                stop = min(stop, max(bisect_left(events.offsets, too_late), start + 1))
            steps.append(window.add(events.part(start, stop)))
            if not self.room and not self.held_open:
                steps += self.close("count")
            elif too_late is not None and too_late <= (events.offsets[stop] if stop < len(events) else end):
                steps += self.close("time")
            start = stop
        return steps

    def close(self, closed_by: ClosedBy) -> list[Step]:
        """Judge the open window, if there is one."""
        window, self.window = self.window, None
        if window is None:
            return []
        if window.decided is not None:
            self.online = window.decided.state
        return [window.judge(self._settings, closed_by)]

"""Tell a person when the queue is not what they asked for: at its ceiling, out of budget, or mostly false."""

import logging
from collections import deque

from stream_icp.observer import Name, Observer
from stream_icp.policy import cases_left
from stream_icp.screening.records import OnlineWindowRecord, WindowRecord
from stream_icp.screening.settings import ScreenSettings
from stream_icp.screening.tally import GroupTally
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_WINDOWS = 10
_NEARLY_EMPTY = 0.05
"""The share of `window` that such windows hold at most."""


class QueueWatch:
    """Warns at most once a day of each trouble, and keeps the gauges of the queue."""

    def __init__(self, settings: ScreenSettings, observer: Observer) -> None:
        self._settings, self._observer = settings, observer
        self._throttle = Throttle(86_400)
        self._sizes: deque[int] = deque(maxlen=_WINDOWS)
        self._at_ceiling = False
        observer.gauge(Name.BUDGET, settings.budget or 0)

    def check(self, group: GroupTally, now: float) -> None:
        if budget := self._settings.budget:
            self._observer.gauge(Name.BUDGET_LEFT, cases_left(budget, group.bucket))
        if group.at_ceiling != self._at_ceiling:
            self._at_ceiling = group.at_ceiling
            self._observer.gauge(Name.THRESHOLD_AT_CEILING, group.at_ceiling)
        if group.at_ceiling and self._throttle.admits(now, "ceiling"):
            logger.warning(
                "Far more events are flagged than history's fraud rate explains. The worker cannot tell drift from "
                "fraud, so it loosens its threshold no further. Have some flags reviewed and labelled."
            )

    def window_closed(self, window: WindowRecord, now: float) -> None:
        if isinstance(window, OnlineWindowRecord):
            if window.held_back and self._throttle.admits(now, "budget"):
                logger.warning(
                    "The budget of %g cases a day is spent, so suspicious events open no case until it has refilled. "
                    "Blocks and open cases go on. Each window's `held_back` counts those events.",
                    self._settings.budget or 0,
                )
            return
        self._sizes.append(window.size)
        mean = sum(self._sizes) / _WINDOWS
        nearly_empty = len(self._sizes) == _WINDOWS and mean <= _NEARLY_EMPTY * self._settings.window
        if nearly_empty and self._throttle.admits(now, "empty"):
            logger.warning(
                "Windows close nearly empty: the last %d held %.1f events on average. %s holds the level in each "
                "window, and one without fraud can only err, so most flags may be false. Use --procedure online or "
                "--budget, or raise --window-seconds.",
                *(_WINDOWS, mean, window.procedure),
            )

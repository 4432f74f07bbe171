"""Tell the log and the observer when a flood of flags holds `online` at its ceiling."""

import logging

from stream_icp.streaming.observer import Observer
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)


class FloodNotice:
    """The call for a person to look at a flood: without labels, an attack and a change in honest traffic look alike."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._at_ceiling = False
        self._throttle = Throttle(86_400)

    def update(self, at_ceiling: bool, now: float) -> None:
        if at_ceiling != self._at_ceiling:
            self._at_ceiling = at_ceiling
            self._observer.ceiling_checked(at_ceiling)
        if at_ceiling and self._throttle.admits(now):
            logger.warning(
                "Far more events are flagged than history's fraud rate explains. Without verdicts the worker cannot "
                "tell drift from fraud, so it loosens its threshold no further. Have some flags reviewed and labelled."
            )

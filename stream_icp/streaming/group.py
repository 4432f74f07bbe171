"""What the other workers of a group say in their checkpoints: their versions, and their alarms."""

import logging
from collections.abc import Mapping

from stream_icp.errors import InputError
from stream_icp.feedback.store import Store
from stream_icp.observer import Name, Observer
from stream_icp.streaming.checkpoint import AlarmState, read_state
from stream_icp.streaming.connector import Checkpoint

logger = logging.getLogger(__name__)

LOOK_SECONDS = 2.0


class GroupCheck:
    """The checkpoint of an open window names its version, and a shared store pins that version."""

    def __init__(self, store: Store, observer: Observer) -> None:
        self._store, self._observer = store, observer
        self._foreign: dict[int, int] = {}
        self._alarms: list[AlarmState] = []
        self._next_look = 0.0

    def alarms(self, own: AlarmState) -> AlarmState:
        """The worst of the group's, since the leader may read few events, or none."""
        everyone = [own, *self._alarms]
        return AlarmState(max(each.drifted for each in everyone), any(each.feed_is_broken for each in everyone))

    def check(self, others: Mapping[int, Checkpoint], now: float) -> None:
        if now < self._next_look:
            return
        self._next_look = now + LOOK_SECONDS
        foreign = {number: version for number, version in self._foreign.items() if number in others}
        self._alarms = []
        for number, checkpoint in others.items():
            try:
                state = read_state(checkpoint)
            except InputError:  # a newer release, in the middle of an upgrade
                continue
            self._alarms.append(state.alarms)
            if state.digest:
                foreign.pop(number, None)
                if not self._has(state.model, state.digest):
                    foreign[number] = state.model
        if foreign and not self._foreign:
            logger.error(
                "Workers of this group serve different models: partition %d is scored by a version %d that the store "
                "%s does not have. Give every worker the same store.",
                *(*min(foreign.items()), self._store.path),
            )
        self._foreign = foreign
        self._observer.gauge(Name.GROUP_AGREES, not foreign)

    def _has(self, number: int, digest: str) -> bool:
        try:
            return self._store.folder(number).manifest().digest.startswith(digest)
        except InputError:
            return False

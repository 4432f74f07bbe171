"""Whether the other workers of a group serve versions that this worker's store has."""

import logging
from collections.abc import Mapping

from stream_icp.errors import InputError
from stream_icp.feedback.store import Store
from stream_icp.observer import Name, Observer
from stream_icp.streaming.checkpoint import read_state
from stream_icp.streaming.connector import Checkpoint

logger = logging.getLogger(__name__)

LOOK_SECONDS = 2.0


class GroupCheck:
    """The checkpoint of an open window names its version, and a shared store pins that version."""

    def __init__(self, store: Store, observer: Observer) -> None:
        self._store, self._observer = store, observer
        self._foreign: dict[int, int] = {}
        self._next_look = 0.0

    def check(self, others: Mapping[int, Checkpoint], now: float) -> None:
        if now < self._next_look:
            return
        self._next_look = now + LOOK_SECONDS
        foreign = {number: version for number, version in self._foreign.items() if number in others}
        for number, checkpoint in others.items():
            try:
                state = read_state(checkpoint)
            except InputError:  # a newer release, in the middle of an upgrade
                continue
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

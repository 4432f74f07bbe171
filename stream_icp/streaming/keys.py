"""Whether a topic is keyed by the entity, so that one partition sees all of an entity's events."""

import logging

from stream_icp.errors import InputError
from stream_icp.inputs.names import quoted
from stream_icp.screening.events import Events
from stream_icp.streaming.connector import Batch
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_FIRST_EVENTS = 20_000
_LATER_SAMPLE = 64
"""Every one of a worker's first events is looked at, and after them only so many of each batch."""
_REMEMBERED = 50_000
_RECENT = 2_000
_FEWEST_WRONG = 10


class KeyCheck:
    """A key may be in any format, so it is not compared with the entity: each entity must keep to one key."""

    def __init__(self, entity: str) -> None:
        self._entity = quoted(entity)
        self._seen: dict[int, int] = {}
        self._events = self._checked = self._wrong = 0
        self._throttle = Throttle()

    def check(self, batch: Batch, events: Events, now: float) -> int:
        """Count the events whose key is not their entity's. When most are such, stop before any is committed."""
        if events.hashes is None or events.profiles is None:
            return 0
        sample = max(_LATER_SAMPLE, _FIRST_EVENTS - self._events)
        self._events += len(events)
        if len(self._seen) > _REMEMBERED:
            self._seen.clear()
        if self._checked > _RECENT:
            self._checked, self._wrong = self._checked // 2, self._wrong // 2
        wrong, keys = 0, events.keys or [None] * len(events)
        for entity, key in zip(events.hashes[:sample, 0].tolist(), keys, strict=False):
            if not entity:
                continue
            place, before = hash((batch.partition, key)), self._seen.get(entity)
            self._seen[entity] = place
            if key is None or before is not None:
                self._checked += 1
                wrong += key is None or before != place
        self._wrong += wrong
        if not wrong:
            return 0
        problem = f"have no key, or have another key or partition than earlier events with the same {self._entity}"
        if self._wrong >= _FEWEST_WRONG and 2 * self._wrong > self._checked:
            raise InputError(
                f"{batch.source} is not keyed by {self._entity}: most events {problem}, so profiles would miss events. "
                f"Produce with {self._entity} as the key, or fit without --entity; --watch needs no key."
            )
        if self._throttle.admits(now):
            logger.warning("Some events of %s %s, so their profiles are incomplete", batch.source, problem)
        return wrong

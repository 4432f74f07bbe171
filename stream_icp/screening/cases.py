"""What a stream remembers of the entities that have lately looked suspicious: their open case, and how bad it was."""

from itertools import takewhile
from math import inf
from typing import Any, NamedTuple

from stream_icp.features.decay import DAY

_MOST_SIGHTINGS = 8


class CaseName(NamedTuple):
    """The id and the offset of a case's first flag."""

    id: Any
    offset: int


class Sighting(NamedTuple):
    """An event that passed a threshold, or came near one."""

    time: float
    p_value: float
    priority: float


class Suspicion(NamedTuple):
    """One entity's recent past."""

    sightings: tuple[Sighting, ...] = ()
    """Only those that no later one outdoes, so the last is the latest to have come."""
    case: CaseName | None = None
    last_flag: float = 0.0


CaseChanges = dict[int, Suspicion | None]
"""By the hash of each entity, what is now remembered of it, or `None` if it is forgotten."""


class Cases:
    """Each method takes the `span` in seconds within which two flags of an entity are one case."""

    def __init__(self, restored: dict[int, Suspicion] | None = None) -> None:
        by_age = sorted((restored or {}).items(), key=lambda item: item[1].sightings[-1].time)
        self._entities = dict(by_age)
        self._changes: CaseChanges = {}

    def trial(self, entity: int) -> "Cases":
        """A copy to decide one event of this entity with, which leaves these cases as they are."""
        return Cases({entity: self._entities[entity]} if entity in self._entities else None)

    def overrule(self, entity: int, suspicion: Suspicion) -> None:
        """Take another stream's word for an entity."""
        self._entities.pop(entity, None)
        self._entities[entity] = suspicion

    def sight(self, entity: int, new: Sighting, span: float) -> tuple[float, float]:
        """Note an event. Return the smallest p-value and the highest priority that its entity had within the span."""
        known = self._entities.pop(entity, Suspicion())
        recent = [each for each in known.sightings if abs(new.time - each.time) <= span]
        not_outdone = [each for each in recent if each.p_value < new.p_value or each.priority > new.priority]
        self._remember(entity, known._replace(sightings=(*not_outdone, new)[-_MOST_SIGHTINGS:]))
        return min((each.p_value for each in recent), default=inf), max((each.priority for each in recent), default=0)

    def open_case(self, entity: int, time: float, span: float) -> CaseName | None:
        """The case that a flag at this time would join."""
        known = self._entities[entity]
        return known.case if abs(time - known.last_flag) <= span else None

    def flag(self, entity: int, time: float, case: CaseName) -> None:
        """Note a flag on an entity that has just been sighted, which keeps its case open."""
        known = self._entities[entity]
        last_flag = max(time, known.last_flag) if case is known.case else time
        self._remember(entity, known._replace(case=case, last_flag=last_flag))

    def forget_old(self, now: float, span: float) -> None:
        """Forget the entities that even an event a day late could not need."""

        def is_old(entity: int) -> bool:
            return abs(now - self._entities[entity].sightings[-1].time) > span + DAY

        for entity in list(takewhile(is_old, self._entities)):
            del self._entities[entity]
            self._changes[entity] = None

    def take_changes(self) -> CaseChanges:
        """All since the last call."""
        changes, self._changes = self._changes, {}
        return changes

    def _remember(self, entity: int, suspicion: Suspicion) -> None:
        self._entities[entity] = self._changes[entity] = suspicion

"""The profiles of one partition, and their changelog."""

from collections import deque
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.errors import StreamICPError
from stream_icp.features.decay import DAY, EXPIRY, LATENESS
from stream_icp.features.held import HeldRecords
from stream_icp.features.history import Arrays, HistoryProfiles
from stream_icp.features.keys import Keys
from stream_icp.features.records import Payments, RecordFormat, Records, count_in, is_record
from stream_icp.features.retries import RecentEvents, identities, is_block
from stream_icp.features.takeover import Takeover
from stream_icp.features.unobserved import Beginning

States = NDArray[np.object_]
"""A row for each event, with what must be committed when its window closes: the entity's record, the event's memo,
the stream's `Beginning`, and the `Replacement` just before it. Each is `None` where the event did not change it."""
_RECORD, _MEMO, _BEGINNING, _REPLACEMENT = range(4)

_RECENT_TIMES = 1_000
_UNREADABLE = (
    "The changelog of profiles holds a record that this release cannot read. "
    "A later release wrote it, or another program writes to that topic."
)


class Counted(NamedTuple):
    """What came of counting some events in."""

    features: Floats
    states: States
    retried: NDArray[np.bool_] | None


@dataclass(frozen=True)
class Replacement:
    """The records that took the place of a stream's own, because those had counted events that are now discarded."""

    rebuilt_at: float
    records: dict[int, bytes]


class Profiles:
    """The profile of each entity of a partition, as the record that the changelog holds.

    An entity that the partition has not met has the profile that its version stored. A retry gets the features of its
    original, and unless it `marks_retries` is then decided like any other event.
    """

    def __init__(self, history: Arrays | None, *, marks_retries: bool = True) -> None:
        self.beginning = Beginning()
        self.rebuilt_at = 0.0
        """That of the latest version whose rebuilt profiles it has taken."""
        self.held = HeldRecords()
        self.late = 0
        """How many events were more than a day older than their entity's latest."""
        self._arrays, self._history = history, HistoryProfiles(history)
        self._recent = RecentEvents()
        self._times: deque[float] = deque(maxlen=_RECENT_TIMES)
        self._swept = -inf
        self._marks_retries, self._is_trial = marks_retries, False

    def __len__(self) -> int:
        return len(self.held)

    def has(self, entity: int) -> bool:
        """Whether the partition has met an entity."""
        self.held.fetch([entity])
        return entity in self.held.in_memory

    def trial(self, entity: int) -> "Profiles":
        """A copy to count one event of this entity into, which leaves these profiles as they are. It marks no retry."""
        trial = copy(self)
        trial.held, trial._times, trial._is_trial = HeldRecords(), deque(), True
        if self.has(entity):
            trial.held.in_memory[entity] = self.held.in_memory[entity]
        return trial

    def rebase(self, history: Arrays | None) -> None:
        """Go on with the history of the version that scores next, which has the same salt and entity column."""
        if history is not self._arrays:
            self._arrays, self._history = history, HistoryProfiles(history)

    def update(self, form: RecordFormat, events: Payments, ids: Sequence[Any] | None = None) -> Counted:
        """Count consecutive events in, except for retries."""
        count = len(events.times)
        features, states = np.empty((count, form.width)), np.empty((count, 4), object)
        if count and self._history.rebuilt_at > self.rebuilt_at:
            states[0, _REPLACEMENT] = self._take_rebuilt(form)
        # The first feature set knows no retries: memos would keep its release from reading the changelog.
        if ids is None or form.remembered is None:
            self._count(form, events, np.ones(count, np.bool_), features, states)
            return Counted(features, states, None)
        names = identities(form, events, ids)
        retries = self._recent.find(names)
        self._count(form, events, retries.originals, features, states)
        retries.copy_features(features)
        if self._is_trial:
            return Counted(features, states, None)
        states[:, _MEMO] = self._recent.remember(names, retries, features)
        return Counted(features, states, ~retries.originals if retries.repeated and self._marks_retries else None)

    def log_memos(self, states: States) -> tuple[list[bytes], list[bytes | None]]:
        """The changelog records by which a later owner knows the retries of one closed window's events."""
        memos = list(filter(None, states[:, _MEMO].tolist()))
        return self._recent.log(memos) if memos else ([], [])

    def restore(self, keys: list[bytes], values: list[bytes | None]) -> None:
        """Apply changelog records, in order."""
        records = {}
        for key, value in zip(keys, values, strict=True):
            if len(key) == 8 and (value is None or is_record(value)):
                records[int.from_bytes(key, "little")] = value
            elif is_block(key):
                self._recent.restore(key, value)
            elif value is not None:
                raise StreamICPError(_UNREADABLE)
        self.held.fetch(list(records))
        for entity, record in records.items():
            if record is None:
                self.held.in_memory.pop(entity, None)
            else:
                self.held.in_memory[entity] = record

    def expire(self) -> list[bytes]:
        """Once in each week of event time, delete the profiles that are of no more use. Returns their keys."""
        if len(self._times) < _RECENT_TIMES:
            return []
        # A low rank among many events, so that wrong times do not pass for the present.
        now = float(np.sort(self._times)[_RECENT_TIMES // 20])
        self._times.clear()
        if not abs(now - self._swept) >= LATENESS:
            return []
        self._swept = now
        return _written(np.array(self.held.forget(now - EXPIRY), np.uint64))

    def _take_rebuilt(self, form: RecordFormat) -> Replacement:
        history, held = self._history, self.held.in_memory
        self.held.fetch(keys := history.rebuilt_keys.tolist())
        records = {key: history.record(key, inf) or form.new for key in keys if key in held}
        held.update(records)
        self.rebuilt_at = history.rebuilt_at
        return Replacement(history.rebuilt_at, records)

    def _count(
        self, form: RecordFormat, events: Payments, chosen: NDArray[np.bool_], features: Floats, states: States
    ) -> None:
        """Fill in the features and the states of the chosen events."""
        self._times.extend(events.times[chosen][-_RECENT_TIMES:].tolist())
        history = self._history
        counts = chosen & (events.entities != 0) & ~np.isnan(events.times)
        if (strangers := chosen & ~counts).any():
            features[strangers] = form.of_strangers(events.take(strangers))
        for at in np.flatnonzero(counts & (events.times <= history.end)).tolist():
            if known := history.features(int(events.entities[at]), events.times[at], events.amounts[at]):
                features[at], counts[at] = np.frombuffer(known, "<f8"), False
        self.held.fetch(events.entities.tolist())

        rest = np.flatnonzero(counts)
        while len(rest):
            part, rest = rest, rest[:0]
            if not self.beginning.settled:  # then each event may change what the next one takes for unobserved
                later = np.flatnonzero(events.times[part] > history.end)
                part, rest = np.split(part, [max(1, later[0]) if len(later) else len(part)])
                self.beginning = states[part[0], _BEGINNING] = self._begun(float(events.times[part[0]]))
            takeover = Takeover.at(self.beginning, form, history)
            look_up = partial(self._look_up, takeover)
            features[part], states[part, _RECORD] = count_in(
                form, self.held.in_memory, events.take(part), look_up, takeover.current_from, history.end
            )

    def _begun(self, time: float) -> Beginning:
        """A stream whose first event is older than the carried profiles takes over from history's instead."""
        history, since = self._history, self.beginning.since
        if since is None:
            since = history.carried_end if time > history.carried_end else history.end
        if since == -inf:
            return Beginning(settled=True)
        return self.beginning.after(since, time, history.longest_lull) if time > since else self.beginning

    def _look_up(self, takeover: Takeover, key: int, time: float) -> bytes:
        record, clock = takeover.record(self.held.in_memory.get(key), key, time)
        self.late += time < clock - DAY
        return record


def changelog(keys: Keys, states: States) -> tuple[list[bytes], list[bytes]]:
    """The keys and values that record each entity's last profile among some consecutive events."""
    if replaced := np.flatnonzero(states[:, _REPLACEMENT].astype(np.bool_)).tolist():
        at, rest = replaced[-1], states[replaced[-1] :].copy()
        replacement, rest[0, _REPLACEMENT] = rest[0, _REPLACEMENT], None
        middle = _written(np.fromiter(replacement.records, np.uint64)), list(replacement.records.values())
        before, after = changelog(keys[:at], states[:at]), changelog(keys[at:], rest)
        return before[0] + middle[0] + after[0], before[1] + middle[1] + after[1]
    records: Records = states[:, _RECORD]
    changed = np.flatnonzero(records.astype(np.bool_))[::-1]
    entities, last = np.unique(keys[changed, 0], return_index=True)
    return _written(entities), records[changed[last]].tolist()


def beginning_after(states: States) -> Beginning | None:
    """The stream's beginning as it was after some consecutive events, if they changed it."""
    return next(filter(None, states[::-1, _BEGINNING].tolist()), None)


def rebuilt_after(states: States) -> float:
    """The stream's `rebuilt_at` after some consecutive events, or 0 if they did not change it."""
    return max((each.rebuilt_at for each in filter(None, states[:, _REPLACEMENT].tolist())), default=0.0)


def _written(keys: Keys) -> list[bytes]:
    written: list[bytes] = keys.astype("<u8").view("V8").tolist()
    return written

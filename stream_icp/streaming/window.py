"""A window: consecutive events of one partition, with one context."""

import hashlib
from collections.abc import Sequence
from copy import copy
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from stream_icp.conformal.online import OnlineState
from stream_icp.conformal.procedures import Procedure, expected_false, min_flags
from stream_icp.streaming.checkpoint import OnlineProgress, PartitionState
from stream_icp.streaming.connector import KeyedRecords
from stream_icp.streaming.context import ScoringContext
from stream_icp.streaming.events import ScoredEvents
from stream_icp.streaming.outputs.records import ClosedBy, OnlineScoreRecord, ScoreRecord, WindowRecord
from stream_icp.streaming.settings import StreamSettings

_encode = msgspec.json.Encoder().encode


class Added(NamedTuple):
    """Events that joined a window together, and under `online` what was decided of each."""

    events: ScoredEvents
    flagged: NDArray[np.bool_] | None = None
    thresholds: NDArray[np.float64] | None = None


class ClosedWindow(NamedTuple):
    """A closed window. `events` is `None` when none of them is left."""

    record: WindowRecord
    events: ScoredEvents | None
    flagged: NDArray[np.bool_]


class Window:
    """Its name is its partition and first offset, so whoever rebuilds it names it, and judges it, the same."""

    def __init__(
        self,
        partition: int,
        first_offset: int,
        context: ScoringContext,
        opened: float,
        before: PartitionState,
        partitioned: bool,
    ) -> None:
        self.partition = partition
        self.name = f"{partition}-{first_offset}" + (f"-{before.run}" if before.run else "")
        self.first_offset = first_offset
        self.context = context
        self.opened = opened
        self.size = 0
        self.decided = OnlineProgress(context.terms, before.online or OnlineState()) if context.terms else None
        self._prefix = f"{partition}:" if partitioned else None
        self._parts: list[Added] = []
        self._count = 0

    def add(self, events: ScoredEvents) -> Added:
        """Take in events, and under `online` decide them."""
        added = Added(events)
        if (was := self.decided) is not None:
            flagged, thresholds, costs, state = self.context.rule.decide(
                was.state, events.scores[:, 0], was.terms.price
            )
            # A running sum, which unlike `sum` rounds alike however the events are cut into batches.
            spent = float(np.cumsum(np.concatenate([[was.expected_false], costs]))[-1])
            self.decided = OnlineProgress(was.terms, state, was.flagged + int(np.count_nonzero(flagged)), spent)
            added = Added(events, flagged, thresholds)
        self._parts.append(added)
        self._count += 1
        self.size += len(events)
        return added

    @property
    def in_flood(self) -> bool:
        """Whether `online` has flagged far more than history's fraud rate explains."""
        return self.decided is not None and self.decided.state.flooded

    def as_it_is(self) -> "Window":
        """A copy that later events do not join."""
        return copy(self)

    def scores(self, added: Added) -> KeyedRecords:
        """The score records of events just added."""
        events = added.events
        p_value, p_inlier, p_outlier = events.scores[:, :3].T.tolist()  # a NaN p_outlier is written as null
        positions = self.positions(events.offsets)
        model, name = repeat(self.context.scorer.number), repeat(self.name)
        columns = [named(events.ids, positions), p_value, p_inlier, p_outlier, model, name, positions]
        if added.flagged is None or added.thresholds is None:
            records = map(ScoreRecord, *columns)
        else:
            records = map(OnlineScoreRecord, *columns, added.flagged.tolist(), added.thresholds.tolist())
        return KeyedRecords(map(_encode, records), events.keys, events.headers)

    def positions(self, offsets: list[int]) -> Sequence[int | str]:
        """Where events are in their input."""
        prefix = self._prefix
        return offsets if prefix is None else [f"{prefix}{offset}" for offset in offsets]

    def state(self, before: PartitionState, emitted: int) -> PartitionState:
        """What to commit while the window is open and every message before `emitted` has its output."""
        scorer = self.context.scorer
        return replace(
            before,
            emitted=emitted,
            size=self.size,
            opened=self.opened,
            model=scorer.number,
            digest=scorer.digest,
            labels=self.context.labels,
            decided=self.decided,
        )

    def judge(self, settings: StreamSettings, closed_by: ClosedBy) -> ClosedWindow:
        """Decide the window's events together, unless `online` has decided each already."""
        parts, pipeline = self._parts[: self._count], self.context.scorer.pipeline
        events = ScoredEvents.concat([part.events for part in parts]) if parts else None
        flagged = np.concatenate([np.zeros(0, np.bool_), *(part.flagged for part in parts if part.flagged is not None)])
        size, alpha, procedure = pipeline.model.calibration_size, settings.alpha, settings.procedure
        if self.decided is not None:
            alpha, procedure = self.decided.terms.alpha, Procedure.ONLINE
            count, expected, fewest = self.decided.flagged, self.decided.expected_false, 1
        else:
            if procedure is Procedure.ONLINE:  # the window was opened before the procedure was changed
                procedure = Procedure.CONDITIONAL
            count, expected, fewest = 0, 0.0, min_flags(self.size, size, alpha)
            if events is not None:
                draw = int.from_bytes(hashlib.sha256(f"{pipeline.settings.seed}:{self.name}".encode()).digest()[:8])
                flagged = pipeline.model.select(events.scores, alpha, procedure, draw)
                count = int(np.count_nonzero(flagged))
                expected = expected_false(events.scores[:, 0], alpha, procedure, size)
        model = self.context.scorer.number
        record = WindowRecord(self.name, self.size, count, alpha, procedure.value, model, closed_by, fewest, expected)
        return ClosedWindow(record, events, flagged)


def named(ids: list[Any], positions: Sequence[int | str]) -> list[Any]:
    """An event without an id gets its position as its id."""
    if None not in ids:
        return ids
    return [position if id_ is None else id_ for id_, position in zip(ids, positions, strict=True)]

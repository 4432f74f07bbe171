"""A window: consecutive events of one stream, with one context."""

import hashlib
from copy import copy
from typing import NamedTuple

import msgspec
import numpy as np

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.conformal.online import OnlineState
from stream_icp.conformal.procedures import Procedure, expected_false, min_flags
from stream_icp.screening.context import Context, OnlineTerms
from stream_icp.screening.events import Events
from stream_icp.screening.records import ClosedBy, WindowRecord
from stream_icp.screening.settings import ScreenSettings


class OnlineProgress(msgspec.Struct, frozen=True):
    """What `online` has decided in an open window. Checkpoints hold it: this is a stored format."""

    terms: OnlineTerms
    state: OnlineState
    flagged: int = 0
    expected_false: float = 0.0


class Added(NamedTuple):
    """Events that joined a window together, and under `online` what was decided of each."""

    window: "Window"
    events: Events
    flagged: Mask | None = None
    thresholds: Floats | None = None


class ClosedWindow(NamedTuple):
    """A closed window, with all its events and their flags. `events` is `None` when none of them is left."""

    window: "Window"
    record: WindowRecord
    events: Events | None
    flagged: Mask


class Window:
    """Its name says where it begins, so whoever rebuilds it names it, and judges it, the same."""

    def __init__(
        self, partition: int, first_offset: int, run: str, context: Context, opened: float, online: OnlineState | None
    ) -> None:
        self.partition = partition
        self.name = f"{partition}-{first_offset}" + (f"-{run}" if run else "")
        self.first_offset = first_offset
        self.context = context
        self.opened = opened
        self.size = 0
        self.decided = OnlineProgress(context.terms, online or OnlineState()) if context.terms else None
        self._parts: list[tuple[Events, Mask | None]] = []
        self._count = 0

    def add(self, events: Events) -> Added:
        """Take in scored events, and under `online` decide them."""
        flagged = thresholds = None
        if (was := self.decided) is not None:
            flagged, thresholds, costs, state = self.context.rule.decide(
                was.state, events.scores[:, 0], was.terms.price
            )
            # A running sum, which unlike `sum` rounds alike however the events are cut into batches.
            spent = float(np.cumsum(np.concatenate([[was.expected_false], costs]))[-1])
            self.decided = OnlineProgress(was.terms, state, was.flagged + int(np.count_nonzero(flagged)), spent)
        self._parts.append((events, flagged))
        self._count += 1
        self.size += len(events)
        return Added(self, events, flagged, thresholds)

    @property
    def in_flood(self) -> bool:
        """Whether `online` has flagged far more than history's fraud rate explains."""
        return self.decided is not None and self.decided.state.flooded

    def as_it_is(self) -> "Window":
        """A copy that later events do not join."""
        return copy(self)

    def judge(self, settings: ScreenSettings, closed_by: ClosedBy) -> ClosedWindow:
        """Decide the window's events together, unless `online` has decided each already."""
        parts, pipeline = self._parts[: self._count], self.context.scorer.pipeline
        events = Events.concat([each for each, _ in parts]) if parts else None
        flagged = np.concatenate([np.zeros(0, np.bool_), *(each for _, each in parts if each is not None)])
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
        return ClosedWindow(self, record, events, flagged)

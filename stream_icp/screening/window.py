"""A window: consecutive events of one stream, with one context."""

import hashlib
from copy import copy
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.conformal.online import OnlineRule
from stream_icp.conformal.procedures import Procedure, expected_false, min_flags
from stream_icp.policy import ceiling
from stream_icp.screening.cases import CaseChanges, CaseName
from stream_icp.screening.context import Context
from stream_icp.screening.events import Events
from stream_icp.screening.queue import CaseQueue
from stream_icp.screening.ranking import Ranked
from stream_icp.screening.records import ClosedBy, OnlineWindowRecord, WindowRecord
from stream_icp.screening.rule import WindowCounts
from stream_icp.screening.settings import ScreenSettings
from stream_icp.screening.terms import OnlineProgress
from stream_icp.screening.triage import Alert, Triaged


class Added(NamedTuple):
    """Events that joined a window together, and under `online` what was decided of each."""

    window: "Window"
    events: Events
    triaged: Triaged | None = None


class ClosedWindow(NamedTuple):
    """A closed window, with all its events and their flags. `events` is `None` when none of them is left."""

    window: "Window"
    record: WindowRecord
    events: Events | None
    flagged: Mask
    alerts: list[Alert]
    """One for each flag, if `online` has gathered them into cases."""
    cases: CaseChanges
    thresholds: Floats
    """For each event, the largest p-value that would have been flagged, or under a window procedure that was."""


class Window:
    """Its name says where it begins, so whoever rebuilds it names it, and judges it, the same.

    Under `online` it starts from `decided`, which holds its thresholds.
    """

    def __init__(
        self,
        partition: int,
        first_offset: int,
        run: str,
        context: Context,
        opened: float,
        decided: OnlineProgress | None,
    ) -> None:
        self.partition = partition
        self.name = f"{partition}-{first_offset}" + (f"-{run}" if run else "")
        self.first_offset = first_offset
        self.context = context
        self.opened = opened
        self.first_time: float | None = None
        """Of its first event, if the model has times."""
        self.size = 0
        self.decided = decided
        self._counts = WindowCounts()
        self._parts: list[tuple[Events, Triaged | None]] = []
        self._count = 0

    @property
    def is_of_an_earlier_release(self) -> bool:
        return self.decided is not None and self.decided.thresholds is None

    def add(self, events: Events, ranked: Ranked | None, queue: CaseQueue) -> Added:
        """Take in scored events, and under `online` decide them."""
        triaged = None
        if self.decided and ranked and self.is_of_an_earlier_release:
            triaged, self.decided = self._as_released(self.decided, events, ranked)
        elif self.decided and ranked:
            triaged = self._decide(events, ranked, queue)
        if not self.size and events.times is not None:
            self.first_time = float(events.times[0])
        self._parts.append((events, triaged))
        self._count += 1
        self.size += len(events)
        return Added(self, events, triaged)

    def as_it_is(self) -> "Window":
        """A copy that later events do not join."""
        return copy(self)

    def judge(self, settings: ScreenSettings, closed_by: ClosedBy, queue: CaseQueue) -> ClosedWindow:
        """Decide the window's events together, unless `online` has decided each already."""
        parts = self._parts[: self._count]
        events = Events.concat([each for each, _ in parts]) if parts else None
        if (decided := self.decided) is None:
            return self._judge_together(events, settings, closed_by)
        if self.is_of_an_earlier_release:
            decided = replace(decided, cases=decided.flagged, expected_false_cases=decided.expected_false)
        triaged = [each for _, each in parts if each is not None]
        flagged = np.concatenate([np.zeros(0, np.bool_), *(each.flagged for each in triaged)])
        times = np.array([self.opened]) if events is None or events.times is None else events.times
        record = OnlineWindowRecord(
            window=self.name,
            size=self.size,
            flagged=decided.flagged,
            alpha=decided.terms.alpha,
            procedure=Procedure.ONLINE.value,
            model=self.context.scorer.number,
            closed_by=closed_by,
            min_flags=1,
            expected_false=decided.expected_false,
            cases=decided.cases,
            expected_false_cases=decided.expected_false_cases,
            blocked_cases=decided.blocked_cases,
            held_back=decided.held_back,
        )
        changes = queue.close(self.context.rule, decided, self._counts, times)
        alerts = [alert for each in triaged for alert in each.alerts]
        thresholds = np.concatenate([np.zeros(0), *(each.thresholds for each in triaged)])
        return ClosedWindow(self, record, events, flagged, alerts, changes, thresholds)

    def _decide(self, events: Events, ranked: Ranked, queue: CaseQueue) -> Triaged:
        """A retry is neither flagged nor counted, and so has the threshold 0."""
        assert self.decided is not None
        if events.retried is None:
            triaged, self.decided, self._counts = queue.decide(
                self.context.rule, self.decided, self._counts, ranked, (events.ids, events.offsets)
            )
            return triaged
        flagged, thresholds, alerts = np.zeros(len(events), np.bool_), np.zeros(len(events)), list[Alert]()
        if len(at := events.originals):
            flagged[at], thresholds[at], alerts = self._decide(events.without_retries(), ranked.take(at), queue)
        return Triaged(flagged, thresholds, alerts)

    def _judge_together(self, events: Events | None, settings: ScreenSettings, closed_by: ClosedBy) -> ClosedWindow:
        pipeline, alpha, procedure = self.context.scorer.pipeline, settings.alpha, settings.procedure
        if procedure is Procedure.ONLINE:  # the window was opened before the procedure was changed
            procedure = Procedure.CONDITIONAL
        size, flagged, expected = pipeline.model.calibration_size, np.zeros(len(events or ()), np.bool_), 0.0
        if events is not None and len(at := events.originals):
            draw = int.from_bytes(hashlib.sha256(f"{pipeline.settings.seed}:{self.name}".encode()).digest()[:8])
            flagged[at] = pipeline.model.select(events.scores[at], alpha, procedure, draw)
            expected = expected_false(events.scores[at, 0], alpha, procedure, size)
        count, fewest = int(np.count_nonzero(flagged)), min_flags(self.size, size, alpha)
        model = self.context.scorer.number
        record = WindowRecord(self.name, self.size, count, alpha, procedure.value, model, closed_by, fewest, expected)
        largest = 0.0 if events is None else events.scores[flagged, 0].max(initial=0.0)
        return ClosedWindow(self, record, events, flagged, [], {}, np.full(len(flagged), largest))

    def _as_released(self, was: OnlineProgress, events: Events, ranked: Ranked) -> tuple[Triaged, OnlineProgress]:
        """A window that an earlier release opened keeps that release's rule, to which each flag is a case."""
        terms, size = was.terms, self.context.scorer.pipeline.model.calibration_size
        rule = OnlineRule(size, terms.alpha, terms.confidence, terms.allowance)
        flagged, thresholds, costs, state = rule.decide(was.state, ranked.p_values, terms.price)
        if was.state.flooded:  # that release then held its thresholds under a ceiling
            thresholds = np.minimum(thresholds, ceiling(terms.fraud_rate, terms.alpha))
            flagged, state = flagged & (ranked.p_values <= thresholds), replace(state, flooded=True)
        alerts = [
            Alert(CaseName(events.ids[row], events.offsets[row]), True, "review", ranked.priorities.item(row))
            for row in np.flatnonzero(flagged).tolist()
        ]
        # A running sum, which unlike `sum` rounds alike however the events are cut into batches.
        spent = float(np.cumsum(np.concatenate([[was.expected_false], costs]))[-1])
        return Triaged(flagged, thresholds, alerts), OnlineProgress(terms, state, was.flagged + len(alerts), spent)

"""From a group's checkpoints, the window that each partition's next event would join."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from stream_icp.conformal.arrays import Floats
from stream_icp.errors import InputError
from stream_icp.features.profiles import Profiles
from stream_icp.plurals import counted
from stream_icp.screening.cases import Cases
from stream_icp.screening.context import Context
from stream_icp.screening.queue import CaseQueue
from stream_icp.screening.settings import ScreenSettings
from stream_icp.screening.stream import Stream
from stream_icp.screening.tally import GroupTally
from stream_icp.screening.terms import OnlineProgress, OnlineTerms
from stream_icp.streaming.checkpoint import FRESH, PartitionState, read_state
from stream_icp.streaming.connector import Checkpoint
from stream_icp.streaming.contexts import Contexts

logger = logging.getLogger(__name__)


class Prospect(NamedTuple):
    """A window's context, with its thresholds and what it has spent."""

    context: Context
    progress: OnlineProgress


class Outlook(NamedTuple):
    """One partition's checkpoint, the window that is open there, and the one that would open next."""

    state: PartitionState
    open: Prospect | None
    next: Prospect

    def stream(
        self, settings: ScreenSettings, profiles: Profiles | None, cases: Cases, times: Floats | None
    ) -> tuple[Stream, Context]:
        """A stream for one use, in the window that events of these times would join."""
        stream = Stream(settings, profiles, CaseQueue(tally=self.state.tally, cases=cases))
        context, progress = self.open or self.next
        stream.open(0, context, 0.0, progress).first_time = self.state.first_time
        if times is not None and not stream.in_time(times):
            context, progress = self.next
            stream.open(0, context, 0.0, progress)
        stream.held_open = True
        return stream, context


class GroupOutlook:
    """The group's terms beat the replica's own settings, which serve only while the group has none."""

    def __init__(self, contexts: Contexts, settings: ScreenSettings) -> None:
        self._contexts, self._window_seconds = contexts, settings.window_seconds
        self._states: dict[int, PartitionState] = {}
        self._known: dict[object, Context] = {}
        self._said = ""

    def look(self, checkpoints: Mapping[int, Checkpoint | None], now: float) -> dict[int, Outlook]:
        """Each partition's outlook. A window that is overdue counts as closed, as its next owner will close it."""
        group, known, self._known = GroupTally(), self._known, {}
        for number, checkpoint in checkpoints.items():
            with suppress(InputError):  # a newer release, in the middle of an upgrade
                self._states[number] = read_state(checkpoint)
        states = {number: self._states.get(number, FRESH) for number in checkpoints}
        for number, state in states.items():
            state.tell(group, number)

        own = self._contexts.current()
        terms = self._terms(own, list(states.values()))
        key: object = own, terms
        current = self._known[key] = known.get(key) or Context(own.scorer, own.reports, terms, own.labels)
        outlooks = {}
        for number, state in states.items():
            thresholds = current.rule.thresholds(group, number)
            following, opened = Prospect(current, OnlineProgress.at_start(terms, thresholds)), None
            if state.emitted and now < state.opened + self._window_seconds:
                progress = state.decided if state.decided and state.decided.thresholds else following.progress
                key = state.digest, state.labels, progress.terms
                context = self._known.get(key) or known.get(key) or self._context_of(state, progress.terms)
                self._known[key] = context
                if context.scorer.schema == current.scorer.schema:  # events are decoded before their window is known
                    opened = Prospect(context, progress)
            outlooks[number] = Outlook(state, opened, following)
        return outlooks

    def _context_of(self, state: PartitionState, terms: OnlineTerms) -> Context:
        found = self._contexts.of(state)
        context = Context(found.scorer, found.reports, terms, found.labels)
        _ = context.rule  # built here, so that no request waits for it
        return context

    def _terms(self, own: Context, states: list[PartitionState]) -> OnlineTerms:
        """Those of the group's latest window, with the price and the fraud rate that a new one would have."""
        assert own.terms is not None
        opened = [(each.opened, each.decided.terms) for each in states if each.decided]
        tallies = [each.tally for each in states if each.tally]
        closed = [(each.time.now, each.terms) for each in tallies if each.time and each.terms]
        terms = max(opened or closed, key=lambda pair: pair[0], default=(0.0, own.terms))[1]
        aim = f"a budget of {counted(terms.budget, 'case')} a day" if terms.budget else f"the level {terms.alpha:g}"
        if opened or closed:
            self._say(logging.INFO, f"Actions follow the group's thresholds, for {aim}")
        elif any(each.emitted for each in states):
            self._say(
                logging.WARNING,
                f"The group decides whole windows, and has no thresholds to take. Actions follow the first threshold "
                f"for {aim}, which never moves: run the workers with --procedure online.",
            )
        return replace(terms, price=own.terms.price, fraud_rate=own.terms.fraud_rate)

    def _say(self, level: int, message: str) -> None:
        if message != self._said:
            self._said = message
            logger.log(level, "%s", message)

"""From the bodies of requests to their replies: read, screen, explain and remember."""

import logging
import time
from collections.abc import Iterator, Sequence
from http import HTTPStatus

import msgspec

from stream_icp.inputs.messages.decoded import Decoded
from stream_icp.inputs.rejection import Cause, RegistryUnavailableError, Rejection
from stream_icp.inputs.rows import Rows
from stream_icp.models.reasons import Reason
from stream_icp.observer import Name, Observer
from stream_icp.screening.events import Events, named
from stream_icp.screening.scoring import Scorer
from stream_icp.screening.window import Added
from stream_icp.serving.repeats import RecentReplies, payment_names
from stream_icp.serving.replies import Answer, Reply, refusal, rejected
from stream_icp.serving.state import ServerState
from stream_icp.serving.watch import RequestWatch
from stream_icp.streaming.outputs.redaction import MASK, Redaction
from stream_icp.streaming.settings import StreamSettings
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_NOT_READY = refusal(HTTPStatus.SERVICE_UNAVAILABLE, "not_ready", "This replica has yet to catch up with its group.")
_NO_REGISTRY = refusal(HTTPStatus.SERVICE_UNAVAILABLE, "registry_unavailable", "The schema registry does not answer.")


class Responder:
    """Answers the requests that wait together, since a model costs much per call and little per event."""

    def __init__(self, state: ServerState, settings: StreamSettings, watch: RequestWatch, observer: Observer) -> None:
        self._state, self._watch, self._observer = state, watch, observer
        self._reasons, self._redaction = settings.reasons, Redaction(settings.redact)
        self._recent, self._throttle = RecentReplies(), Throttle()
        self._position = 0

    def answer(self, bodies: Sequence[bytes]) -> list[Reply]:
        """A reply to each, which does not depend on how they were cut into calls."""
        try:
            with self._state.lock:
                return self._answer(bodies)
        except RegistryUnavailableError as error:
            if len(bodies) > 1:  # the others may not need it
                return [reply for body in bodies for reply in self.answer([body])]
            self._warn("registry", str(error))
            return [_NO_REGISTRY]

    def _answer(self, bodies: Sequence[bytes]) -> list[Reply]:
        if (stale := self._state.stale_seconds) is None:
            return [_NOT_READY] * len(bodies)
        scorer = self._state.context.scorer
        decoded = scorer.read(bodies)
        self._watch.read(scorer, bodies, decoded)
        first, self._position = self._position, self._position + len(bodies)
        replies = {at: self._rejected(why) for at, why in decoded.rejections.items()}

        names = dict(zip(decoded.kept, payment_names(decoded.rows, decoded.ids), strict=True))
        originals: dict[bytes | int, int] = {}
        for at, name in names.items():
            if name and name in self._recent:
                replies[at] = self._recent[name]
            else:
                originals.setdefault(name or at, at)
        for position, reply in self._screen(_events_among(decoded, list(originals.values()), first), stale):
            replies[position - first] = reply
            if (name := names[position - first]) and reply.status is HTTPStatus.OK:
                self._recent.remember(name, reply)
        self._observer.count(Name.RETRIED_EVENTS_TOTAL, len(names) - len(originals))
        return [replies.get(at) or replies[originals[names[at] or at]] for at in range(len(bodies))]

    def _screen(self, events: Events, stale: float) -> Iterator[tuple[int, Reply]]:
        """The replies to new events, each with its position."""
        for result in self._state.screen(events) if len(events) else ():
            yield from ((position, self._rejected(why)) for position, why in result.failures.items())
            for added in (step for step in result.steps if isinstance(step, Added)):
                self._watch.scored(added.window.context.scorer, added.events)
                for position, answer in zip(added.events.offsets, self._answers(added, stale), strict=True):
                    self._observer.count(Name.SERVE_ANSWERS_TOTAL, 1, answer.action)
                    yield position, Reply(HTTPStatus.OK, msgspec.json.encode(answer))

    def _answers(self, added: Added, stale: float) -> list[Answer]:
        scorer, events, triaged = added.window.context.scorer, added.events, added.triaged
        assert triaged is not None
        ids = named(events.ids, events.offsets) if self._state.is_the_record else events.ids
        answers = [
            Answer(id_, p_value, "allow", scorer.number, round(stale, 3))
            for id_, p_value in zip(ids, events.scores[:, 0].tolist(), strict=True)
        ]
        if not triaged.alerts:
            return answers
        flagged = [answer for answer, is_flagged in zip(answers, triaged.flagged, strict=True) if is_flagged]
        reasons = self._explain(scorer, events.rows.take(triaged.flagged))
        for answer, alert, its_reasons in zip(flagged, triaged.alerts, reasons, strict=True):
            answer.action, answer.reasons = alert.action, its_reasons
            if self._state.is_the_record:
                [case] = named([alert.case.id], [alert.case.offset])
                answer.case = MASK if self._redaction.covers_id(scorer.schema) else case
        return answers

    def _explain(self, scorer: Scorer, rows: Rows) -> list[list[Reason]]:
        explained: list[list[Reason]] = [[] for _ in range(len(rows))]
        try:
            if self._reasons:
                explained = scorer.explainer.explain(rows, self._reasons)
        except (ValueError, ArithmeticError) as error:
            self._warn("reasons", f"Some answers have no reasons: a model raised {type(error).__name__}.")
        return [[self._redaction.masked_reason(reason, scorer.schema) for reason in each] for each in explained]

    def _rejected(self, why: Rejection) -> Reply:
        if why.cause is not Cause.SKIPPED:
            self._warn(why.cause, f"A request was refused ({why.cause}). {why.detail}")
        return rejected(why)

    def _warn(self, kind: str, message: str) -> None:
        if self._throttle.admits(time.monotonic(), kind):
            logger.warning("%.600s More of these go unlogged for a minute.", message)


def _events_among(decoded: Decoded, chosen: list[int], first: int) -> Events:
    """Some of the usable messages, by their indices. The first message of all has the position `first`."""
    rows = [decoded.kept.index(at) for at in chosen]
    return Events([first + at for at in chosen], [decoded.ids[row] for row in rows], decoded.rows.take(rows))

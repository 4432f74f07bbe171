"""Give closed windows the form in which the store keeps them."""

from stream_icp.feedback.events.decided import DecidedEvents, KeptSettings, WindowDecisions
from stream_icp.screening.window import ClosedWindow
from stream_icp.streaming.outputs.redaction import Redaction
from stream_icp.streaming.settings import StreamSettings


class Keeper:
    """Each kept event names the redacted fields, so that `report` and `explain` mask them without being told."""

    def __init__(self, settings: StreamSettings) -> None:
        self._settings, self._redaction = settings, Redaction(settings.redact)

    def decided(self, closed: ClosedWindow) -> DecidedEvents:
        """A retry is not kept, since its original is."""
        assert closed.events is not None
        window, events, at = closed.window, closed.events.without_retries(), closed.events.originals
        closed = closed._replace(events=events, flagged=closed.flagged[at], thresholds=closed.thresholds[at])
        columns = events.rows, events.ids, events.times, events.hashes, events.scores[:, 0], closed.flagged
        decisions = None if self._settings.keep_events is None else self._decisions(closed)
        return DecidedEvents(window.context.scorer.version, *columns, window.opened, closed.alerts, decisions)

    def _decisions(self, closed: ClosedWindow) -> WindowDecisions:
        window, record, scorer = closed.window, closed.record, closed.window.context.scorer
        assert closed.events is not None
        terms = window.decided and window.decided.terms
        queue = (terms.cases, terms.budget, terms.priority) if terms else (0.0, None, "suspicion")
        settings = KeptSettings(record.procedure, record.alpha, *queue, redact=self._settings.redact)
        read = None if self._redaction.covers_amount(scorer.schema) else scorer.amounts
        amounts = read(closed.events.rows) if read else None
        return WindowDecisions(
            settings, window.partition, closed.events.offsets, closed.thresholds, record.forecast(), amounts
        )

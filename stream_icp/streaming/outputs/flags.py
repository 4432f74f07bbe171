"""Turn flagged events into records that fit their output, with reasons if they were asked for."""

import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import msgspec

from stream_icp.errors import InputError
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.screening.events import Events, named
from stream_icp.screening.records import FlagRecord
from stream_icp.screening.scoring import Scorer
from stream_icp.screening.settings import Priority
from stream_icp.screening.triage import Alert
from stream_icp.screening.window import Window
from stream_icp.streaming.connector import KeyedRecords
from stream_icp.streaming.outputs.redaction import GIVES_AMOUNT_AWAY, MASK, Redaction
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

REASON_SECONDS = 0.5
"""The processor time that one step may spend on reasons. In a flood, the flags with the largest p-values get none."""
_AT_ONCE = 128
_CHECKED = 200
_encode = msgspec.json.Encoder().encode


class Flagged(NamedTuple):
    """Flagged events of one window, and the list in the commit that their records go into."""

    window: Window
    events: Events
    positions: Sequence[int | str]
    alerts: list[Alert]
    cases: list[Any]
    """Under `online`, each flag's alert and the name of its case."""
    records: KeyedRecords


class FlagWriter:
    """Writes all of a step's flags at once, since explaining costs much per call and little per flag."""

    def __init__(self, reasons: int, redact: Sequence[str] = (), redact_keys: bool = False) -> None:
        self._reasons, self._redact_keys = reasons, redact_keys
        self._redaction = Redaction(redact) if redact else None
        self._throttle = Throttle()

    def write(self, groups: list[Flagged], limit: int | None, now: float) -> None:
        """Fill each group's `records`, with at most `limit` bytes for each."""
        flags = list(map(_flags, groups))
        if self._reasons:
            by_scorer: dict[Scorer, tuple[list[FlagRecord], list[Rows]]] = defaultdict(lambda: ([], []))
            for group, records in zip(groups, flags, strict=True):
                listed, rows = by_scorer[group.window.context.scorer]
                listed += records
                rows.append(group.events.rows)
            for scorer, (listed, rows) in by_scorer.items():
                self._explain(scorer, listed, Rows.concat(rows), now)
        for group, records in zip(groups, flags, strict=True):
            if self._redaction:
                for record in records:
                    self._redaction.apply(record, group.window.context.scorer.schema)
            if self._redact_keys and group.records.keys:
                group.records.keys = [None if key is None else MASK.encode() for key in group.records.keys]
            group.records.extend(map(_fitted, records, map(len, group.events.values or ()), repeat(limit)))

    def check_priority(self, priority: Priority, schema: Schema) -> None:
        """Refuse to write priorities from which a masked amount could be worked out."""
        if self._redaction and priority == "money" and self._redaction.covers_amount(schema):
            raise InputError(GIVES_AMOUNT_AWAY)

    def check_redaction(self, scorer: Scorer, events: Events) -> None:
        """With the first events, warn of names to redact that match nothing, and of keys that give them away."""
        if self._redaction and events.values:
            keys = () if self._redact_keys else events.keys or ()
            self._redaction.check(map(scorer.decoder.event_json, events.values[:_CHECKED]), scorer.schema, keys)

    def _explain(self, scorer: Scorer, flags: list[FlagRecord], rows: Rows, now: float) -> None:
        explainer, order = scorer.explainer, sorted(range(len(flags)), key=lambda index: flags[index].p_value)
        deadline, cause = time.thread_time() + REASON_SECONDS, ""
        for start in range(0, len(order), _AT_ONCE):
            if start and time.thread_time() > deadline:
                cause = "there are too many to explain without holding up the stream"
                break
            chosen = order[start : start + _AT_ONCE]
            try:
                explained = explainer.explain(rows.take(chosen), self._reasons)
            except (ValueError, ArithmeticError) as error:
                cause = f"a model raised {type(error).__name__}"
                continue
            for index, reasons in zip(chosen, explained, strict=True):
                flags[index].reasons = reasons
        for flag in flags:
            flag.reasons = flag.reasons or []
        if cause and self._throttle.admits(now):
            logger.warning("Some flags leave without reasons: %s", cause)


def _flags(group: Flagged) -> list[FlagRecord]:
    window, events, positions, alerts, cases, _ = group
    scorer = window.context.scorer
    columns = named(events.ids, positions), events.scores[:, 0].tolist(), positions, events.values or ()
    flags = [
        FlagRecord(id_, p_value, scorer.number, window.name, position, msgspec.Raw(scorer.decoder.event_json(value)))
        for id_, p_value, position, value in zip(*columns, strict=True)
    ]
    for flag, alert, case in zip(flags, alerts, cases, strict=False):
        flag.case, flag.opens_case, flag.action, flag.priority = case, alert.opens_case, alert.action, alert.priority
    return flags


def _fitted(flag: FlagRecord, size: int, limit: int | None) -> bytes:
    record = _encode(flag)
    if limit is not None and len(record) > limit:
        flag.event, flag.event_omitted = None, f"Its {size} bytes do not fit the output; read it at `position`."
        record = _encode(flag)
    if limit is not None and len(record) > limit and flag.reasons:
        flag.reasons = []
        record = _encode(flag)
    return record

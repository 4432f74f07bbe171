"""The rows of the pool as a join reads and writes them."""

import sqlite3
from dataclasses import dataclass

from stream_icp.feedback.clocks import Due
from stream_icp.feedback.labels.known_events import (
    KnownEvent,
    decode_event,
    encode_event,
    hashing,
    short_digest,
)
from stream_icp.feedback.labels.spellings import loose_label_key
from stream_icp.feedback.labels.tables import LabelState
from stream_icp.feedback.snapshot import counts_by_label_time, pack_report, report_layout
from stream_icp.inputs.schema import Schema

LABEL, KEPT, HISTORY, EXACT = "label", "kept", "history", "exact"
"""Where a label's row came from; a stored format. HISTORY, by id alone, yields to a kept event, and EXACT does not."""

_SELECT = "SELECT key, outlier, state, source, known, event, reading, label_time, contradicted FROM labels WHERE "
_UPDATE = """
UPDATE labels SET state = ?, source = ?, known = ?, time = ?, report = ?, examined = ?, contradicted = ?, loose_key = ?
WHERE key = ?
"""
_RENEW = """
INSERT OR REPLACE INTO labels
(key, outlier, news, received, event, reading, state, examined, source, known, time, report, label_time)
SELECT key, outlier, news, received, event, reading, 0, examined, source, known, time, report, label_time
FROM labels WHERE {}
"""


@dataclass(slots=True)
class LabelEntry:
    """A row of the pool while its event is looked for."""

    outlier: bool
    state: int
    source: str
    known: KnownEvent | None
    event: bytes
    reading: bytes
    label_time: float | None
    was_contradicted: bool
    contradicted: bool = False
    """Whether it contradicts a row that has its id."""
    has_row: bool = False
    """Whether any row has its key as it is spelled."""
    rejoined: bool = False


class Entries:
    """The pool's table of labels as `LabelEntry` objects, so that the join needs to know no SQL but its conditions."""

    def __init__(self, database: sqlite3.Connection, schema: Schema, due: Due) -> None:
        self._database, self._schema, self._due = database, schema, due
        timed = [report_layout(schema)] if counts_by_label_time(schema) else []
        self.examined = short_digest([schema.fields, schema.id_field, schema.entities is None, hashing(schema), *timed])
        """What an entry that is saved is marked with. One with another mark has not met this schema yet."""
        self.refused = 0
        """How many labels were newly refused, for contradicting their event."""

    def release_due(self) -> None:
        """Let the labels that came early train, if their time has come."""
        fell_due = "state = ? AND coalesce(label_time <= ?, time <= ?, 1) ORDER BY sequence"
        self._database.execute(_RENEW.format(fell_due), [LabelState.EARLY, *self._due])

    def read(self, condition: str, *parameters: object) -> dict[str, LabelEntry]:
        return {
            key: LabelEntry(bool(outlier), state, source, known and decode_event(known), *rest)
            for key, outlier, state, source, known, *rest in self._database.execute(_SELECT + condition, parameters)
        }

    def save(self, entries: dict[str, LabelEntry]) -> None:
        """A label that can train only now gets a new number, so that it calls for a refit even after a later one."""
        for key, entry in entries.items():
            known, state = entry.known, LabelState.WAITING
            if known and entry.source:
                early = (
                    known.time > self._due.event_time
                    if entry.label_time is None
                    else entry.label_time > self._due.label_time
                )
                state = LabelState.EARLY if early else LabelState.READY
            waits = state == LabelState.WAITING
            refused = waits and entry.contradicted
            self.refused += refused and not entry.was_contradicted
            reported = not refused and (entry.outlier or entry.source in (HISTORY, EXACT))
            report = (
                pack_report(self._schema, key, entry.outlier, known, entry.label_time) if known and reported else None
            )
            row = [
                state,
                entry.source,
                known and encode_event(known),
                known and known.time,
                report,
                self.examined,
                refused,
                loose_label_key(key) if waits else None,
                key,
            ]
            self._database.execute(_UPDATE, row)
            if state == LabelState.READY and (entry.state != state or entry.rejoined):
                self._database.execute(_RENEW.format("key = ?"), [key])

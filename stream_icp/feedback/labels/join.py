"""Find each label's event: in the label itself, among the kept events, or in history."""

import math
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.clocks import Due
from stream_icp.feedback.events.files import KeptFile
from stream_icp.feedback.labels.known_events import (
    KnownEvent,
    decode_event,
    decoded_examples,
    encode_event,
    hashing,
    known_events,
    model_examples,
    short_digest,
    trains,
)
from stream_icp.feedback.labels.pool import NO_EVENT
from stream_icp.feedback.labels.stored_rows import StoredRows
from stream_icp.feedback.labels.tables import LabelState, fact, set_fact
from stream_icp.feedback.snapshot import counts_by_label_time, pack_report, report_layout
from stream_icp.inputs.messages.decoder import Decoded, Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.store.examples import Examples

LABEL, KEPT, HISTORY, EXACT = "label", "kept", "history", "exact"
"""Where a label's row came from; a stored format. HISTORY, by id alone, yields to a kept event, and EXACT does not."""

_AT_ONCE = 20_000
_SELECT = "SELECT key, outlier, state, source, known, event, reading, label_time FROM labels WHERE "
_NAMED = "key IN (SELECT value FROM json_each(?))"
_OPEN = f"+state = {LabelState.WAITING:d} OR source = '{HISTORY}'"
_ANY_OPEN = f"""
SELECT 1 FROM labels WHERE state = {LabelState.WAITING:d} UNION ALL SELECT 1 FROM labels WHERE source = '{HISTORY}'
"""
_UPDATE = "UPDATE labels SET state = ?, source = ?, known = ?, time = ?, report = ?, examined = ? WHERE key = ?"
_RENEW = """
INSERT OR REPLACE INTO labels
(key, outlier, news, received, event, reading, state, examined, source, known, time, report, label_time)
SELECT key, outlier, news, received, event, reading, 0, examined, source, known, time, report, label_time
FROM labels WHERE {}
"""


@dataclass(slots=True)
class _Entry:
    """A row of the pool while its event is looked for."""

    outlier: bool
    state: int
    source: str
    known: KnownEvent | None
    event: bytes
    reading: bytes
    label_time: float | None
    rejoined: bool = False


class LabelJoin:
    """The search for each label's event, since a chargeback gives only an id and training needs the event's features.

    It is one pass over the pool, within a transaction. Labels that are not `due` do not train yet.
    """

    def __init__(self, database: sqlite3.Connection, stored: StoredRows, due: Due) -> None:
        self._database, self._stored, self._due = database, stored, due
        self._schema = schema = stored.schema
        timed = [report_layout(schema)] if counts_by_label_time(schema) else []
        self._examined = short_digest(
            [schema.fields, schema.id_field, schema.entities is None, hashing(schema), *timed]
        )
        self._trains = trains(schema)

    def run(self, kept: list[KeptFile], new: list[KeptFile]) -> None:
        """Examine new labels, and give older ones the `new` kept events and any new version."""
        database = self._database
        if fact(database, "version", "") != self._stored.manifest.digest:
            entries = self._entries("state = ?", LabelState.WAITING)
            self._save(self._join_history(entries, entries))
            set_fact(database, "version", self._stored.manifest.digest)
        while entries := self._entries(f"examined < ?1 OR examined > ?1 LIMIT {_AT_ONCE}", self._examined):
            self._examine(entries, kept + new)
        if new and database.execute(f"{_ANY_OPEN} LIMIT 1").fetchone():
            from stream_icp.feedback.events.columns import names_in

            for file in new:
                entries = self._entries(f"{_NAMED} AND ({_OPEN})", names_in(self._schema, file))
                self._save(self._join_kept(entries, entries, [file]))
        fell_due = "state = ? AND coalesce(label_time <= ?, time <= ?, 1) ORDER BY sequence"
        database.execute(_RENEW.format(fell_due), [LabelState.EARLY, *self._due])

    def _examine(self, entries: dict[str, _Entry], kept: list[KeptFile]) -> None:
        for entry in entries.values():
            if entry.source and not (entry.known and self._trains(entry.known)):
                entry.source = ""
        whole = self._read_events(entries)
        lacking = [key for key, entry in entries.items() if not entry.source]
        self._join_history(entries, [*lacking, *whole])
        self._join_kept(entries, [key for key in lacking if entries[key].source != EXACT], kept)
        self._save(entries)

    def _read_events(self, entries: dict[str, _Entry]) -> list[str]:
        """Take from each label what it says of its event. Return the keys of those that say all."""
        keys = []
        for reading in {entry.reading for entry in entries.values()}:
            decoder = Decoder(self._schema, msgspec.json.decode(reading, type=ReadOptions))
            unread = [key for key, each in entries.items() if each.reading == reading and each.event != NO_EVENT]
            for decode in (decoder.decode_labels, decoder.decode):  # a later fit may have named another label
                decoded = decode([entries[key].event for key in unread])
                for at, (known, whole) in zip(decoded.kept, self._said(decoded), strict=True):
                    entry = entries[unread[at]]
                    if whole and entry.source != EXACT:
                        entry.known, entry.source = known, LABEL
                        keys.append(unread[at])
                    elif not entry.source:
                        entry.known = msgspec.structs.replace(known, values=None)
                unread = [unread[at] for at in decoded.rejections]
        return keys

    def _said(self, decoded: Decoded) -> Iterable[tuple[KnownEvent, bool]]:
        examples, whole = decoded_examples(self._schema, decoded.rows, decoded.ids), [False] * len(decoded.kept)
        if not has_entity_features(self._schema):
            examples = model_examples(self._schema, examples)
            whole = self._stored.whole(examples.rows, decoded.absent)
        return zip(known_events(self._schema, examples, any(whole)), whole, strict=True)

    def _join_kept(self, entries: dict[str, _Entry], keys: Iterable[str], files: list[KeptFile]) -> dict[str, _Entry]:
        if not files or not (wanted := set(keys)):
            return {}
        from stream_icp.feedback.events.index import find  # polars is slow to import, and most stores keep no events

        joined = {}
        events, kept_at = find(self._schema, files, wanted)
        for (key, found), moment in zip(self._by_key([events]), kept_at.tolist(), strict=True):
            entry, known = entries[key], msgspec.structs.replace(found, kept_at=moment)
            if entry.known:
                same_event, from_history = _same_event(entry.known, known), entry.source == HISTORY
                history_sent_again = from_history and same_event
                another_event_has_the_id = not from_history and not same_event
                if history_sent_again or another_event_has_the_id:
                    continue
            entry.rejoined = entry.source == HISTORY
            entry.known, entry.source, joined[key] = known, KEPT, entry
        return joined

    def _join_history(self, entries: dict[str, _Entry], keys: Iterable[str]) -> dict[str, _Entry]:
        """An id alone is trusted. A label that says more may show that history only numbers its rows alike."""
        joined: dict[str, _Entry] = {}
        for key, known in self._by_key(self._stored.find(set(keys))):
            entry = entries[key]
            if key not in joined and (entry.known is None or _same_event(entry.known, known)):
                exact = entry.known is not None and entry.known.time == known.time
                entry.known, entry.source, joined[key] = known, entry.source or (EXACT if exact else HISTORY), entry
        return joined

    def _by_key(self, parts: Iterable[Examples]) -> Iterable[tuple[str, KnownEvent]]:
        return (pair for part in parts for pair in zip(part.names(), known_events(self._schema, part), strict=True))

    def _entries(self, condition: str, *parameters: object) -> dict[str, _Entry]:
        return {
            key: _Entry(bool(outlier), state, source, known and decode_event(known), *rest)
            for key, outlier, state, source, known, *rest in self._database.execute(_SELECT + condition, parameters)
        }

    def _save(self, entries: dict[str, _Entry]) -> None:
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
            reported = known and (entry.outlier or entry.source in (HISTORY, EXACT))
            report = (
                pack_report(self._schema, key, entry.outlier, known, entry.label_time) if known and reported else None
            )
            row = [
                state,
                entry.source,
                known and encode_event(known),
                known and known.time,
                report,
                self._examined,
                key,
            ]
            self._database.execute(_UPDATE, row)
            if state == LabelState.READY and (entry.state != state or entry.rejoined):
                self._database.execute(_RENEW.format("key = ?"), [key])


def _same_event(said: KnownEvent, row: KnownEvent) -> bool:
    """Whether nothing known of an event contradicts a row, allowing for numbers that were rounded on the way."""
    if said.hashing != row.hashing:
        return True
    if row.keys and said.values is not None:
        return (said.time, said.keys) == (row.time, row.keys)
    if row.keys:  # a chargeback may give its own date, or a masked card, but hardly both
        shares_a_key = any(mine and mine == its for mine, its in zip(said.keys, row.keys, strict=True))
        return shares_a_key or not any(said.keys) or said.time == row.time or math.isnan(said.time)
    return all(_close(value, (row.values or {}).get(name)) for name, value in (said.values or {}).items())


def _close(one: float | str | None, other: float | str | None) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-9) or (math.isnan(one) and math.isnan(other))
    return one == other

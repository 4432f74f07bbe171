"""Find each label's event: in the label itself, among the kept events, or in history."""

import logging
import math
import sqlite3
from collections.abc import Iterable
from itertools import zip_longest

import msgspec

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.clocks import Due
from stream_icp.feedback.events.files import KeptFile
from stream_icp.feedback.labels.comparison import Agreement, Comparison
from stream_icp.feedback.labels.entries import EXACT, HISTORY, KEPT, LABEL, Entries, LabelEntry
from stream_icp.feedback.labels.filing import rename_labels
from stream_icp.feedback.labels.known_events import (
    KnownEvent,
    decoded_examples,
    known_events,
    model_examples,
    trains,
)
from stream_icp.feedback.labels.pool import NO_EVENT
from stream_icp.feedback.labels.spellings import loose_label_key, meant, respelled
from stream_icp.feedback.labels.stored_rows import StoredRows
from stream_icp.feedback.labels.tables import LabelState, fact, set_fact
from stream_icp.feedback.verdicts import note_labels
from stream_icp.inputs.messages.decoder import Decoded, Decoder
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.store.examples import Examples

logger = logging.getLogger(__name__)

_AT_ONCE = 20_000
_NAMED = "key IN (SELECT value FROM json_each(?))"
_OPEN = f"+state = {LabelState.WAITING:d} OR source = '{HISTORY}'"
_ANY_OPEN = f"""
SELECT 1 FROM labels WHERE state = {LabelState.WAITING:d} UNION ALL SELECT 1 FROM labels WHERE source = '{HISTORY}'
"""


class LabelJoin:
    """The search for each label's event, since a chargeback gives only an id and training needs the event's features.

    It is one pass over the pool, within a transaction. Labels that are not `due` do not train yet.
    """

    def __init__(self, database: sqlite3.Connection, stored: StoredRows, due: Due) -> None:
        self._database, self._stored, self._due = database, stored, due
        self._schema = schema = stored.schema
        self._pool = Entries(database, schema, due)
        self._trains, self._is_whole = trains(schema), trains(schema, whole=True)
        self._comparison = Comparison(schema, stored.is_known)
        self._ambiguous: set[str] = set()

    def run(self, kept: list[KeptFile], new: list[KeptFile]) -> int:
        """Examine new labels, and give older ones the `new` kept events and any new version. Count those refused."""
        database = self._database
        if fact(database, "version", "") != self._stored.manifest.digest:
            entries = self._pool.read("state = ?", LabelState.WAITING)
            self._pool.save(self._join_history(entries, entries))
            set_fact(database, "version", self._stored.manifest.digest)
        self._examine_all(kept + new)
        if new and database.execute(f"{_ANY_OPEN} LIMIT 1").fetchone():
            from stream_icp.feedback.events.columns import NAME, loosely, names_in

            for file in new:
                entries = self._pool.read(f"{_NAMED} AND ({_OPEN})", names_in(self._schema, file))
                self._pool.save(self._join_kept(entries, entries, kept + new))
                self._respell(
                    self._pool.read(
                        f"loose_{_NAMED} AND NOT contradicted", names_in(self._schema, file, loosely(NAME))
                    ),
                    kept + new,
                )
            self._examine_all(kept + new)
        self._pool.release_due()
        if self._ambiguous:
            self._refuse_ambiguous()
        return self._pool.refused

    def _refuse_ambiguous(self) -> None:
        """Like a contradicted label, one whose id fits several events counts for none of them."""
        refuse = f"UPDATE labels SET contradicted = 1 WHERE key = ? AND state = {LabelState.WAITING:d}"
        if count := self._database.executemany(refuse, zip(self._ambiguous)).rowcount:
            entity = self._schema.entities and self._schema.entities.entity
            advice = f"Send them again with the field {quoted(entity)}." if entity else "Spell it as the event does."
            logger.warning("Labels that join no event, since their id fits several: %d. %s", count, advice)

    def _examine_all(self, kept: list[KeptFile]) -> None:
        while entries := self._pool.read(f"examined < ?1 OR examined > ?1 LIMIT {_AT_ONCE}", self._pool.examined):
            self._examine(entries, kept)

    def _examine(self, entries: dict[str, LabelEntry], kept: list[KeptFile]) -> None:
        in_part = {}
        for key, entry in entries.items():
            if entry.source and not (entry.known and self._is_whole(entry.known)):  # a later fit has other features
                if entry.known and self._trains(entry.known):
                    in_part[key] = entry.known, entry.source
                entry.source = ""
        unjoined = [key for key, entry in entries.items() if not entry.source]
        whole = self._read_events(entries)
        lacking = [key for key, entry in entries.items() if not entry.source]
        self._join_history(entries, [*lacking, *whole])
        may_be_kept = [key for key in lacking if entries[key].source != EXACT]
        self._join_kept(entries, [*may_be_kept, *(key for key in whole if not entries[key].has_row)], kept)
        for key, (known, source) in in_part.items():
            if not entries[key].source:
                entries[key].known, entries[key].source = known, source
        self._pool.save(entries)
        self._respell([key for key in unjoined if not entries[key].has_row], kept)

    def _respell(self, keys: Iterable[str], kept: list[KeptFile]) -> None:
        """Put labels that spell their event's id otherwise under the event's key, to be examined again."""
        if not (loose := {key: loose_label_key(key) for key in keys if key.startswith("id:")}):
            return
        names = self._stored.spellings(set(loose.values()))
        if kept:
            from stream_icp.feedback.events.index import spellings

            names |= spellings(self._schema, kept, set(loose.values()))
        candidates = meant(loose, names)
        self._ambiguous.update(key for key, found in candidates.items() if len(found) > 1)
        if renamed := respelled(candidates):
            rename_labels(self._database, renamed, self._due.label_time)
            note_labels(self._database)

    def _read_events(self, entries: dict[str, LabelEntry]) -> list[str]:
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
                    elif not entry.source and (entry.known is None or entry.known.said is None):
                        entry.known = msgspec.structs.replace(known, values=None)
                unread = [unread[at] for at in decoded.rejections]
        return keys

    def _said(self, decoded: Decoded) -> Iterable[tuple[KnownEvent, bool]]:
        examples, whole = decoded_examples(self._schema, decoded.rows, decoded.ids), [False] * len(decoded.kept)
        if not has_entity_features(self._schema):
            examples = model_examples(self._schema, examples)
            whole = self._stored.whole(examples.rows, decoded.absent)
            whole = [each and not partial for each, partial in zip_longest(whole, decoded.partial)]
        return zip(known_events(self._schema, examples, any(whole)), whole, strict=True)

    def _join_kept(
        self, entries: dict[str, LabelEntry], keys: Iterable[str], files: list[KeptFile]
    ) -> dict[str, LabelEntry]:
        if not files or not (wanted := set(keys)):
            return {}
        from stream_icp.feedback.events.index import find  # polars is slow to import, and most stores keep no events

        seen = {}
        events, kept_at = find(self._schema, files, wanted)
        found: dict[str, list[KnownEvent]] = {}
        for (key, event), moment in zip(self._by_key([events]), kept_at.tolist(), strict=True):
            found.setdefault(key, []).append(msgspec.structs.replace(event, kept_at=moment))
        for key, candidates in found.items():
            entry = seen[key] = entries[key]
            entry.has_row = True
            if (known := self._one_of(entry, candidates)) is None:
                self._ambiguous.add(key)
                continue
            if entry.source == HISTORY:
                history_sent_again = entry.known is not None and _same_row(entry.known, known)
                entry.rejoined = not history_sent_again
            if entry.rejoined or (entry.source != HISTORY and self._agreement(entry, known) is not None):
                entry.known, entry.source = known, KEPT
        return seen

    def _join_history(self, entries: dict[str, LabelEntry], keys: Iterable[str]) -> dict[str, LabelEntry]:
        """An id alone is trusted. A label that says more may show that history only numbers its rows alike."""
        seen: dict[str, LabelEntry] = {}
        joined = set()
        for key, known in self._by_key(self._stored.find(set(keys))):
            entry = seen[key] = entries[key]
            entry.has_row = True
            if key not in joined and (agreement := self._agreement(entry, known)):
                exact = agreement is Agreement.CONFIRMS or (entry.known is not None and entry.known.time == known.time)
                entry.known, entry.source = known, entry.source or (EXACT if exact else HISTORY)
                joined.add(key)
        return seen

    def _one_of(self, entry: LabelEntry, events: list[KnownEvent]) -> KnownEvent | None:
        """Of several entities' events with one id, the one that the label's own fields confirm."""
        if len(events) > 1:
            events = [each for each in events if self._compared(entry, each) is Agreement.CONFIRMS]
        return events[0] if len(events) == 1 else None

    def _compared(self, entry: LabelEntry, row: KnownEvent) -> Agreement:
        """What a label's own fields say of a row."""
        if (label := entry.known) is None:
            return Agreement.SILENT
        return self._comparison.of(msgspec.structs.replace(label, said=label.said or label.values), row)

    def _agreement(self, entry: LabelEntry, row: KnownEvent) -> Agreement | None:
        """How well a label agrees with a row that has its key, or `None` if it is about another event."""
        agreement = self._compared(entry, row)
        if entry.source == LABEL:  # a whole event can train as it is, so it takes a row only if nothing differs
            return agreement if agreement in (Agreement.CONFIRMS, Agreement.SILENT) else None
        entry.contradicted |= agreement is Agreement.CONTRADICTS
        return None if agreement is Agreement.CONTRADICTS else agreement

    def _by_key(self, parts: Iterable[Examples]) -> Iterable[tuple[str, KnownEvent]]:
        return (pair for part in parts for pair in zip(part.names(), known_events(self._schema, part), strict=True))


def _same_row(one: KnownEvent, other: KnownEvent) -> bool:
    """Whether a row of history and a kept event are one, allowing for numbers that were rounded on the way."""
    if one.hashing != other.hashing:
        return True
    if other.keys:
        return (one.time, one.keys) == (other.time, other.keys)
    return all(_close(value, (other.values or {}).get(name)) for name, value in (one.values or {}).items())


def _close(one: float | str | None, other: float | str | None) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-9) or (math.isnan(one) and math.isnan(other))
    return one == other

"""From messages to rows. Every message is kept or rejected on its own, and nothing that it holds can raise."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.messages.envelopes import Envelopes, refusal
from stream_icp.inputs.messages.finder import Finder, Found
from stream_icp.inputs.messages.json_objects import MAX_ID_BYTES, event_json, parse_object
from stream_icp.inputs.messages.labels import LabelReader
from stream_icp.inputs.messages.logical import record_json
from stream_icp.inputs.messages.lookup import Lookup
from stream_icp.inputs.messages.row_builder import RowBuilder, Values
from stream_icp.inputs.messages.shapes import Shapes
from stream_icp.inputs.messages.wire import Wire
from stream_icp.inputs.names import name_key, quoted
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection, UnusableError
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.inputs.values import SPREADSHEET_ROUNDING
from stream_icp.inputs.words import is_rounded

__all__ = ["Decoded", "Decoder", "event_json"]

logger = logging.getLogger(__name__)

_PIECE = 256
"""The values of so many messages stay in the processor's cache, and are gone before the garbage collector looks."""
_NO_LABELS = np.zeros(0, dtype=bool)
_LONG_ID = Rejection(Cause.INVALID_VALUE, f"Its id is longer than the limit of {MAX_ID_BYTES} bytes.")


@dataclass(frozen=True, slots=True)
class Decoded:
    """Each message's index is in `kept` or in `rejections`. What describes a label or a row follows `kept`."""

    kept: list[int]
    rows: Rows
    ids: list[Any]
    rejections: dict[int, Rejection]
    labels: NDArray[np.bool_]
    """True for an outlier; empty for events."""
    absent: list[tuple[str, ...]] = field(default_factory=list)
    """For each label, the model's fields that it has no key for. A null or an empty cell is not absent."""
    blank: list[int] = field(default_factory=list)
    """The rejected labels whose label field is there but empty."""
    label_times: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    """When each label became known, in Unix seconds; NaN where it does not say. Empty for events."""


class Decoder:
    """Decodes the messages of one schema. Its results do not depend on what it has seen; use it from one thread.

    With a schema registry, each method may raise `RegistryUnavailableError`.
    """

    def __init__(self, schema: Schema, options: ReadOptions = AUTOMATIC, *, fast: bool = True) -> None:
        self.schema = schema
        self._wire = Wire(options)
        self._builder = builder = RowBuilder(schema, options)
        self._names = names = [reader.field.name for reader in builder.readers]
        self._id, self._label = len(names), len(names) + 1
        label_time = [schema.label_time.name] if schema.label_time else []
        self._lookup = Lookup([*names, schema.id_field, schema.label, *label_time], schema.dropped)
        stated = (roles.time, roles.entity, *roles.watch) if (roles := schema.entities) else ()
        shared = [
            *range(self._id, len(self._lookup.names)),
            *(slot for slot, name in enumerate(names) if name in stated),
        ]
        envelopes = Envelopes(options.event_path)
        self._finder = Finder(self._lookup, envelopes, shared)
        anything = float | int | str | bool | None
        types = [float | str | None] * builder.floats + [anything] * (len(names) - builder.floats)
        types += [int | str | None, anything, *[anything] * len(label_time)]
        self._shapes = Shapes(self._lookup, types, envelopes)
        self._fast = fast
        self._labels = LabelReader(schema, options, self._take_defaults(options))

    def decode(self, values: Sequence[bytes | None]) -> Decoded:
        """Decode events."""
        if len(values) <= _PIECE:
            return self._decode(values)
        rows, ids = [], []
        kept: list[int] = []
        rejections: dict[int, Rejection] = {}
        for start in range(0, len(values), _PIECE):
            piece = self._decode(values[start : start + _PIECE])
            kept += (
                [start + index for index in piece.kept] if piece.rejections else range(start, start + len(piece.kept))
            )
            rows.append(piece.rows)
            ids += piece.ids
            rejections |= {start + index: why for index, why in piece.rejections.items()}
        return Decoded(kept, Rows.concat(rows), ids, rejections, _NO_LABELS)

    def decode_labels(self, values: Sequence[bytes | None]) -> Decoded:
        """Decode labels: events, or just their ids, with the label field."""
        texts, rejections = self._wire.all_json(values, self._label_json)
        records: dict[int, Values] = {}
        truths, times, absent, blank = {}, {}, {}, []
        for index in sorted(set(range(len(texts))) - rejections.keys()):
            try:
                found = self._general(texts[index], labelled=True)
                present = self._lookup.present(found.event).union(self._builder.defaults)
                truths[index] = self._labels.is_outlier(found.values[self._label])
                times[index] = self._labels.time(found.values[-1])
            except UnusableError as error:
                rejections[index] = error.rejection
                blank += [index] * (error.rejection == self._labels.no_label and self._label in present)
                continue
            if isinstance(name := found.values[self._id], str) and is_rounded(name):
                rejections[index] = Rejection(Cause.INVALID_VALUE, f"Its id {SPREADSHEET_ROUNDING}.")
            else:
                records[index] = found.values
                absent[index] = tuple(name for slot, name in enumerate(self._names) if slot not in present)
        decoded = self._finish(texts, list(records), list(records.values()), rejections, truths)
        label_times = np.array([times[index] for index in decoded.kept], dtype=np.float64)
        return replace(decoded, absent=[absent[index] for index in decoded.kept], blank=blank, label_times=label_times)

    def event_json(self, value: bytes, *, labelled: bool = False) -> bytes:
        """The event of a kept message as one line of JSON, which gives the same row without a registry."""
        text = event_json(self._label_json(value) if labelled else self._wire.json(value))
        if self._shapes.accepts(text):
            return text
        found = self._finder.find(parse_object(text, verbatim=True))
        return text if found.is_bare else record_json(found.event)

    def other_keys(self, values: Sequence[bytes | None]) -> list[str]:
        """The dotted keys in some kept messages that the model does not read."""
        keys = (self._lookup.keys(parse_object(self.event_json(value))) for value in values if value)
        return list({key: None for each in keys for key, slot in each.items() if slot is None})

    def _label_json(self, value: bytes) -> bytes:
        """A Protobuf label that sets its id and little else must not pass for an event full of zeros."""
        text = self._wire.json(value)
        if text is value or (stated := self._wire.json(value, defaults=False)) == text:
            return text
        found = self._finder.find(parse_object(stated))
        if found.values[self._id] is None or 3 * found.values[: self._id].count(None) < 2 * self._id:
            return text
        whole = self._general(text, labelled=True)
        return record_json(found.event | {self.schema.label: whole.values[self._label]})

    def _take_defaults(self, options: ReadOptions) -> str | None:
        """Hand the fields' defaults to the builder, and return the label's."""
        label, unused = None, set(map(name_key, self.schema.dropped))
        for name, text in options.defaults:
            slot = self._lookup.role(name).slot
            if slot == self._label:
                label = text
            elif slot is not None and slot < self._id:
                self._builder.set_default(slot, text)
            elif self._names and name_key(name) not in unused:
                logger.warning("--default names %s, which is not a field of the model.", quoted(name))
        return label

    def _decode(self, values: Sequence[bytes | None]) -> Decoded:
        texts, rejections = self._wire.all_json(values, self._wire.json)
        records: list[Values] = []
        for index in self._shapes.read(texts, records):
            try:
                if index in rejections:
                    raise UnusableError(*rejections[index])
                records.append(self._general(texts[index], labelled=False).values)
            except UnusableError as error:
                rejections[index] = error.rejection
        kept = (
            [index for index in range(len(texts)) if index not in rejections] if rejections else list(range(len(texts)))
        )
        return self._finish(texts, kept, records, rejections, None)

    def _general(self, text: bytes | None, *, labelled: bool) -> Found:
        found = self._finder.find(parse_object(text))
        if error := refusal(found.opened, labelled=labelled):
            raise error
        values = found.values
        if not self._builder.is_safe(values) and (fault := self._builder.fault(values)):
            raise UnusableError(*fault)
        if values[self._id] is not None and type(values[self._id]) not in (str, int):
            values[self._id] = self._finder.find(parse_object(text, verbatim=True)).values[self._id]
        if self._fast and not labelled and found.is_bare and values[: self._id].count(None) < self._id:
            self._shapes.learn(found.event)
        return found

    def _finish(
        self,
        texts: Sequence[bytes | None],
        kept: list[int],
        records: list[Values],
        rejections: dict[int, Rejection],
        truths: dict[int, bool] | None,
    ) -> Decoded:
        rows, faulty = self._builder.rows(records)
        ids = list(map(itemgetter(self._id), records))
        unusable = dict.fromkeys(_long_ids(ids), _LONG_ID)
        if faulty:
            unusable |= {at: fault for at in faulty if (fault := self._builder.fault(records[at]))}
        for at in _empty_rows(rows):
            if at not in unusable and (truths is None or ids[at] is None):
                unusable[at] = self._finder.why_empty(parse_object(texts[kept[at]]), self._id)
        self._builder.fill(rows)
        if unusable:
            rejections |= {kept[at]: why for at, why in unusable.items()}
            good = [at for at in range(len(kept)) if at not in unusable]
            kept, rows, ids = [kept[at] for at in good], rows.take(good), [ids[at] for at in good]
        labels = _NO_LABELS if truths is None else np.array([truths[index] for index in kept], dtype=bool)
        return Decoded(kept, rows, ids, rejections and dict(sorted(rejections.items())), labels)


def _long_ids(ids: list[Any]) -> list[int]:
    kinds = set(map(type, ids))
    if kinds == {str} and max(map(len, ids)) <= MAX_ID_BYTES // 6:
        return []
    if kinds <= {type(None)} or (kinds == {int} and max(map(int.bit_length, ids)) < 256):
        return []
    return [at for at, each in enumerate(ids) if len(msgspec.json.encode(each)) > MAX_ID_BYTES]


def _empty_rows(rows: Rows) -> list[int]:
    if not len(rows) or (rows.numbers.size and not math.isnan(sum(rows.numbers[:, 0].tolist()))):
        return []
    empty = np.isnan(rows.numbers).all(axis=1)
    positions: list[int] = np.flatnonzero(empty & np.equal(rows.categories, np.array(None)).all(axis=1)).tolist()
    return positions

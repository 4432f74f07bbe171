"""From messages to rows. Every message is kept or rejected on its own, and nothing that it holds can raise."""

import logging
import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from stream_icp.inputs.messages.decoded import Decoded
from stream_icp.inputs.messages.envelopes import Envelopes
from stream_icp.inputs.messages.finder import Finder
from stream_icp.inputs.messages.json_objects import LONG_ID, MAX_ID_BYTES, event_json, is_long_id, parse_object
from stream_icp.inputs.messages.label_decoder import LabelDecoder
from stream_icp.inputs.messages.logical import record_json
from stream_icp.inputs.messages.lookup import Lookup
from stream_icp.inputs.messages.row_builder import RowBuilder, Values
from stream_icp.inputs.messages.shapes import Shapes
from stream_icp.inputs.messages.skipping import SkipRules
from stream_icp.inputs.messages.wire import Wire, as_json
from stream_icp.inputs.names import name_key, quoted
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.rejection import Rejection, UnusableError
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

__all__ = ["Decoded", "Decoder", "event_json"]

logger = logging.getLogger(__name__)

_PIECE = 256
"""The values of so many messages stay in the processor's cache, and are gone before the garbage collector looks."""


class Decoder:
    """Decodes the messages of one schema. Its results do not depend on what it has seen; use it from one thread.

    With a schema registry, each method may raise `RegistryUnavailableError`.
    """

    def __init__(self, schema: Schema, options: ReadOptions = AUTOMATIC, *, fast: bool = True) -> None:
        self.schema = schema
        self._wire = Wire(options, options.topic)
        self._builder = builder = RowBuilder(schema, options)
        self._skips = SkipRules(schema, options, builder.names)
        self._names = names = self._skips.names
        self._id, self._label = len(names), len(names) + 1
        label_time = [schema.label_time.name] if schema.label_time else []
        self._lookup = Lookup([*names, schema.id_field, schema.label, *label_time], schema.dropped)
        stated = (roles.time, roles.entity, *roles.watch) if (roles := schema.entities) else ()
        shared = [
            *range(len(builder.readers), len(self._lookup.names)),
            *(slot for slot, name in enumerate(names) if name in stated),
        ]
        envelopes = Envelopes(options.event_path)
        self._finder = Finder(self._lookup, envelopes, self._id, shared)
        self._shapes = Shapes(self._finder, builder.floats, options)
        self._fast = fast
        self._labels = LabelDecoder(schema, options, self._finder, builder, self._take_defaults(options))

    def decode(self, values: Sequence[bytes | None]) -> Decoded:
        """Decode events."""
        if len(values) <= _PIECE:
            return self._decode(values)
        rows, ids = [], []
        kept: list[int] = []
        rejections: dict[int, Rejection] = {}
        skipped_ids: dict[int, Any] = {}
        for start in range(0, len(values), _PIECE):
            piece = self._decode(values[start : start + _PIECE])
            kept += (
                [start + index for index in piece.kept] if piece.rejections else range(start, start + len(piece.kept))
            )
            rows.append(piece.rows)
            ids += piece.ids
            rejections |= {start + index: why for index, why in piece.rejections.items()}
            skipped_ids |= {start + index: each for index, each in piece.skipped_ids.items()}
        return Decoded(kept, Rows.concat(rows), ids, rejections, skipped_ids=skipped_ids)

    def decode_labels(self, values: Sequence[bytes | None]) -> Decoded:
        """Decode labels: events, or just their ids, with the label field; or under --label-id, disputes."""
        return self._labels.decode(values)

    def event_json(self, value: bytes, *, labelled: bool = False) -> bytes:
        """The event of a kept message as one line of JSON, which gives the same row without a registry."""
        text = event_json(self._labels.json(value) if labelled else self._wire.json(value))
        if (layers := self._shapes.layers(text)) == 1:
            return text
        message = parse_object(text, verbatim=True)
        if layers:
            return record_json(self._finder.innermost(message))
        found = self._finder.find(message)
        return text if found.is_bare else record_json(found.event)

    def other_keys(self, values: Sequence[bytes | None]) -> list[str]:
        """The dotted keys in some kept messages that the model does not read."""
        keys = (self._lookup.keys(parse_object(self.event_json(value))) for value in values if value)
        return list({key: None for each in keys for key, slot in each.items() if slot is None})

    def _take_defaults(self, options: ReadOptions) -> str | None:
        """Hand the fields' defaults to the builder, and return the label's."""
        label, unused = None, set(map(name_key, self.schema.dropped))
        for name, text in options.defaults:
            slot = self._lookup.role(name).slot
            if slot == self._label:
                label = text
            elif slot is not None and slot < len(self._builder.readers):
                self._builder.set_default(slot, text)
            elif slot is None and self._names and name_key(name) not in unused:
                logger.warning("--default names %s, which is not a field of the model.", quoted(name))
        return label

    def _decode(self, values: Sequence[bytes | None]) -> Decoded:
        contents, rejections = self._wire.read_all(values, self._wire.content)
        records: list[Values] = []
        for index in self._shapes.read(contents, records):
            try:
                if index in rejections:
                    raise UnusableError(*rejections[index])
                records.append(self._general(as_json(contents[index])))
            except UnusableError as error:
                rejections[index] = error.rejection
        everything = range(len(contents))
        kept = [index for index in everything if index not in rejections] if rejections else list(everything)
        rows, faulty = self._builder.rows(records)
        ids = list(map(itemgetter(self._id), records))
        unusable = dict.fromkeys(_long_ids(ids), LONG_ID)
        if faulty:
            unusable |= {at: fault for at in faulty if (fault := self._builder.fault(records[at]))}
        unusable |= (skipped := self._skips.among(records))
        skipped_ids = {kept[at]: ids[at] for at in skipped}
        for at in _empty_rows(rows):
            if at not in unusable:
                unusable[at] = self._finder.why_empty(parse_object(as_json(contents[kept[at]])), self._id)
        self._builder.fill(rows)
        if unusable:
            rejections |= {kept[at]: why for at, why in unusable.items()}
            good = [at for at in range(len(kept)) if at not in unusable]
            kept, rows, ids = [kept[at] for at in good], rows.take(good), [ids[at] for at in good]
        return Decoded(kept, rows, ids, rejections and dict(sorted(rejections.items())), skipped_ids=skipped_ids)

    def _general(self, text: bytes | None) -> Values:
        found = self._finder.event(text, labelled=False)
        values = found.values
        if not self._builder.is_safe(values) and (fault := self._builder.fault(values)):
            raise UnusableError(*self._skips.among([values]).get(0, fault))
        if self._fast and values[: self._id].count(None) < self._id:
            self._shapes.learn(found.opened)
        return values


def _long_ids(ids: list[Any]) -> list[int]:
    kinds = set(map(type, ids))
    if kinds == {str} and max(map(len, ids)) <= MAX_ID_BYTES // 6:
        return []
    if kinds <= {type(None)} or (kinds == {int} and max(map(int.bit_length, ids)) < 256):
        return []
    return [at for at, each in enumerate(ids) if is_long_id(each)]


def _empty_rows(rows: Rows) -> list[int]:
    if not len(rows) or (rows.numbers.size and not math.isnan(sum(rows.numbers[:, 0].tolist()))):
        return []
    empty = np.isnan(rows.numbers).all(axis=1)
    positions: list[int] = np.flatnonzero(empty & np.equal(rows.categories, np.array(None)).all(axis=1)).tolist()
    return positions

"""From messages to rows. Every message is kept or rejected on its own, and nothing that it holds can raise."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import getitem
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.conventions import DayOrder, DecimalMark, UnreadableError
from stream_icp.inputs.messages.json_objects import MAX_BYTES, MAX_ID_BYTES, event_json, may_be_deep, parse_object
from stream_icp.inputs.messages.lookup import Lookup
from stream_icp.inputs.messages.shapes import Shape, Shapes
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection, UnusableError
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.inputs.values import ValueReader
from stream_icp.inputs.words import MAX_CATEGORY, TRUTHS, label_truth, missing_words, word

__all__ = ["Decoded", "Decoder", "event_json"]

_REMEMBERED = 20_000
_MAX_PATIENCE = 1024
_NO_KNOWN_FIELDS = Rejection(Cause.NO_KNOWN_FIELDS, "It has a value for none of the model's fields.")


@dataclass(frozen=True, slots=True)
class Decoded:
    """Each message's index is in `kept` or in `rejections`. `rows`, `ids` and `labels` follow `kept`."""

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


class Decoder:
    """Decodes the messages of one schema. Its results do not depend on what it has seen; use it from one thread."""

    def __init__(self, schema: Schema, options: ReadOptions = AUTOMATIC, *, fast: bool = True) -> None:
        self.schema = schema
        missing = (*schema.missing, *options.missing)
        fields = [*schema.numeric, *schema.categorical]
        # History's date order binds: to read 1/31 month first and 1/2 day first would hide that a producer changed.
        self._readers = [
            ValueReader(field, missing, DecimalMark(options.decimal), DayOrder(options.date_order or field.date_order))
            for field in fields
        ]
        self._numeric = len(schema.numeric)
        self._words: list[dict[Any, str | None]] = [{} for _ in schema.categorical]
        self._missing_labels = missing_words(missing, category=True)
        self._stated_outlier = None if options.outlier_value is None else word(options.outlier_value)

        anything = float | int | str | bool | None
        types: list[Any] = [float | str | None if field.kind == "number" else anything for field in fields]
        self._irregular = [
            at for at, field in enumerate(schema.numeric) if field.kind != "number" or self._readers[at].sentinels
        ]
        self._id, self._label = len(fields), len(fields) + 1
        self._lookup = Lookup([*(field.name for field in fields), schema.id_field, schema.label])
        self._shapes = Shapes(self._lookup, [*types, int | str | None, anything])
        self._shape: Shape | None = None
        self._fast = fast
        self._misses, self._patience = 0, 1
        self._pack = struct.Struct(f"{self._numeric}d").pack

    def decode(self, values: Sequence[bytes | None]) -> Decoded:
        """Decode events."""
        return self._decode(values, labelled=False)

    def decode_labels(self, values: Sequence[bytes | None]) -> Decoded:
        """Decode labels: events, or just their ids, with the label field."""
        decoded = self._decode(values, labelled=True)
        names = [reader.field.name for reader in self._readers]
        slots = [set(self._lookup.keys(parse_object(values[index])).values()) for index in decoded.kept]
        blank = [
            index
            for index, why in decoded.rejections.items()
            if why.detail.startswith("It has no label")
            and self._label in self._lookup.keys(parse_object(values[index])).values()
        ]
        absent = [tuple(name for at, name in enumerate(names) if at not in has) for has in slots]
        return replace(decoded, absent=absent, blank=blank)

    def event_json(self, value: bytes) -> bytes:
        """A message that was kept, as one line of JSON that decodes to the same row without a registry."""
        return event_json(value)

    def other_keys(self, values: Sequence[bytes | None]) -> list[str]:
        """The dotted keys of some kept messages that the model does not read."""
        keys = (self._lookup.keys(parse_object(value)) for value in values)
        return list({key: None for each in keys for key, slot in each.items() if slot is None})

    def _decode(self, values: Sequence[bytes | None], *, labelled: bool) -> Decoded:
        kept, packed, ids, labels = [], [], [], []
        categories: list[str | None] = []
        rejections: dict[int, Rejection] = {}
        numeric, pack, id_slot, irregular = self._numeric, self._pack, self._id, self._irregular
        for index, value in enumerate(values):
            try:
                found: Sequence[Any] | None = None
                shape = self._shape
                if shape and value and len(value) <= MAX_BYTES and not (shape.open_ended and may_be_deep(value)):
                    try:
                        found = shape.values(shape.decode(value))
                        regular = self._regular(found) if irregular else found[:numeric]
                        numbers = pack(*regular)
                    except struct.error:
                        numbers = pack(
                            *[x if type(x) is float else self._number(at, x) for at, x in enumerate(regular)]
                        )
                    except (ValueError, RecursionError):
                        found = None
                if found is None:
                    found = self._general(value)
                    numbers = pack(*self._numbers(found))
                words = self._categories(found) if id_slot > numeric else ()
                if (identifier := found[id_slot]) is not None:
                    identifier = self._identifier(identifier, value)
                if labelled:
                    labels.append(self._truth(found[self._label]))
            except UnusableError as error:
                rejections[index] = error.rejection
                continue
            kept.append(index)
            packed.append(numbers)
            categories += words
            ids.append(identifier)
        rows = Rows(
            np.frombuffer(b"".join(packed)).reshape(len(kept), numeric) + 0.0,  # -0.0 becomes 0.0
            np.fromiter(categories, object, len(categories)).reshape(len(kept), id_slot - numeric),
        )
        return _without_empty_rows(Decoded(kept, rows, ids, rejections, np.array(labels, dtype=bool)), labelled)

    def _general(self, value: bytes | None) -> list[Any]:
        event = parse_object(value)
        found = self._lookup.values(event)
        if self._fast and any(item is not None for item in found[: self._id]):
            self._misses += 1
            self._shapes.learn(event)
            # Building a shape is dear, so a stream whose keys never settle gets a new one less and less often.
            if self._misses >= self._patience and (shape := self._shapes.build()):
                self._shape, self._misses, self._patience = shape, 0, min(2 * self._patience, _MAX_PATIENCE)
        return found

    def _regular(self, found: Sequence[Any]) -> list[Any]:
        """The numeric values with booleans and timestamps read; the rest are packed as they are, if they can be."""
        numbers = list(found[: self._numeric])
        try:
            for at in self._irregular:
                numbers[at] = self._readers[at].number(numbers[at])
        except UnreadableError:
            return self._numbers(found)
        return numbers

    def _numbers(self, found: Sequence[Any]) -> list[float]:
        return [
            item
            if type(item) is float and math.isfinite(item) and at not in self._irregular
            else self._number(at, item)
            for at, item in enumerate(found[: self._numeric])
        ]

    def _number(self, at: int, item: object) -> float:
        try:
            return self._readers[at].number(item)
        except UnreadableError as error:
            raise self._invalid(at, error) from None

    def _categories(self, found: Sequence[Any]) -> list[str | None]:
        items = found[self._numeric : self._id]
        try:
            return list(map(getitem, self._words, items))
        except (KeyError, TypeError):
            return [self._category(at, item) for at, item in enumerate(items)]

    def _category(self, at: int, item: Any) -> str | None:
        known = self._words[at]
        # As keys, 1 equals true and 10**22 equals 1e22, which are not spelled alike.
        memorable = len(item) <= MAX_CATEGORY if type(item) is str else type(item) is int and 1 < item < 2**53
        if memorable and item in known:
            return known[item]
        try:
            spelled = self._readers[self._numeric + at].category(item)
        except UnreadableError as error:
            raise self._invalid(self._numeric + at, error) from None
        if memorable or item is None:
            if len(known) >= _REMEMBERED:
                known.clear()
            known[item] = spelled
        return spelled

    def _identifier(self, identifier: Any, value: bytes | None) -> Any:
        kind = type(identifier)
        if (kind is str and len(identifier) <= MAX_ID_BYTES // 6) or (kind is int and identifier.bit_length() < 256):
            return identifier
        if kind is not str and kind is not int:
            identifier = self._lookup.values(parse_object(value, verbatim=True))[self._id]
        if len(msgspec.json.encode(identifier)) > MAX_ID_BYTES:
            raise UnusableError(Cause.INVALID_VALUE, f"Its id is longer than the limit of {MAX_ID_BYTES} bytes.")
        return identifier

    def _truth(self, label: Any) -> bool:
        name = quoted(self.schema.label or "")
        spelled = word(label) if isinstance(label, str | int | float) else ""
        if spelled in self._missing_labels:
            raise UnusableError(Cause.INVALID_LABEL, f"It has no label in the field {name}.")
        stated = self._stated_outlier
        if stated is None or stated == self.schema.outlier_value:
            truth = label_truth(spelled, self.schema.outlier_value, self.schema.inlier_value)
        else:
            truth = label_truth(spelled, stated, None)
            if truth is None and (stated not in TRUTHS or spelled.lstrip("-").isdigit()):
                truth = False  # nobody has said how this pair spells an inlier
        if truth is None:
            detail = f"The field {name} is not a label that this model knows; --outlier-value names another."
            raise UnusableError(Cause.INVALID_LABEL, detail)
        return truth

    def _invalid(self, at: int, error: UnreadableError) -> UnusableError:
        return UnusableError(Cause.INVALID_VALUE, f"The field {quoted(self._readers[at].field.name)} {error}.")


def _without_empty_rows(decoded: Decoded, labelled: bool) -> Decoded:
    rows = decoded.rows
    empty = np.isnan(rows.numbers).all(axis=1)
    if empty.any():
        empty &= np.equal(rows.categories, np.array(None)).all(axis=1)
    if labelled:
        empty &= np.array([each is None for each in decoded.ids], dtype=bool)
    if not empty.any():
        return decoded
    rejections = decoded.rejections | {decoded.kept[at]: _NO_KNOWN_FIELDS for at in np.flatnonzero(empty)}
    full = np.flatnonzero(~empty)
    return Decoded(
        [decoded.kept[at] for at in full],
        rows.take(full),
        [decoded.ids[at] for at in full],
        dict(sorted(rejections.items())),
        decoded.labels[full] if len(decoded.labels) else decoded.labels,
    )

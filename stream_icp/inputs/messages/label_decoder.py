"""From label messages to verdicts, with what each says of its event."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_icp.inputs.messages.decoded import Decoded
from stream_icp.inputs.messages.disputes import Dispute, DisputeFinder, NoDisputeError, Surroundings, surroundings
from stream_icp.inputs.messages.finder import Finder, Found
from stream_icp.inputs.messages.json_objects import LONG_ID, is_long_id, parse_object
from stream_icp.inputs.messages.labels import CASE, LabelReader, default_advice, may_name_cases
from stream_icp.inputs.messages.logical import record_json
from stream_icp.inputs.messages.meanings import Meanings
from stream_icp.inputs.messages.row_builder import RowBuilder
from stream_icp.inputs.messages.wire import Wire
from stream_icp.inputs.names import loose_key, quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection, UnusableError
from stream_icp.inputs.schema import Schema
from stream_icp.inputs.values import SPREADSHEET_ROUNDING
from stream_icp.inputs.words import is_rounded

_CURRENCY = re.compile(r"^[A-Z]{3} ?(?=-?[0-9])|(?<=[0-9]) ?[A-Z]{3}$")
_NO_IDS = "The model was fitted without --id, so --label-id cannot name an event."


class _Label(NamedTuple):
    message: int
    values: list[Any]
    outlier: bool
    time: float
    absent: tuple[str, ...]
    partial: bool
    of_case: bool = False


class _BlankError(UnusableError):
    """The label field is there, but nobody has filled it in."""


class LabelDecoder:
    """The decoder's half for labels, which ask less than events do: a label that names its event needs nothing else."""

    def __init__(
        self, schema: Schema, options: ReadOptions, finder: Finder, builder: RowBuilder, default: str | None
    ) -> None:
        self._schema, self._finder, self._builder = schema, finder, builder
        self._wire = Wire(options, options.topic and f"{options.topic}.labels")
        self._reader, self._meanings = LabelReader(schema, options, default), Meanings(options)
        self._fields = [reader.field.name for reader in builder.readers]
        self._id, self._label = finder.id_slot, finder.id_slot + 1
        self._label_id = options.label_id
        self._names_cases = may_name_cases(schema)
        self._disputes = DisputeFinder(schema, options) if options.label_id else None

    def decode(self, values: Sequence[bytes | None]) -> Decoded:
        """The usable labels of a batch."""
        texts, rejections = self._wire.read_all(values, self._wire.json if self._disputes else self.json)
        labels: list[_Label] = []
        blank = []
        for index in sorted(set(range(len(texts))) - rejections.keys()):
            try:
                if self._disputes is None:
                    found = self._finder.event(texts[index], labelled=True)
                    labels.append(self._from_event(index, texts[index], found, surroundings(found.opened.layers)))
                else:
                    labels += self._from_feed(index, texts[index], self._disputes, rejections)
            except UnusableError as error:
                rejections[index] = error.rejection
                blank += [index] * isinstance(error, _BlankError)
        rows, _ = self._builder.rows([label.values for label in labels])
        if self._disputes is None:
            self._builder.fill(rows)
        return Decoded(
            [label.message for label in labels],
            rows,
            [label.values[self._id] for label in labels],
            dict(sorted(rejections.items())),
            labels=np.array([label.outlier for label in labels], dtype=bool),
            absent=[label.absent for label in labels],
            blank=blank,
            label_times=np.array([label.time for label in labels], dtype=np.float64),
            partial=[label.partial for label in labels],
            of_cases=[place for place, label in enumerate(labels) if label.of_case],
        )

    def json(self, value: bytes) -> bytes:
        """A label's JSON. One in Protobuf that sets its id and little else must not pass for an event full of zeros."""
        text = self._wire.json(value)
        if text is value or (stated := self._wire.json(value, defaults=False)) == text:
            return text
        found = self._finder.find(parse_object(stated))
        if found.values[self._id] is None or 3 * found.values[: self._id].count(None) < 2 * self._id:
            return text
        whole = self._finder.event(text, labelled=True)
        return record_json(found.event | {self._schema.label: whole.values[self._label]})

    def _from_event(self, index: int, text: bytes | None, found: Found, around: Surroundings) -> _Label:
        values, faults = found.values, self._builder.faults(found.values)
        named = values[self._id] not in (None, "")
        if not named and self._names_cases:
            case = next((value for name, value in found.event.items() if loose_key(name) == CASE), None)
            if case not in (None, ""):
                return self._from_case(index, case, found)
        if faults and not named:
            raise UnusableError(*next(iter(faults.values())))
        partial = bool(faults)
        if faults:
            values = [_without_currency(value) if slot in faults else value for slot, value in enumerate(values)]
            faults = self._builder.faults(values)
        present = self._finder.lookup.present(found.event).union(self._builder.defaults) - faults.keys()
        outlier = self._verdict(values[self._label], self._label in present, around)
        if not named and self._builder.is_empty(values):
            raise UnusableError(*self._why_nameless(text))
        _check_id(values[self._id])
        values = [None if slot in faults else value for slot, value in enumerate(values)]
        absent = tuple(name for slot, name in enumerate(self._fields) if slot not in present)
        return _Label(index, values, outlier, self._reader.time(values[-1]), absent, partial)

    def _from_case(self, index: int, case: object, found: Found) -> _Label:
        """Any field but the entity is about one payment at most, so it is passed over."""
        if type(case) not in (str, int):
            raise UnusableError(Cause.INVALID_LABEL, f"Its field {quoted(CASE)} is not the id of a case's first flag.")
        _check_id(case)
        values, present = found.values, self._finder.lookup.present(found.event)
        outlier = self._verdict(values[self._label], self._label in present, ())
        named: list[Any] = [None] * self._id + [case]
        if (entities := self._schema.entities) and entities.entity and entities.shared_ids:
            slot = self._fields.index(entities.entity)
            named[slot] = None if slot in self._builder.faults(values) else values[slot]
        return _Label(index, named, outlier, self._reader.time(values[-1]), tuple(self._fields), True, of_case=True)

    def _from_feed(
        self, index: int, text: bytes | None, finder: DisputeFinder, rejections: dict[int, Rejection]
    ) -> list[_Label]:
        """One unusable dispute makes its message a dead letter, and does not cost the others."""
        try:
            disputes = finder.find(text)
        except NoDisputeError as error:
            if plain := self._from_analyst(index, text):
                return [plain]
            self._meanings.verdict(error.around, None)  # a feed has messages about other things too
            raise
        labels, skipped = [], None
        for dispute in disputes:
            try:
                labels.append(self._from_dispute(index, dispute))
            except UnusableError as error:
                if len(disputes) == 1:
                    raise
                if error.rejection.cause is Cause.SKIPPED:
                    skipped = error.rejection
                else:
                    rejections.setdefault(index, error.rejection)
        if skipped and not labels:
            rejections.setdefault(index, skipped)
        return labels

    def _from_analyst(self, index: int, text: bytes | None) -> _Label | None:
        """A plain label among disputes names its event or its case as usual, and has a verdict of its own."""
        try:
            found = self._finder.event(text, labelled=True)
        except UnusableError:  # such as a list of notifications
            return None
        names_nothing = found.values[self._id] in (None, "") and CASE not in map(loose_key, found.event)
        if names_nothing or found.values[self._label] in (None, ""):
            return None
        return self._from_event(index, text, found, ())._replace(partial=True)

    def _from_dispute(self, index: int, dispute: Dispute) -> _Label:
        if self._schema.id_field is None:
            raise UnusableError(Cause.INVALID_LABEL, _NO_IDS)
        if dispute.id in (None, "") or type(dispute.id) not in (str, int, float):
            self._meanings.verdict(dispute.around, None)
            field = quoted(self._label_id or "")
            raise UnusableError(Cause.INVALID_LABEL, f"It has no single id in the field {field} of --label-id.")
        _check_id(dispute.id)
        outlier = self._verdict(dispute.label, dispute.has_label_field, dispute.around)
        values = [None] * self._id + [dispute.id]
        time = self._reader.time(dispute.time)
        return _Label(index, values, outlier, time, tuple(self._fields), True, of_case=self._label_id == CASE)

    def _verdict(self, label: object, has_field: bool, around: Surroundings) -> bool:
        try:
            own = self._reader.as_written(label)
        except UnusableError:
            own = True  # the error is raised below, unless a condition settles the matter
        if (outlier := self._meanings.verdict(around, own)) is not None:
            return outlier
        if (outlier := self._reader.is_outlier(label)) is not None:
            if outlier and own is None:
                self._meanings.note_assumed_fraud(around)
            return outlier
        detail = f"It has no label in the field {quoted(self._schema.label or '')}"
        if has_field:
            raise _BlankError(Cause.INVALID_LABEL, f"{detail}.")
        raise UnusableError(Cause.INVALID_LABEL, f"{detail}; {default_advice(self._schema)}.")

    def _why_nameless(self, text: bytes | None) -> Rejection:
        cause, detail = self._finder.why_empty(parse_object(text), self._id)
        if name := self._schema.id_field:
            detail += f" It has no id in the field {quoted(name)} either; --label-id names another field."
        return Rejection(cause, detail)


def _without_currency(value: object) -> object:
    """An amount such as 64.94 EUR cannot train, but may still show that the label is about another event."""
    return _CURRENCY.sub("", value) if isinstance(value, str) else value


def _check_id(event_id: object) -> None:
    if isinstance(event_id, str) and is_rounded(event_id):
        raise UnusableError(Cause.INVALID_VALUE, f"Its id {SPREADSHEET_ROUNDING}.")
    if is_long_id(event_id):
        raise UnusableError(*LONG_ID)

"""The columns that a file of events, or one of labels, is read for."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

from stream_icp.errors import InputError
from stream_icp.inputs.messages.envelopes import split_path
from stream_icp.inputs.messages.labels import CASE, default_advice, may_name_cases
from stream_icp.inputs.names import loose_key, match_names, nearest_names, quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Field, Schema

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class WantedColumns:
    """The columns to look for. They show which sheet and which row is the header, and what a table lacks."""

    schema: Schema
    fields: tuple[Field, ...]
    """The columns that are read as values: the model's, and for labels their time."""
    id_field: str | None
    labelled: bool
    disputes: bool
    """Whether --label-id names the id, so that the model's fields are not read."""
    supplied: frozenset[str]
    """The loose keys of what needs no column, since an option or a folder's name gives it."""

    @classmethod
    def of(cls, schema: Schema, options: ReadOptions, *, labelled: bool) -> Self:
        """For the events of a model, or for its labels."""
        disputes = labelled and bool(options.label_id)
        fields = () if disputes else schema.fields
        fields += (schema.label_time,) if labelled and schema.label_time else ()
        id_field = ".".join(split_path(options.label_id or "")) if disputes else schema.id_field
        supplied = frozenset(loose_key(name) for name, _ in options.defaults if labelled)
        if labelled and schema.label and (options.fraud_when or options.clear_when):
            supplied |= {loose_key(schema.label)}
        return cls(schema, fields, id_field, labelled, disputes, supplied)

    def given(self, columns: Collection[str]) -> Self:
        """For one part of an export, whose folders give some columns."""
        keys = frozenset(map(loose_key, columns))
        fields = tuple(field for field in self.fields if loose_key(field.name) not in keys)
        return replace(self, fields=fields, supplied=self.supplied | keys)

    @property
    def enough(self) -> list[str]:
        """The columns that make a table of labels by themselves."""
        if not self.labelled or self.id_field is None:
            return []
        return [self.id_field, *self._needed_label]

    @property
    def names(self) -> list[str]:
        """The columns that a header is known by."""
        return [*self.enough, *(field.name for field in self.fields)]

    @property
    def telling(self) -> list[str]:
        """The columns that a sheet is known by. The events may be on another sheet than their labels."""
        return self.enough or (self._needed_label if self.labelled else []) or self.names

    def places(self, names: list[str], source: str) -> list[int | None]:
        """Where a header has each of `fields`, then the id and the label."""
        wanted = [*(field.name for field in self.fields), self.id_field, self.schema.label]
        return match_names(names, wanted, () if self.disputes else self.schema.dropped, source)

    def case_place(self, names: list[str]) -> int | None:
        """Where a header of labels has the column that names cases."""
        keys = list(map(loose_key, names))
        return keys.index(CASE) if self.labelled and CASE in keys and may_name_cases(self.schema) else None

    def check(self, names: list[str], source: str) -> None:
        """Raise if a table with this header is of no use, and warn of the fields that it lacks."""
        *places, id_place, label_place = self.places(names, source)
        if self.labelled and self._needed_label and label_place is None:
            label = self._needed_label[0]
            advice = default_advice(self.schema).replace("if every one", "If every row")
            raise InputError(
                f"{source} has no column {quoted(label)} for the label. {advice}. {nearest_names(names, label)}"
            )
        if self.disputes or (self.labelled and id_place is not None) or self.case_place(names) is not None:
            return  # they name their events; if not, the decoder says why
        found = {field.name: at for field, at in zip(self.fields, places, strict=True) if field in self.schema.fields}
        absent = [name for name, at in found.items() if at is None]
        if absent and len(absent) == len(found):
            problem = f"{source} has none of the model's fields, such as {quoted(absent[0])}"
            if self.enough:
                problem += f", and no column {quoted(self.enough[0])}; --label-id names another for the event's id"
            raise InputError(f"{problem}.")
        if absent:
            listed = ", ".join(map(quoted, absent))
            logger.warning("%s lacks the model's fields %s; its rows count as having no value there.", source, listed)

    @property
    def _needed_label(self) -> list[str]:
        label = self.schema.label
        return [] if label is None or loose_key(label) in self.supplied else [label]

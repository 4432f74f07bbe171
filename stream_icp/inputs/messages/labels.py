"""The verdict in a label message."""

import math

from stream_icp.inputs.conventions import DayOrder, DecimalMark, UnreadableError
from stream_icp.inputs.names import loose_key, quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, UnusableError
from stream_icp.inputs.schema import Schema
from stream_icp.inputs.values import ValueReader
from stream_icp.inputs.words import TRUTHS, label_truth, missing_words, unquote, word

CASE = "case"
"""The field in which a label may name a case, in place of an id."""


def default_advice(schema: Schema) -> str:
    """What to do about a feed without the label field."""
    default = quoted(f"{schema.label}={schema.outlier_value or 1}")
    return f"if every one is a fraud, give --default {default}, and otherwise --fraud-when FIELD=VALUE"


class LabelReader:
    """Reads the label field as history spelled it, or as the options say."""

    def __init__(self, schema: Schema, options: ReadOptions, default: str | None) -> None:
        self._schema, self._default = schema, default
        self._missing = missing_words((*schema.missing, *options.missing), category=True)
        self._stated = None if options.outlier_value is None else word(options.outlier_value)
        self._name = quoted(schema.label or "")
        self._time = None
        if field := schema.label_time:
            order = DayOrder(options.date_order or field.date_order)
            self._time = ValueReader(field, (*schema.missing, *options.missing), DecimalMark(options.decimal), order)

    def time(self, value: object) -> float:
        """When the label became known, NaN if it does not say, or `UnusableError`."""
        if self._time is None:
            return math.nan
        try:
            return self._time.number(value)
        except UnreadableError as error:
            raise UnusableError(Cause.INVALID_VALUE, f"The field {quoted(self._time.field.name)} {error}.") from None

    def is_outlier(self, label: object) -> bool | None:
        """Whether the value marks an outlier; `None` if it is blank, or `UnusableError` if it means nothing."""
        return self.as_written(self._default if label in (None, "") else label)

    def as_written(self, label: object) -> bool | None:
        """The same, without --default."""
        spelled = word(label) if isinstance(label, str | int | float) else ""
        if spelled not in (self._stated, self._schema.outlier_value, self._schema.inlier_value):
            spelled = unquote(spelled)
        if spelled in self._missing:
            return None
        stated = self._stated
        if stated is None or stated == self._schema.outlier_value:
            truth = label_truth(spelled, self._schema.outlier_value, self._schema.inlier_value)
        else:
            truth = label_truth(spelled, stated, None)
            if truth is None and (stated not in TRUTHS or spelled.lstrip("-").isdigit()):
                truth = False  # nobody has said how this pair spells an inlier
        if truth is None:
            detail = f"The field {self._name} is not a label that this model knows; --outlier-value names another."
            raise UnusableError(Cause.INVALID_LABEL, detail)
        return truth


def may_name_cases(schema: Schema) -> bool:
    """A case is named by an event's id, in a field that events do not have for something else."""
    columns = (*(field.name for field in schema.fields), *schema.dropped, schema.id_field or "", schema.label or "")
    return schema.id_field is not None and CASE not in map(loose_key, columns)

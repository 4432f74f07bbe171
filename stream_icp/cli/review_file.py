"""The CSV file that `review` writes and `refit --labels` reads, by way of a spreadsheet."""

import csv
import io
import math
import re
from contextlib import suppress
from datetime import UTC, datetime

import msgspec

from stream_icp.features.entities import model_schema
from stream_icp.feedback.review import Suspects
from stream_icp.inputs.names import name_key
from stream_icp.inputs.schema import Field, Schema
from stream_icp.models.reasons import Explainer, Reason
from stream_icp.store.examples import own_id

TICKET = "review_row"
_REASONS = 3
# Where the list separator is a semicolon, a spreadsheet also begins a cell in the middle of ours.
_FORMULA = re.compile(r"""((?:^|[;\t\r\n])[\s"]*+)(?=[=+\-@\uff1d\uff0b\uff0d\uff20])""")
_NUMBER_OR_DATE = re.compile(r"(?!(?:0|[1-9]\d{0,10})$)\.?\d[\d\s.,:/%+\-]*(?:[eE][+\-]?\d+)?$")


def as_text(text: str) -> str:
    """A cell that a spreadsheet shows as it is, after an apostrophe if need be.

    >>> [as_text(each) for each in ("=1+1", "007", "4123456789012345", "1-2", "4711", "tx-1")]
    ["'=1+1", "'007", "'4123456789012345", "'1-2", '4711', 'tx-1']
    """
    return f"'{text}" if _NUMBER_OR_DATE.match(text) else _FORMULA.sub(r"\1'", text)


def reply_schema(schema: Schema) -> Schema:
    """What is read of a file that comes back: the ticket and the label, whatever became of the other cells."""
    label = as_text(schema.label or "label")
    return msgspec.structs.replace(schema, fields=(), entities=None, id_field=TICKET, label=label)


def review_csv(suspects: Suspects) -> bytes:
    """With a byte-order mark, without which Excel reads UTF-8 as a code page."""
    version, examples = suspects.version, suspects.examples
    schema = version.pipeline.schema
    seen = model_schema(schema)
    own = ["id", "p_value", "reasons", TICKET, reply_schema(schema).label or ""]
    taken = set(map(name_key, own))
    fields = [f"field.{each.name}" if name_key(each.name) in taken else each.name for each in seen.fields]
    reasons = Explainer(version.pipeline, version.calibration_rows).explain(examples.rows, _REASONS)
    names = [field.name for field in (*seen.numeric, *seen.categorical)]
    writer = csv.writer(text := io.StringIO())
    writer.writerow([*own[:2], *map(as_text, fields), *own[2:]])
    for at, ticket in enumerate(suspects.tickets):
        values = dict(zip(names, [*examples.rows.numbers[at].tolist(), *examples.rows.categories[at]], strict=True))
        cells = [_cell(field, values[field.name]) for field in seen.fields]
        why = " | ".join(_in_words(reason, names) for reason in reasons[at])
        name, p_value = as_text(own_id(examples.ids[at]) or ticket), f"{suspects.p_values[at]:.6g}"
        writer.writerow([name, p_value, *cells, as_text(why), ticket, ""])
    return text.getvalue().encode("utf-8-sig", errors="replace")


def _cell(field: Field, value: float | str | None) -> str:
    if not isinstance(value, float):
        return as_text(value or "")
    if math.isnan(value):
        return ""
    if field.kind == "boolean":
        return "true" if value else "false"
    if field.kind == "timestamp":
        with suppress(ValueError, OverflowError, OSError):
            return datetime.fromtimestamp(value, UTC).isoformat().replace("+00:00", "Z")
    return repr(value).removesuffix(".0")


def _in_words(reason: Reason, fields: list[str]) -> str:
    if reason.field not in fields:  # a feature of the entity, which is in words already
        return reason.field
    value = f"{reason.value:.6g}" if isinstance(reason.value, float) else reason.value
    return f"{reason.field} is {'missing' if value is None else value}"

"""Write a backtest's records as `run` would have."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.schema import Field, Schema
from stream_icp.models.reasons import Reason
from stream_icp.observer import Observer
from stream_icp.screening.events import Events
from stream_icp.screening.records import FlagRecord
from stream_icp.screening.stream import Step
from stream_icp.streaming.connector import Commit, Output
from stream_icp.streaming.outputs.flags import FlagWriter
from stream_icp.streaming.outputs.folder import OutputFolder
from stream_icp.streaming.outputs.redaction import Redaction
from stream_icp.streaming.outputs.transaction import OutputTransaction
from stream_icp.streaming.settings import StreamSettings
from stream_icp.throttle import Throttle

_AT_ONCE = 10_000


def messages(
    schema: Schema, history: Events, chosen: NDArray[np.intp], more: dict[str, list[Any]] | None = None
) -> Iterator[bytes]:
    """Some rows of history as JSON: the id, the fields that the model reads in their usual forms, and any `more`."""
    rows = history.rows.take(chosen)
    columns = {schema.id_field: [history.ids[row] for row in chosen.tolist()]} if schema.id_field else {}
    columns |= {field.name: plain_values(field, rows.numbers[:, at]) for at, field in enumerate(schema.numeric)}
    columns |= {field.name: rows.categories[:, at].tolist() for at, field in enumerate(schema.categorical)}
    columns |= more or {}
    return (
        msgspec.json.encode(dict(zip(columns, values, strict=True))) for values in zip(*columns.values(), strict=True)
    )


def plain_values(field: Field, numbers: NDArray[np.float64]) -> list[Any]:
    known = ~np.isnan(numbers)
    values = np.full(len(numbers), None)
    if field.kind == "timestamp":
        values[known] = np.datetime_as_string(np.round(numbers[known] * 1e6).astype("datetime64[us]"), timezone="UTC")
    else:
        values[known] = numbers[known].astype(bool) if field.kind == "boolean" else numbers[known]
    listed: list[Any] = values.tolist()
    return listed


def write_steps(
    output: OutputFolder, steps: Sequence[Step], history: Events, later: NDArray[np.intp], settings: StreamSettings
) -> None:
    """Those of a backtest without refits, which screened the `later` rows of history."""
    flags = FlagWriter(settings.reasons, settings.redact)
    for step in steps:
        transaction = OutputTransaction(output, Observer(), Throttle(), 0.0)
        transaction.write([step])
        for group in transaction.flagged:
            schema = group.window.context.scorer.schema
            group.events.values = list(messages(schema, history, later[group.events.offsets]))
        flags.write(transaction.flagged, None, 0.0)
        output.commit(transaction.commit)


def copy_replay(
    output: OutputFolder, replayed: Path, schema: Schema, later: NDArray[np.intp], settings: StreamSettings
) -> None:
    """A replay's own files have the reasons that the page needs, mask nothing, and know no row of history."""
    redaction = Redaction(settings.redact)

    def score(line: bytes) -> bytes:
        record = msgspec.json.decode(line)
        return msgspec.json.encode(record | {"id": int(later[record["position"]])})

    def flag(line: bytes) -> bytes:
        record = msgspec.json.decode(line, type=FlagRecord)
        record.event = msgspec.Raw(msgspec.json.encode(record.event))
        reasons = msgspec.convert(record.reasons, list[Reason])
        record.reasons = reasons[: settings.reasons] if settings.reasons else None
        if schema.id_field is None:
            record.id, record.case = int(later[record.id]), None if record.case is None else int(later[record.case])
        redaction.apply(record, schema)
        return msgspec.json.encode(record)

    amend = {Output.FLAGS: flag} | ({} if schema.id_field else {Output.SCORES: score})
    for kind in Output:
        with (replayed / f"{kind}.jsonl").open("rb") as file:
            while lines := list(islice(file, _AT_ONCE)):
                output.commit(Commit(records=[(kind, 0, list(map(amend.get(kind, bytes.rstrip), lines)))]))

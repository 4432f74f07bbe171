"""Replay the later rows of a history through the real loop, as a deployment would have met them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StreamICPError
from stream_icp.evaluation.holdout import Holdout
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import Table, ids, to_rows
from stream_icp.inputs.schema import Field, Schema
from stream_icp.models.reasons import Reason
from stream_icp.monitoring.metrics import Metrics
from stream_icp.store.fitted import Fitted
from stream_icp.store.version import Version
from stream_icp.streaming.connector import Output, Status
from stream_icp.streaming.outputs.records import FlagRecord, ScoreRecord
from stream_icp.streaming.replay.run import replay
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.selection.run import Progress

_AT_ONCE = 10_000


class Replayed(NamedTuple):
    """What a replay decided of each event, read back from its output files."""

    p_values: NDArray[np.float64]
    flagged: NDArray[np.bool_]
    versions: NDArray[np.int64]
    reasons: dict[int, list[Reason]]
    """By the position of each flag."""

    @classmethod
    def read(cls, output: Path, count: int) -> "Replayed":
        scores = msgspec.json.Decoder(ScoreRecord).decode_lines((output / f"{Output.SCORES}.jsonl").read_bytes())
        flags = msgspec.json.Decoder(FlagRecord).decode_lines((output / f"{Output.FLAGS}.jsonl").read_bytes())
        if len(scores) != count:
            raise StreamICPError(f"The replay scored {len(scores):,} of {count:,} events; the others were unusable.")
        reasons = {int(flag.position): msgspec.convert(flag.reasons or [], list[Reason]) for flag in flags}
        p_values, versions = np.array([each.p_value for each in scores]), np.array([each.model for each in scores])
        return cls(p_values, np.isin(np.arange(count), list(reasons)), versions, reasons)

    def take(self, chosen: NDArray[np.bool_]) -> "Replayed":
        places = np.cumsum(chosen) - 1
        reasons = {int(places[at]): each for at, each in self.reasons.items() if chosen[at]}
        return Replayed(self.p_values[chosen], self.flagged[chosen], self.versions[chosen], reasons)


class ReplayWatch(Metrics):
    """A worker's metrics for a replay, which need them for the drift alarm. It also notes how versions were made."""

    def __init__(self, settings: StreamSettings, learns: bool = True) -> None:
        super().__init__(Status, settings.alpha, settings.window)
        self._learns = learns
        self.made_by: dict[int, str] = {}
        self.reached_ceiling = False

    def drifting(self) -> bool:
        return self._learns and super().drifting()

    def version_adopted(self, version: Version, min_flags: int) -> None:
        super().version_adopted(version, min_flags)
        self.made_by[version.number] = version.manifest.made_by

    def ceiling_checked(self, reached: bool) -> None:
        super().ceiling_checked(reached)
        self.reached_ceiling |= reached


def never_refitting(settings: StreamSettings) -> StreamSettings:
    """The same settings for a worker that takes labels and verdicts, but keeps its first version."""
    return settings.model_copy(update={"refit_after": 10**12, "refit_seconds": 1e15, "recalibrate_every": None})


class Deployment:
    """A backtest's fit with the rows and labels that followed it, so that the whole learning loop can be judged."""

    def __init__(self, fitted: Fitted, table: Table, holdout: Holdout) -> None:
        self._fitted, self._table, self._holdout = fitted, table, holdout

    def run(
        self, settings: StreamSettings, review_delay: float | None, progress: Progress
    ) -> tuple[Replayed, Replayed, dict[int, str]]:
        """The judged rows with learning on and with the first version alone, and what made each version."""
        holdout, schema = self._holdout, _plainly_written(self._fitted.pipeline.schema)
        judged = holdout.judged[: np.flatnonzero(holdout.judged)[-1] + 1]
        later, results = holdout.later[: len(judged)], []
        made_by: dict[int, str] = {}
        with TemporaryDirectory(prefix="stream-icp-") as scratch, _quiet():
            events, labels = Path(scratch, "events.jsonl"), Path(scratch, "labels.jsonl")
            self._write(events, schema, later, as_labels=False)
            self._write(labels, schema, np.append(holdout.unreported, later[holdout.outlier[later]]), as_labels=True)
            for learns, what in ((True, "replaying with refits"), (False, "replaying without")):
                store, output = Store(Path(scratch, f"store-{learns}")), Path(scratch, f"output-{learns}")
                store.publish(replace(self._fitted, pipeline=replace(self._fitted.pipeline, schema=schema)))
                watch = ReplayWatch(settings, learns)
                replay(
                    *(store, events, labels, output, settings if learns else never_refitting(settings), watch),
                    review_delay=review_delay,
                    on_progress=partial(progress, what),
                )
                results.append(Replayed.read(output, len(later)).take(judged))
                made_by |= watch.made_by
        return results[0], results[1], made_by

    def _write(self, path: Path, schema: Schema, chosen: NDArray[np.intp], as_labels: bool) -> None:
        as_read = self._fitted.pipeline.schema
        rows = to_rows(self._table, as_read).take(chosen)
        columns = {field.name: _values(field, rows.numbers[:, at]) for at, field in enumerate(schema.numeric)}
        columns |= {field.name: rows.categories[:, at].tolist() for at, field in enumerate(schema.categorical)}
        if schema.id_field:
            all_ids = ids(self._table, as_read, positions=False)
            columns[schema.id_field] = [all_ids[row] for row in chosen.tolist()]
        if as_labels and schema.label and schema.label_time and self._holdout.label_times is not None:
            columns[schema.label] = [1] * len(chosen)
            columns[schema.label_time.name] = _values(schema.label_time, self._holdout.label_times[chosen])
        messages = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
        with path.open("wb") as file:
            while some := list(islice(messages, _AT_ONCE)):
                file.write(msgspec.json.Encoder().encode_lines(some))


def _plainly_written(schema: Schema) -> Schema:
    """The schema for values that have been read once already, and are written again in the usual forms."""

    def plain(field: Field) -> Field:
        return field if field.kind == "category" else Field(field.name, field.kind)

    return msgspec.structs.replace(
        schema,
        fields=tuple(map(plain, schema.fields)),
        label_time=schema.label_time and plain(schema.label_time),
        outlier_value=None,
        inlier_value=None,
    )


def _values(field: Field, numbers: NDArray[np.float64]) -> list[Any]:
    known = ~np.isnan(numbers)
    values = np.full(len(numbers), None)
    if field.kind == "timestamp":
        values[known] = np.datetime_as_string(np.round(numbers[known] * 1e6).astype("datetime64[us]"), timezone="UTC")
    else:
        values[known] = numbers[known].astype(bool) if field.kind == "boolean" else numbers[known]
    listed: list[Any] = values.tolist()
    return listed


@contextmanager
def _quiet() -> Iterator[None]:
    """What a worker would log is about a store that nobody will see."""
    logger = logging.getLogger("stream_icp")
    level = logger.level
    if not logger.isEnabledFor(logging.DEBUG):
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)

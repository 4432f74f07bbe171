"""Replay the later rows of a history through the real loop, as a deployment would have met them."""

import logging
import math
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

from stream_icp.conformal.procedures import Procedure
from stream_icp.errors import StreamICPError
from stream_icp.evaluation.caseload import Caseload
from stream_icp.evaluation.holdout import Holdout
from stream_icp.feedback.store import Store
from stream_icp.inputs.schema import Field, Schema
from stream_icp.models.reasons import Reason
from stream_icp.observer import Observer
from stream_icp.policy import ALL_CAUSES
from stream_icp.screening.events import Events
from stream_icp.screening.records import FlagRecord, OnlineWindowRecord, ScoreRecord
from stream_icp.store.fitted import Fitted
from stream_icp.store.version import Version
from stream_icp.streaming.connector import Output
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
    caseload: Caseload | None = None
    """Under `online`."""

    @classmethod
    def read(cls, output: Path, count: int) -> "Replayed":
        scores = msgspec.json.Decoder(ScoreRecord).decode_lines((output / f"{Output.SCORES}.jsonl").read_bytes())
        flags = msgspec.json.Decoder(FlagRecord).decode_lines((output / f"{Output.FLAGS}.jsonl").read_bytes())
        if len(scores) != count:
            raise StreamICPError(f"The replay scored {len(scores):,} of {count:,} events; the others were unusable.")
        reasons = {int(flag.position): msgspec.convert(flag.reasons or [], list[Reason]) for flag in flags}
        p_values, versions = np.array([each.p_value for each in scores]), np.array([each.model for each in scores])
        flagged, caseload = np.isin(np.arange(count), list(reasons)), None
        lines = (output / f"{Output.WINDOWS}.jsonl").read_bytes()
        windows = msgspec.json.Decoder(OnlineWindowRecord).decode_lines(lines)
        if all(window.procedure == Procedure.ONLINE for window in windows):
            caseload = Caseload.of(flagged, _case_numbers(flags), [flag.action == "block" for flag in flags], windows)
        return cls(p_values, flagged, versions, reasons, caseload)

    def explain(self, positions: NDArray[np.intp]) -> list[list[Reason]]:
        return [self.reasons.get(at, []) for at in positions.tolist()]

    def take(self, chosen: NDArray[np.bool_]) -> "Replayed":
        places = np.cumsum(chosen) - 1
        reasons = {int(places[at]): each for at, each in self.reasons.items() if chosen[at]}
        caseload = self.caseload and self.caseload.take(chosen)
        return Replayed(self.p_values[chosen], self.flagged[chosen], self.versions[chosen], reasons, caseload)


def _case_numbers(flags: list[FlagRecord]) -> list[int]:
    """For each flag, the position of its case's first. Ids may be used again, so the latest case of a name counts."""
    firsts: dict[str, int] = {}
    numbers = []
    for flag in flags:
        if flag.opens_case:
            firsts[str(flag.case)] = int(flag.position)
        numbers.append(firsts[str(flag.case)])
    return numbers


class VersionLog(Observer):
    """Notes what made each version of a replay."""

    def __init__(self) -> None:
        self.made_by: dict[int, str] = {}

    def version_adopted(self, version: Version, min_flags: int) -> None:
        self.made_by[version.number] = version.manifest.made_by


class Deployment:
    """A backtest's fit with the rows and labels that followed it, so that the whole learning loop can be judged."""

    def __init__(self, fitted: Fitted, history: Events, holdout: Holdout) -> None:
        self._fitted, self._history, self._holdout = fitted, history, holdout

    def run(
        self, settings: StreamSettings, review_delay: float | None, refits: bool, progress: Progress
    ) -> tuple[Replayed, dict[int, str]]:
        """What was decided of the judged rows, and what made each version."""
        holdout, schema, watch = self._holdout, _plainly_written(self._fitted.pipeline.schema), VersionLog()
        count = int(np.flatnonzero(holdout.judged)[-1]) + 1
        if not settings.online:  # a window's flags depend on all its events
            count = math.ceil(count / settings.window) * settings.window
        judged, later = holdout.judged[:count], holdout.later[:count]
        with TemporaryDirectory(prefix="stream-icp-") as scratch, _quiet():
            events, labels, output = (Path(scratch, name) for name in ("events.jsonl", "labels.jsonl", "output"))
            self._write(events, schema, later, as_labels=False)
            self._write(labels, schema, holdout._replace(later=later).later_frauds, as_labels=True)
            store = Store(Path(scratch, "store"))
            store.publish(replace(self._fitted, pipeline=replace(self._fitted.pipeline, schema=schema)))
            replay(
                *(store, events, labels, output, settings, watch),
                review_delay=review_delay,
                causes=ALL_CAUSES if refits else (),
                on_progress=partial(progress, "replaying with refits" if refits else "replaying without"),
            )
            return Replayed.read(output, len(later)).take(judged), watch.made_by

    def _write(self, path: Path, schema: Schema, chosen: NDArray[np.intp], as_labels: bool) -> None:
        rows = self._history.rows.take(chosen)
        columns = {field.name: _values(field, rows.numbers[:, at]) for at, field in enumerate(schema.numeric)}
        columns |= {field.name: rows.categories[:, at].tolist() for at, field in enumerate(schema.categorical)}
        if schema.id_field:
            columns[schema.id_field] = [self._history.ids[row] for row in chosen.tolist()]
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

"""Replay the later rows of a history through the real loop, as a deployment would have met them."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.procedures import Procedure
from stream_icp.errors import StreamICPError
from stream_icp.evaluation.caseload import Caseload
from stream_icp.evaluation.holdout import Holdout
from stream_icp.evaluation.records import messages, plain_values
from stream_icp.feedback.store import Store
from stream_icp.inputs.schema import Field, Schema
from stream_icp.models.reasons import Reason
from stream_icp.observer import Observer
from stream_icp.policy import ALL_CAUSES
from stream_icp.screening.events import Events
from stream_icp.screening.records import FlagRecord, OnlineWindowRecord, ScoreRecord, WindowRecord
from stream_icp.store.fitted import Fitted
from stream_icp.streaming.connector import Output
from stream_icp.streaming.replay.run import replay
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.selection.run import Progress


class Replayed(NamedTuple):
    """What a replay decided of each event, read back from its output files."""

    p_values: NDArray[np.float64]
    flagged: NDArray[np.bool_]
    versions: NDArray[np.int64]
    reasons: dict[int, list[Reason]]
    """By the position of each flag."""
    caseload: Caseload

    @classmethod
    def read(cls, output: Path, count: int) -> "Replayed":
        scores = msgspec.json.Decoder(ScoreRecord).decode_lines((output / f"{Output.SCORES}.jsonl").read_bytes())
        flags = msgspec.json.Decoder(FlagRecord).decode_lines((output / f"{Output.FLAGS}.jsonl").read_bytes())
        if len(scores) != count:
            raise StreamICPError(f"The replay scored {len(scores):,} of {count:,} events; the others were unusable.")
        reasons = {int(flag.position): msgspec.convert(flag.reasons or [], list[Reason]) for flag in flags}
        p_values, versions = np.array([each.p_value for each in scores]), np.array([each.model for each in scores])
        flagged = np.isin(np.arange(count), list(reasons))
        lines = (output / f"{Output.WINDOWS}.jsonl").read_bytes()
        online = all(
            window.procedure == Procedure.ONLINE for window in msgspec.json.Decoder(WindowRecord).decode_lines(lines)
        )
        windows = msgspec.json.Decoder(OnlineWindowRecord if online else WindowRecord).decode_lines(lines)
        cases, blocks = _case_numbers(flags) if online else [], [flag.action == "block" for flag in flags]
        caseload = Caseload.of(flagged, cases, blocks, windows)
        return cls(p_values, flagged, versions, reasons, caseload)

    def explain(self, positions: NDArray[np.intp]) -> list[list[Reason]]:
        return [self.reasons.get(at, []) for at in positions.tolist()]

    def take(self, chosen: NDArray[np.bool_]) -> "Replayed":
        places = np.cumsum(chosen) - 1
        reasons = {int(places[at]): each for at, each in self.reasons.items() if chosen[at]}
        caseload = self.caseload.take(chosen)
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


class Deployment:
    """A backtest's fit with the rows and labels that followed it, so that the whole learning loop can be judged."""

    def __init__(self, fitted: Fitted, history: Events, holdout: Holdout) -> None:
        self._fitted, self._history, self._holdout = fitted, history, holdout

    def run(
        self,
        settings: StreamSettings,
        review_delay: float | None,
        refits: bool,
        progress: Progress,
        with_output: Callable[[Path], None] = lambda folder: None,
    ) -> Replayed:
        """What was decided of the judged rows."""
        holdout, schema = self._holdout, _plainly_written(self._fitted.pipeline.schema)
        assert schema.label and schema.label_time and holdout.label_times is not None
        frauds = holdout.later_frauds
        label_times = plain_values(schema.label_time, holdout.label_times[frauds])
        as_labels = {schema.label: [1] * len(frauds), schema.label_time.name: label_times}
        with TemporaryDirectory(prefix="stream-icp-") as scratch, _quiet():
            events, labels, output = (Path(scratch, name) for name in ("events.jsonl", "labels.jsonl", "output"))
            for path, rows, more in ((events, holdout.later, None), (labels, frauds, as_labels)):
                with path.open("wb") as file:
                    file.writelines(line + b"\n" for line in messages(schema, self._history, rows, more))
            store = Store(Path(scratch, "store"))
            store.publish(replace(self._fitted, pipeline=replace(self._fitted.pipeline, schema=schema)))
            replay(
                *(store, events, labels, output, settings, Observer()),
                review_delay=review_delay,
                causes=ALL_CAUSES if refits else (),
                on_progress=partial(progress, "replaying with refits" if refits else "replaying without"),
            )
            replayed = Replayed.read(output, len(holdout.later))
            with_output(output)
            return replayed.take(holdout.judged)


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
        skip=(),
    )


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

"""The demo: fit, screen, learn from late labels and refit, on simulated transactions through the real processor."""

from collections.abc import Iterable
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from stream_icp.demo.late_labels import LateLabels
from stream_icp.demo.simulation import (
    ID_FIELD,
    LABEL_FIELD,
    TIME_FIELD,
    Pattern,
    Transaction,
    simulate,
    write_history,
)
from stream_icp.errors import StreamICPError
from stream_icp.evaluation.findings import Note
from stream_icp.evaluation.phases import Timeline, cut_phases
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.screening import Screening
from stream_icp.evaluation.suspects import REASONS, find_suspects
from stream_icp.evaluation.wording import percent
from stream_icp.inputs.files.history import read_table, to_rows
from stream_icp.models.reasons import Explainer
from stream_icp.models.settings import FitSettings
from stream_icp.store.fitted import Fitted
from stream_icp.store.store import Store
from stream_icp.streaming.connector import Output, open_connector
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.records import FlagRecord, ScoreRecord
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.run import Progress

HISTORY, EVENTS, LABELS, STORE, OUTPUT = "history.csv", "events.jsonl", "labels.jsonl", "store", "output"

_HISTORY_SIZE = 20_000
_STREAM_SIZE = 36_000
_NEW_PATTERN_FROM = _STREAM_SIZE // 2
_LABEL_DELAY = 2_000
_SETTINGS = StreamSettings(batch_size=1_000, refit_after=600)

Record = TypeVar("Record")


def run_demo(folder: Path, progress: Progress, seed: int) -> Report:
    """Write the history, events, labels, store and outputs into `folder`, and judge those outputs against the truth."""
    progress("simulating transactions", 0, 1)
    write_history(folder / HISTORY, simulate(_HISTORY_SIZE, seed))
    stream = list(simulate(_STREAM_SIZE, seed, first=_HISTORY_SIZE, new_pattern_from=_NEW_PATTERN_FROM))
    labels = {position: each.labelled() for position, each in enumerate(stream) if each.fraud}
    _write_lines(folder / EVENTS, (each.event for each in stream))
    _write_lines(folder / LABELS, labels.values())

    history = read_table(folder / HISTORY)
    fitted = fit_table(history, LABEL_FIELD, FitSettings(seed=seed), ID_FIELD, [TIME_FIELD], progress=progress)
    store = Store(folder / STORE)
    store.publish(fitted)

    files = open_connector(
        "files", {"input": folder / EVENTS, "output": folder / OUTPUT, "schema": fitted.pipeline.schema}
    )
    messages = {position: msgspec.json.encode(label) for position, label in labels.items()}
    late = LateLabels(
        files, messages, _LABEL_DELAY, lambda done: progress("screening, with one refit", done, len(stream))
    )
    started = store.active().manifest().created
    with closing(late):
        # A clock that stands still closes windows and starts refits by count alone, on any machine.
        Processor(store, late, _SETTINGS, clock=lambda: started, background=False).run()
    return _report(folder, stream, fitted, store)


def _write_lines(path: Path, objects: Iterable[dict[str, Any]]) -> None:
    path.write_bytes(msgspec.json.Encoder().encode_lines(objects))


def _read_output(folder: Path, output: Output, kind: type[Record]) -> list[Record]:
    return msgspec.json.Decoder(kind).decode_lines((folder / OUTPUT / f"{output}.jsonl").read_bytes())


def _report(folder: Path, stream: list[Transaction], fitted: Fitted, store: Store) -> Report:
    ids = [each.event[ID_FIELD] for each in stream]
    scores = _read_output(folder, Output.SCORES, ScoreRecord)
    flagged = {flag.id for flag in _read_output(folder, Output.FLAGS, FlagRecord)}
    if [score.id for score in scores] != ids:
        raise StreamICPError("The demo's scores do not match its events one for one.")
    if scores[-1].model == scores[0].model:
        raise StreamICPError("The demo's stream ended before a refitted model took over.")
    refit_at = sum(score.model == scores[0].model for score in scores)
    screening = Screening(
        p_values=np.array([score.p_value for score in scores]),
        outlier=np.array([each.fraud for each in stream]),
        flagged=np.array([each in flagged for each in ids]),
        alpha=_SETTINGS.alpha,
        window_size=_SETTINGS.window,
        calibration_size=fitted.pipeline.model.calibration_size,
        refits=(refit_at,),
    )
    timeline = cut_phases(
        screening, np.array([each.pattern is Pattern.NEW for each in stream]), _NEW_PATTERN_FROM, refit_at
    )
    moments = np.array([datetime.fromisoformat(each.event[TIME_FIELD]).timestamp() for each in stream])
    schema = fitted.pipeline.schema
    rows = to_rows(read_table(folder / EVENTS), schema)
    explainer = Explainer(fitted.pipeline, fitted.calibration.rows)
    return Report(
        title="Demo on simulated card transactions",
        setup=(
            f"Fitted on {_HISTORY_SIZE:,} simulated transactions with one known pattern of fraud ({Pattern.KNOWN}), "
            f"then screened {_STREAM_SIZE:,} more. A new, subtle pattern ({Pattern.NEW}) starts midway. Each fraud is "
            f"reported {_LABEL_DELAY:,} transactions late, and {_SETTINGS.refit_after} reports start a refit."
        ),
        screening=screening,
        procedure=_SETTINGS.procedure,
        moments=moments,
        schema=schema,
        summary=store.active().manifest().summary,
        suspects=find_suspects(screening, ids, moments, schema, lambda at: explainer.explain(rows.take(at), REASONS)),
        advice=[_lesson(timeline)],
        timeline=timeline,
    )


def _lesson(timeline: Timeline) -> Note:
    def share(count: int, total: int) -> str:
        return percent(count / total if total else None)

    _, before, after = timeline.phases
    return Note(
        "What the refit changed",
        f"Recall on the new pattern went from {share(*before.new)} to {share(*after.new)}. The false share was "
        f"{share(*before.false)} before and {share(*after.false)} after, at a level of {percent(_SETTINGS.alpha)}.",
    )

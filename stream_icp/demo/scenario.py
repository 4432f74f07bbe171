"""The demo: fit, screen, learn from chargebacks and refit, on simulated payments through the real processor."""

from collections.abc import Iterable
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.online import shortfall
from stream_icp.conformal.procedures import Procedure
from stream_icp.demo.late_labels import LateLabels
from stream_icp.demo.payments import AMOUNT, CARD, START, TERMINAL, TIME, Fraud, simulate_payments
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, Transaction, write_history
from stream_icp.errors import StreamICPError
from stream_icp.evaluation.findings import Note
from stream_icp.evaluation.phases import Timeline, cut_phases
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.screening import Screening
from stream_icp.evaluation.suspects import REASONS, find_suspects
from stream_icp.evaluation.wording import percent
from stream_icp.feedback.clocks import EventClock
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.reasons import Reason
from stream_icp.models.settings import FitSettings, ModelSpec
from stream_icp.store.fitted import Fitted
from stream_icp.streaming.connector import Output, open_connector
from stream_icp.streaming.outputs.records import FlagRecord, ScoreRecord
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.history.roles import Roles
from stream_icp.training.selection.run import Progress

HISTORY, EVENTS, LABELS, STORE, OUTPUT = "history.csv", "events.jsonl", "labels.jsonl", "store", "output"

_DAY = 86_400
_STREAM_FROM, _CASH_OUT_FROM, _REFIT_ON, _END = 30, 36, 43, 51  # days
_CHARGEBACK_DELAY = 500
"""In events. With a batch's wait on top, a label is in by the time that the label delay makes it count."""
_TOOLBOX = tuple(ModelSpec(model=name) for name in ("gaussian", "logistic", "gradient-boosting"))  # the quick ones
_ROLES = Roles(time=TIME, entity=CARD, amount=AMOUNT, watch=(TERMINAL,), label_delay=_DAY)
_SETTINGS = StreamSettings(procedure=Procedure.ONLINE, batch_size=1_000, keep_events=30 * _DAY, reasons=REASONS)

Record = TypeVar("Record")


def run_demo(folder: Path, progress: Progress, seed: int) -> Report:
    """Write the history, events, labels, store and outputs into `folder`, and judge those outputs against the truth."""
    progress("simulating payments", 0, 1)
    write_history(folder / HISTORY, simulate_payments(_STREAM_FROM, seed))
    stream = list(simulate_payments(_END - _STREAM_FROM, seed, first_day=_STREAM_FROM, cash_out_from=_CASH_OUT_FROM))
    moments = np.array([datetime.fromisoformat(each.event[TIME]).timestamp() for each in stream])
    new_from, refit_from = moments.searchsorted(START.timestamp() + _DAY * np.array([_CASH_OUT_FROM, _REFIT_ON]))
    _write_lines(folder / EVENTS, (each.event for each in stream))
    _write_lines(folder / LABELS, (each.chargeback() for each in stream if each.fraud))

    history = read_table(folder / HISTORY)
    fitted = fit_table(
        history, LABEL_FIELD, FitSettings(seed=seed, toolbox=_TOOLBOX), ID_FIELD, progress=progress, roles=_ROLES
    )
    store = Store(folder / STORE)
    store.publish(fitted)

    files = open_connector(
        "files", {"input": folder / EVENTS, "output": folder / OUTPUT, "schema": fitted.pipeline.schema}
    )
    late = LateLabels(
        files, stream, _CHARGEBACK_DELAY, lambda done: progress("screening, with one refit", done, len(stream))
    )
    settings = _SETTINGS.model_copy(update={"refit_after": sum(each.fraud for each in stream[:refit_from])})
    started = store.active().manifest().created
    with closing(late):
        # A clock that stands still closes windows and starts refits by count alone, on any machine.
        Processor(store, late, settings, clock=EventClock(lambda: started, background=False)).run()
    setup = (
        f"Each payment is an id, a time, a card, a terminal and an amount. Fitted on {_STREAM_FROM} days "
        f"({len(history):,} payments), then screened {_END - _STREAM_FROM} more ({len(stream):,}), each at once. "
        f"A new pattern of fraud, a {Fraud.CASH_OUT}, starts after {_CASH_OUT_FROM - _STREAM_FROM} days. "
        f"Chargebacks and verdicts on flags name only an id and come within a day; here, {settings.refit_after} "
        "frauds start a refit."
    )
    return _report(folder, stream, moments, int(new_from), fitted, setup)


def _write_lines(path: Path, objects: Iterable[dict[str, Any]]) -> None:
    path.write_bytes(msgspec.json.Encoder().encode_lines(objects))


def _read_output(folder: Path, output: Output, kind: type[Record]) -> list[Record]:
    return msgspec.json.Decoder(kind).decode_lines((folder / OUTPUT / f"{output}.jsonl").read_bytes())


def _report(
    folder: Path, stream: list[Transaction], moments: Floats, new_from: int, fitted: Fitted, setup: str
) -> Report:
    ids = [each.event[ID_FIELD] for each in stream]
    scores = _read_output(folder, Output.SCORES, ScoreRecord)
    reasons = {flag.id: flag.reasons or [] for flag in _read_output(folder, Output.FLAGS, FlagRecord)}
    if [score.id for score in scores] != ids:
        raise StreamICPError("The demo's scores do not match its events one for one.")
    if scores[-1].model == scores[0].model:
        raise StreamICPError("The demo's stream ended before a refitted model took over.")
    refit_at = sum(score.model == scores[0].model for score in scores)
    schema, size = fitted.pipeline.schema, len(fitted.calibration)
    screening = Screening(
        p_values=np.array([score.p_value for score in scores]),
        outlier=np.array([each.fraud for each in stream]),
        flagged=np.array([each in reasons for each in ids]),
        alpha=_SETTINGS.alpha,
        window_size=_SETTINGS.window,
        calibration_size=size,
        refits=(refit_at,),
        online=True,
        shortfall=shortfall(size, _SETTINGS.alpha),
    )
    kinds = {kind: np.array([each.pattern is kind for each in stream]) for kind in Fraud}
    timeline = cut_phases(screening, kinds.pop(Fraud.CASH_OUT), new_from, refit_at)
    recalls = (f"{kind} {percent(screening.flagged[among].mean())}" for kind, among in kinds.items() if among.any())

    def explain(shown: Iterable[int]) -> list[list[Reason]]:
        return msgspec.convert([reasons.get(ids[at], []) for at in shown], list[list[Reason]])

    return Report(
        title="Demo on simulated card payments",
        setup=setup,
        screening=screening,
        procedure=_SETTINGS.procedure,
        moments=moments,
        schema=schema,
        summary=Store(folder / STORE).active().manifest().summary,
        suspects=find_suspects(screening, ids, moments, schema, explain),
        advice=[Note("Recall on the known patterns", f"{', '.join(recalls).capitalize()}."), _lesson(timeline)],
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

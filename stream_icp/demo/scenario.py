"""The demo: fit, screen, learn from chargebacks and refit, on simulated payments in a replay."""

from collections.abc import Iterable
from datetime import datetime
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.online import shortfall
from stream_icp.conformal.procedures import Procedure
from stream_icp.demo.payments import AMOUNT, CARD, START, TERMINAL, TIME, Fraud, simulate_payments, timestamp
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, LABEL_TIME_FIELD, Transaction, write_history
from stream_icp.errors import StreamICPError
from stream_icp.evaluation.deployment import Replayed
from stream_icp.evaluation.phases import Timeline, cut_phases
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.screening import Screening
from stream_icp.evaluation.suspects import REASONS, find_suspects
from stream_icp.evaluation.wording import Note, percent
from stream_icp.feedback.results.totals import add_up
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings, ModelSpec
from stream_icp.observer import Observer
from stream_icp.store.fitted import Fitted
from stream_icp.streaming.replay.run import replay
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.history.roles import Roles
from stream_icp.training.selection.run import Progress

HISTORY, EVENTS, LABELS, STORE, OUTPUT = "history.csv", "events.jsonl", "labels.jsonl", "store", "output"

_DAY = 86_400
_STREAM_FROM, _CASH_OUT_FROM, _REFIT_ON, _END = 77, 81, 93, 103  # days
_CARDS, _MEDIAN_DELAY, REVIEW_HOURS = 800, 4.0, 4
_CASH_OUTS = 30
_TOOLBOX = tuple(ModelSpec(model=name) for name in ("gaussian", "logistic", "gradient-boosting"))  # the quick ones
_ROLES = Roles(time=TIME, entity=CARD, amount=AMOUNT, watch=(TERMINAL,), label_time=LABEL_TIME_FIELD)
_SETTINGS = StreamSettings(
    procedure=Procedure.ONLINE,
    window_seconds=REVIEW_HOURS * 3_600,
    keep_events=60 * _DAY,
    reasons=REASONS,
    refit_seconds=_END * _DAY,
    refit_interval=_END * _DAY,
)


def run_demo(folder: Path, progress: Progress, seed: int) -> Report:
    """Write the history, events, labels, store and outputs into `folder`, and judge those outputs against the truth."""
    progress("simulating payments", 0, 1)
    deployed = timestamp(_STREAM_FROM)
    payments = list(
        simulate_payments(
            _END, seed, cards=_CARDS, cash_out_from=_CASH_OUT_FROM, cash_outs=_CASH_OUTS, median_delay=_MEDIAN_DELAY
        )
    )
    stream = [each for each in payments if each.event[TIME] >= deployed]
    reported = [(each.reported_at, each) for each in payments if each.reported_at and each.reported_at > deployed]
    write_history(folder / HISTORY, payments[: -len(stream)], deployed)
    _write_lines(folder / EVENTS, (each.event for each in stream))
    _write_lines(folder / LABELS, (each.chargeback() for _, each in sorted(reported, key=itemgetter(0))))

    history = read_table(folder / HISTORY)
    fitted = fit_table(
        history, LABEL_FIELD, FitSettings(seed=seed, toolbox=_TOOLBOX), ID_FIELD, progress=progress, roles=_ROLES
    )
    store = Store(folder / STORE)
    store.publish(fitted)

    # One refit, well after the new pattern began, shows plainly what learning changes. So drift starts none.
    refit_after = sum(each.fraud and each.event[TIME] < timestamp(_REFIT_ON) for each in stream)
    settings = _SETTINGS.model_copy(update={"refit_after": refit_after})
    files = folder / EVENTS, folder / LABELS, folder / OUTPUT
    screening = partial(progress, "screening, with one refit")
    replay(
        store, *files, settings, Observer(), review_delay=REVIEW_HOURS * 3_600, causes=["labels"], on_progress=screening
    )
    setup = (
        f"Each payment is an id, a time, a card, a terminal and an amount. Fitted on {_STREAM_FROM} days "
        f"({len(history):,} payments), then screened {_END - _STREAM_FROM} more ({len(stream):,}), each at once. "
        f"A new pattern of fraud, a {Fraud.CASH_OUT}, starts after {_CASH_OUT_FROM - _STREAM_FROM} days. "
        f"Half of the chargebacks take over {_MEDIAN_DELAY:g} days, and each flag gets a verdict after {REVIEW_HOURS} "
        f"hours; here, {refit_after} frauds start a refit."
    )
    moments = np.array([datetime.fromisoformat(each.event[TIME]).timestamp() for each in stream])
    new_from = int(moments.searchsorted(START.timestamp() + _DAY * _CASH_OUT_FROM))
    return _report(folder, stream, moments, new_from, fitted, setup)


def _write_lines(path: Path, objects: Iterable[dict[str, Any]]) -> None:
    path.write_bytes(msgspec.json.Encoder().encode_lines(objects))


def _report(
    folder: Path, stream: list[Transaction], moments: Floats, new_from: int, fitted: Fitted, setup: str
) -> Report:
    ids = [each.event[ID_FIELD] for each in stream]
    p_values, flagged, versions, _, caseload = replayed = Replayed.read(folder / OUTPUT, len(stream))
    if versions[-1] == versions[0]:
        raise StreamICPError("The demo's stream ended before a refitted model took over.")
    refit_at = int(np.count_nonzero(versions == versions[0]))
    schema, size = fitted.pipeline.schema, len(fitted.calibration)
    screening = Screening(
        p_values=p_values,
        outlier=np.array([each.fraud for each in stream]),
        flagged=flagged,
        alpha=_SETTINGS.alpha,
        window_size=_SETTINGS.window,
        calibration_size=size,
        versions=versions,
        online=True,
        shortfall=shortfall(size, _SETTINGS.alpha),
        caseload=caseload,
    )
    kinds = {kind: np.array([each.pattern is kind for each in stream]) for kind in Fraud}
    timeline = cut_phases(screening, kinds.pop(Fraud.CASH_OUT), new_from, refit_at)
    recalls = (f"{kind} {percent(screening.flagged[among].mean())}" for kind, among in kinds.items() if among.any())
    amounts = np.array([each.event[AMOUNT] for each in stream])
    cards = np.unique([each.event[CARD] for each in stream], return_inverse=True)[1].astype(np.uint64) + 1
    outcomes = screening.outcomes(moments, amounts, cards)
    results = Results(
        schema=schema,
        totals=add_up(outcomes),
        outcomes=outcomes,
        segment_values={},
        case_seconds=_SETTINGS.case_seconds(schema),
        level=_SETTINGS.alpha,
        budget=None,
    )
    return Report(
        title="Demo on simulated card payments",
        setup=setup,
        screening=screening,
        results=results,
        check=screening.check,
        moments=moments,
        summary=Store(folder / STORE).active().manifest().summary,
        suspects=find_suspects(screening, ids, moments, schema, replayed.explain),
        notes=[Note("Frauds caught, of the known patterns", f"{', '.join(recalls).capitalize()}."), _lesson(timeline)],
        timeline=timeline,
    )


def _lesson(timeline: Timeline) -> Note:
    def share(count: int, total: int) -> str:
        return percent(count / total if total else None)

    _, before, after = timeline.phases
    return Note(
        "What the refit changed",
        f"The share caught of the new pattern went from {share(*before.new)} to {share(*after.new)}. Of the flags, "
        f"{share(*before.false)} were false before and {share(*after.false)} after.",
    )

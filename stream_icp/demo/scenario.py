"""The demo: simulated payments, replayed as we recommend running the product, and again without refits."""

from collections.abc import Iterable
from datetime import datetime
from functools import partial
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
import numpy as np

from stream_icp.conformal.procedures import Procedure
from stream_icp.demo.payments import AMOUNT, CARD, START, TERMINAL, TIME, Fraud, simulate_payments, timestamp
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, LABEL_TIME_FIELD, Transaction, write_history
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

_HOUR, _DAY = 3_600, 86_400
_STREAM_FROM, _CASH_OUT_FROM, _END = 77, 81, 103  # days
_CARDS, _CASH_OUTS = 800, 30
_MEDIAN_DELAY, _REVIEW_HOURS, _REFIT_DAYS = 4.0, 4, 3
_TOOLBOX = tuple(ModelSpec(model=name) for name in ("gaussian", "logistic", "gradient-boosting"))  # the quick ones
_ROLES = Roles(time=TIME, entity=CARD, amount=AMOUNT, watch=(TERMINAL,), label_time=LABEL_TIME_FIELD)
SETTINGS = StreamSettings(
    procedure=Procedure.ONLINE,
    budget=15,
    priority="money",
    block=0.05,
    window_seconds=_REVIEW_HOURS * _HOUR,
    keep_events=60 * _DAY,
    reasons=REASONS,
    refit_interval=_REFIT_DAYS * _DAY,
)
QUEUE = f"--budget {SETTINGS.budget:g} --priority {SETTINGS.priority} --block {SETTINGS.block:g}"


def run_demo(folder: Path, progress: Progress, seed: int) -> Report:
    """Write the history, events, labels, store and outputs into `folder`, and judge those outputs against the truth."""
    progress("simulating payments", 0, 1)
    stream = _simulate(folder, seed)
    history = read_table(folder / HISTORY)
    fitted = fit_table(
        history, LABEL_FIELD, FitSettings(seed=seed, toolbox=_TOOLBOX), ID_FIELD, progress=progress, roles=_ROLES
    )

    def screened(place: Path, step: str, **options: Any) -> Replayed:
        store = Store(place / STORE)
        store.publish(fitted)
        files = folder / EVENTS, folder / LABELS, place / OUTPUT
        options |= {"review_delay": _REVIEW_HOURS * _HOUR, "on_progress": partial(progress, step)}
        replay(store, *files, SETTINGS, Observer(), **options)
        return Replayed.read(place / OUTPUT, len(stream))

    learning = screened(folder, "screening, with refits")
    with TemporaryDirectory(dir=folder) as scratch:
        never_refitted = screened(Path(scratch), "screening again, without", causes=())
    setup = (
        f"Each payment is an id, a time, a card, a terminal and an amount. Fitted on {_STREAM_FROM} days "
        f"({len(history):,} payments), then screened {_END - _STREAM_FROM} more ({len(stream):,}) with {QUEUE}. "
        f"A new pattern of fraud, a {Fraud.CASH_OUT}, starts after {_CASH_OUT_FROM - _STREAM_FROM} days. "
        f"Half of the chargebacks take over {_MEDIAN_DELAY:g} days, each flag gets a verdict after {_REVIEW_HOURS} "
        f"hours, and the models are refitted every {_REFIT_DAYS} days."
    )
    return _report(Store(folder / STORE), stream, fitted, learning, never_refitted, setup)


def _simulate(folder: Path, seed: int) -> list[Transaction]:
    """Write the history and what came after it, and return the later payments."""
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
    return stream


def _write_lines(path: Path, objects: Iterable[dict[str, Any]]) -> None:
    path.write_bytes(msgspec.json.Encoder().encode_lines(objects))


def _report(
    store: Store, stream: list[Transaction], fitted: Fitted, learning: Replayed, never_refitted: Replayed, setup: str
) -> Report:
    schema, fraud = fitted.pipeline.schema, np.array([each.fraud for each in stream])
    moments = np.array([datetime.fromisoformat(each.event[TIME]).timestamp() for each in stream])
    amounts = np.array([each.event[AMOUNT] for each in stream])
    cards = np.unique([each.event[CARD] for each in stream], return_inverse=True)[1].astype(np.uint64) + 1
    screening, first_model = (
        Screening(
            p_values=each.p_values,
            outlier=fraud,
            flagged=each.flagged,
            alpha=SETTINGS.alpha,
            window_size=SETTINGS.window,
            calibration_size=len(fitted.calibration),
            versions=each.versions,
            online=True,
            caseload=each.caseload,
            budget=SETTINGS.budget,
        )
        for each in (learning, never_refitted)
    )
    outcomes = screening.outcomes(moments, amounts, cards)
    results = Results(
        schema=schema,
        totals=add_up(outcomes),
        outcomes=outcomes,
        segment_values={},
        case_seconds=SETTINGS.case_seconds(schema),
        level=None,
        budget=SETTINGS.budget,
        block=SETTINGS.block,
        never_refitted=add_up(first_model.outcomes(moments, amounts, cards)),
    )
    is_new = np.array([each.pattern is Fraud.CASH_OUT for each in stream])
    cuts = moments.searchsorted([START.timestamp() + _DAY * (_CASH_OUT_FROM + days) for days in (0, 7)]).tolist()
    timeline = cut_phases(screening, is_new, *cuts)
    return Report(
        title="Demo on simulated card payments",
        setup=setup,
        screening=screening,
        results=results,
        check=screening.check,
        moments=moments,
        summary=store.active().manifest().summary,
        suspects=find_suspects(screening, [each.event[ID_FIELD] for each in stream], moments, schema, learning.explain),
        notes=[_lesson(timeline, cut_phases(first_model, is_new, *cuts))],
        timeline=timeline,
    )


def _lesson(learning: Timeline, never_refitted: Timeline) -> Note:
    first, later, unlearned = (
        percent(caught / count if count else None)
        for caught, count in (learning.phases[1].new, learning.phases[2].new, never_refitted.phases[2].new)
    )
    return Note(
        "The new pattern",
        f"Of its payments, {first} were caught in its first week, and {later} after that. Without refits, the second "
        f"figure would have been {unlearned}.",
    )

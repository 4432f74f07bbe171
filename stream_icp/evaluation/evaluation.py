"""Turn a backtest into a report."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl
from sklearn.metrics import average_precision_score

from stream_icp.conformal.procedures import Procedure
from stream_icp.durations import in_words
from stream_icp.evaluation.advice import advise, quick_enough
from stream_icp.evaluation.backtest import Backtest
from stream_icp.evaluation.baselines import BINARY, DETECTOR
from stream_icp.evaluation.headline import out_of_reach
from stream_icp.evaluation.hindsight import MONEY
from stream_icp.evaluation.learning import replay_with_learning
from stream_icp.evaluation.recommendation import recommend_window
from stream_icp.evaluation.records import write_steps
from stream_icp.evaluation.report import Contribution, Report
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.rivals import beside_single_models
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.evaluation.suspects import REASONS, find_suspects
from stream_icp.evaluation.wording import Note, Words, percent
from stream_icp.features.derived import key_columns
from stream_icp.features.entities import amount_reader
from stream_icp.feedback.results.totals import Figures, add_up
from stream_icp.models.arithmetic import Indices
from stream_icp.models.reasons import Reason
from stream_icp.plurals import counted
from stream_icp.streaming.outputs.folder import OutputFolder
from stream_icp.streaming.outputs.redaction import Redaction
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.history.label_checks import unlabelled_fraud
from stream_icp.training.selection.run import Progress

_NO_OUTLIERS = Note(
    "No labelled outliers to learn from",
    "The rows used for fitting hold none, so the p-values are one-class and there is no binary baseline.",
)


def evaluate_backtest(
    backtest: Backtest,
    source: str,
    stream: StreamSettings,
    window: int | None,
    progress: Progress,
    segments: Mapping[str, pl.Series],
    review_delay: float | None = None,
    output: OutputFolder | None = None,
) -> Report:
    """Compare levels, window sizes, online and baselines. Describe online if asked, else `window` or the best size.

    With label times, that choice is replayed with learning on. `segments` have a value for each row of history.
    """
    pipeline, detector = backtest.fitted.pipeline, backtest.scored[DETECTOR]
    remarks = [] if BINARY in backtest.scored else [_NO_OUTLIERS]
    if window and window > len(backtest.rows):
        remarks.append(Note(f"Too few rows for --window {window}", "All screened rows make one smaller window."))
        window = len(backtest.rows)
    comparison = backtest.compare(stream, window, progress)
    *windows, online = (tally for tally in comparison[DETECTOR] if tally.alpha == stream.alpha)
    as_online = stream.model_copy(update={"procedure": Procedure.ONLINE, "window": online.window_size})
    shown = _in_windows(backtest, stream, window, windows) or as_online
    without_refits = backtest.screen(detector, shown)

    if backtest.deployment:
        screening, never_refitted, explain, how = replay_with_learning(
            backtest, without_refits, shown, review_delay, progress, output
        )
    else:
        screening, never_refitted, how = without_refits, None, ""
        explain = partial(_explained, backtest)
        if output:
            steps = backtest.steps(detector, shown, with_features=True)
            write_steps(output, steps, backtest.history, backtest.later, shown)
    results = _results(backtest, screening, never_refitted, shown, as_online, segments, progress)

    advice = []
    if not (stream.budget or out_of_reach(results)):
        advice = advise(online, windows, backtest.pace, stream, len(backtest.fitted.calibration))
    single_models: dict[str, float] = {}
    if screening.tally.outliers:
        others = {name: backtest.screen(each, shown) for name, each in backtest.scored.items() if each is not detector}
        single_models, note = beside_single_models(results, {DETECTOR: without_refits, **others})
        advice.append(note)
    if not stream.budget and (far_over := _far_over_the_level(comparison[DETECTOR])):
        advice.append(far_over)
    variants = {name: backtest.screen(each, shown) for name, each in backtest.variants.items()}
    return Report(
        title=f"Backtest of {source}",
        setup=" ".join(filter(None, [_setup(backtest), *backtest.notes, how])),
        results=results,
        check=screening.check,
        summary=pipeline.model.summary,
        notes=_held_back(screening, results.words),
        remarks=remarks + _on_history(backtest),
        screening=screening,
        moments=backtest.moments,
        suspects=find_suspects(screening, backtest.ids, backtest.moments, pipeline.schema, explain, stream.redact),
        comparison=comparison,
        single_models=single_models,
        advice=[note._replace(text=note.text + " (Measured without refits.)" * bool(how)) for note in advice],
        contributions=[
            Contribution(name, each.tally, float(average_precision_score(each.outlier, -each.p_values)))
            for name, each in variants.items()
        ],
    )


def _in_windows(
    backtest: Backtest, stream: StreamSettings, window: int | None, windows: list[Tally]
) -> StreamSettings | None:
    """The settings to describe, unless online is asked for, or nothing is and every window would be too slow."""
    quick = quick_enough(windows, backtest.pace)
    if stream.online or not (window or quick or "procedure" in stream.model_fields_set):
        return None
    size = window or recommend_window(quick or windows[:1], len(backtest.fitted.calibration)).window_size
    return stream.model_copy(update={"window": size})


def _explained(backtest: Backtest, positions: Indices) -> list[list[Reason]]:
    return backtest.scored[DETECTOR].scorer.explainer.explain(backtest.rows.take(positions), REASONS)


def _results(
    backtest: Backtest,
    screening: Screening,
    never_refitted: Screening | None,
    settings: StreamSettings,
    online: StreamSettings,
    segments: Mapping[str, pl.Series],
    progress: Progress,
) -> Results:
    schema, outcomes = backtest.fitted.pipeline.schema, backtest.outcomes(screening)
    if Redaction(settings.redact).covers_amount(schema):  # a week's total may be one payment's amount
        outcomes = outcomes.with_columns(amount=pl.lit(None, pl.Float64))

    def try_budget(budget: float, priority: str) -> Figures | None:
        if priority == MONEY and amount_reader(schema) is None:
            return None
        progress(f"trying budgets by {priority}", 0, 1)
        changes = {"budget": budget, "priority": priority, "block": None}
        tried = backtest.screen(backtest.scored[DETECTOR], online.model_copy(update=changes))
        return Figures.of(add_up(backtest.outcomes(tried)))

    return Results(
        schema=schema,
        totals=add_up(outcomes),
        outcomes=outcomes,
        segment_values={name: values.gather(backtest.later[backtest.judged]) for name, values in segments.items()},
        case_seconds=settings.case_seconds(schema) if settings.online else 0.0,
        level=None if settings.budget else settings.alpha,
        budget=settings.budget,
        block=settings.block,
        currency_column=schema.currency_column,
        try_budget=try_budget if schema.entities else None,
        never_refitted=None if never_refitted is None else add_up(backtest.outcomes(never_refitted)),
    )


def _held_back(screening: Screening, words: Words) -> list[Note]:
    if not (count := screening.caseload and screening.caseload.held_back):
        return []
    return [
        Note("The budget ran out at times", f"That kept {counted(count, f'suspicious {words.event}')} from a case.")
    ]


def _on_history(backtest: Backtest) -> list[Note]:
    notes, schema = [], backtest.fitted.pipeline.schema
    if suspicion := unlabelled_fraud(backtest.fitted):
        notes.append(Note("Some fraud may be unlabelled", f"{suspicion} DIR is the store that `stream-icp fit` makes."))
    if schema.notes:
        notes.append(
            Note("How the history was read" if schema.entities else "Check the columns", " ".join(schema.notes))
        )
    return notes


def _setup(backtest: Backtest) -> str:
    pipeline = backtest.fitted.pipeline
    summary, entities = pipeline.model.summary, pipeline.schema.entities
    words = Words.of(pipeline.schema)
    split = f"{counted(backtest.fitted_rows, words.event)} ({counted(summary.outliers, words.fraud)})"
    screened = f"{len(backtest.rows):,} ({counted(int(backtest.outlier.sum()), words.fraud)})"
    if backtest.time_column is not None:
        order = f"In time order by {backtest.time_column!r}: fitted on the first {split}, then screened the"
        if entities is None:
            return f"{order} last {screened}. That column is not a feature here, so --ignore it when you fit."
        if not key_columns(entities):
            return f"{order} next {screened}."
        due = (
            f"{in_words(entities.label_delay)} after it"
            if entities.label_delay
            else "at once: --label-delay sets a wait"
        )
        return f"{order} next {screened}. Each fraud became known {'at its label time' if entities.delays else due}."
    filled = zip(pipeline.schema.numeric, np.isfinite(backtest.rows.numbers).mean(axis=0) > 0.9, strict=True)
    likely = next((field.name for field, is_filled in filled if field.kind == "timestamp" and is_filled), None)
    return (
        f"Shuffled with seed {summary.seed}: fitted on {split}, then screened the other {screened}. A shuffle hides "
        f"drift; to backtest in time order, name a time column{f' such as {likely!r}' if likely else ''} with --time."
    )


def _far_over_the_level(tallies: list[Tally]) -> Note | None:
    """On the choices whose queue has over twice the level's share of false flags, and not by chance."""
    dirty = [each for each in tallies if each.false_share_is_high and each.false_cases > 2 * each.alpha * each.cases]
    if not dirty:
        return None
    listed = "; ".join(f"{percent(each.false_case_share)} at level {each.alpha:g} with {each.rule}" for each in dirty)
    text = f"Their false share was {listed}."
    if any(not each.online for each in dirty):
        text += " A window that holds no fraud can only err, so small windows fill the queue with false flags."
    return Note("Some choices are far over their level", text, minor=True)

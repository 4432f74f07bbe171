"""Turn a backtest into a report."""

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import average_precision_score

from stream_icp.durations import in_words
from stream_icp.evaluation.advice import advise
from stream_icp.evaluation.backtest import DETECTOR, Backtest
from stream_icp.evaluation.baselines import BINARY
from stream_icp.evaluation.findings import Note, recall_interval
from stream_icp.evaluation.recommendation import recommend_window
from stream_icp.evaluation.report import Contribution, Report
from stream_icp.evaluation.screening import Tally
from stream_icp.evaluation.suspects import REASONS, find_suspects
from stream_icp.evaluation.wording import counted, percent
from stream_icp.features.derived import key_columns
from stream_icp.models.reasons import Explainer
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.history.label_checks import unlabelled_fraud
from stream_icp.training.selection.run import Progress

_PLAUSIBLE_UNIX_SECONDS = (6e8, 4.2e9)
_UNITS_PER_SECOND = (1, 1e3, 1e6, 1e9)

_NO_OUTLIERS = Note(
    "No labelled outliers to learn from",
    "The rows used for fitting hold none, so the p-values are one-class and there is no binary baseline.",
)


def evaluate_backtest(
    backtest: Backtest, source: str, stream: StreamSettings, window: int | None, progress: Progress
) -> Report:
    """Compare levels, window sizes, online and baselines. Describe online if asked, else `window` or the best size."""
    pipeline, inliers = backtest.fitted.pipeline, backtest.fitted.calibration.rows
    remarks = [] if BINARY in backtest.scored else [_NO_OUTLIERS]
    if window and window > len(backtest.rows):
        remarks.append(Note(f"Too few rows for --window {window}", "All screened rows make one smaller window."))
        window = len(backtest.rows)
    comparison = backtest.compare(stream, window, progress)
    *windows, online = (tally for tally in comparison[DETECTOR] if tally.alpha == stream.alpha)
    best = recommend_window(windows, len(inliers)).window_size
    size = online.window_size if stream.online else window or best
    shown = stream.model_copy(update={"window": size})
    screening = backtest.screen(backtest.scored[DETECTOR], shown)
    moments = _as_dates(backtest.times)
    if suspicion := unlabelled_fraud(backtest.fitted):
        remarks.append(
            Note("Some fraud may be unlabelled", f"{suspicion} DIR is the store that `stream-icp fit` makes.")
        )
    if pipeline.schema.notes:
        title = "How the history was read" if pipeline.schema.entities else "Check the columns"
        remarks.append(Note(title, " ".join(pipeline.schema.notes)))
    advice = [] if stream.budget else advise(online, windows, moments, stream, len(inliers))
    if screening.tally.outliers:
        others = {
            name: backtest.screen(each, shown).tally for name, each in backtest.scored.items() if name != DETECTOR
        }
        advice.append(_beside_baselines(others, screening.tally))
    if not stream.budget and (far_over := _far_over_the_level(comparison[DETECTOR])):
        remarks.append(far_over)
    explainer = Explainer(pipeline, inliers)
    variants = {name: backtest.screen(each, shown) for name, each in backtest.variants.items()}
    return Report(
        title=f"Backtest of {source}",
        setup=" ".join([_setup(backtest), *backtest.notes]),
        screening=screening,
        procedure=stream.procedure,
        moments=moments,
        schema=pipeline.schema,
        summary=pipeline.model.summary,
        suspects=find_suspects(
            screening,
            backtest.ids,
            moments,
            pipeline.schema,
            lambda at: explainer.explain(backtest.rows.take(at), REASONS),
        ),
        comparison=comparison,
        remarks=remarks,
        advice=advice,
        contributions=[
            Contribution(name, each.tally, float(average_precision_score(each.outlier, -each.p_values)))
            for name, each in variants.items()
        ],
    )


def _setup(backtest: Backtest) -> str:
    pipeline = backtest.fitted.pipeline
    summary, entities = pipeline.model.summary, pipeline.schema.entities
    split = (
        f"{backtest.fitted_rows:,} rows "
        f"({counted(summary.outliers, 'outlier')}, {counted(summary.calibration_inliers, 'calibration inlier')})"
    )
    screened = f"{len(backtest.rows):,} ({counted(int(backtest.outlier.sum()), 'outlier')})"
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
    likely = next((field.name for field in pipeline.schema.fields if field.kind == "timestamp"), None)
    return (
        f"Shuffled with seed {summary.seed}: fitted on {split}, then screened the other {screened}. A shuffle hides "
        f"drift; to backtest in time order, name a time column{f' such as {likely!r}' if likely else ''} with --time."
    )


def _beside_baselines(baselines: dict[str, Tally], shown: Tally) -> Note:
    results = [
        f"the {name} caught {percent(tally.recall)} with {counted(tally.false_flags, 'false flag')}"
        if tally.flags
        else f"the {name} flagged nothing"
        for name, tally in baselines.items()
    ]
    text = f"Screened the same way, {', and '.join(results)}."
    forest = baselines.get(BINARY, shown)
    if recall_interval(forest.caught, forest.outliers)[0] * shown.outliers > shown.caught:
        text += ' The random forest caught clearly more, so try toolbox = ["random-forest"] in --config.'
        return Note("Beside single models", text)
    return Note("Beside single models", text, on_comparison=True)


def _far_over_the_level(tallies: list[Tally]) -> Note | None:
    """On the choices whose queue has over twice the level's share of false flags, and not by chance."""
    dirty = [each for each in tallies if each.false_share_is_high and each.false_cases > 2 * each.alpha * each.cases]
    if not dirty:
        return None
    listed = "; ".join(f"{percent(each.false_case_share)} at level {each.alpha:g} with {each.rule}" for each in dirty)
    causes = []
    if any(not each.online for each in dirty):
        causes.append("A window that holds no fraud can only err, so small windows fill the queue with false flags.")
    if any(each.online for each in dirty):
        causes.append("Under online, it points to drift, unlabelled fraud, or legitimate events that look odd in runs.")
    text = f"Their false share was {listed}. {' '.join(causes)}"
    return Note("Some choices are far over their level", text, on_comparison=True)


def _as_dates(times: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
    """Unix seconds, unless the time column holds a counter, a year or seconds since some start, which have no date."""
    if times is None:
        return None
    earliest, latest = _PLAUSIBLE_UNIX_SECONDS
    return next(
        (times / unit for unit in _UNITS_PER_SECOND if earliest < times[0] / unit <= times[-1] / unit < latest), None
    )

"""Turn a backtest into a report."""

import math

import numpy as np
from numpy.typing import NDArray

from stream_icp.evaluation.backtest import BINARY, DETECTOR, Backtest
from stream_icp.evaluation.findings import Note, recall_interval
from stream_icp.evaluation.recommendation import Recommendation, recommend_window
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.screening import Tally
from stream_icp.evaluation.suspects import find_suspects
from stream_icp.evaluation.wording import counted, duration, percent
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.run import Progress

_PLAUSIBLE_UNIX_SECONDS = (6e8, 4.2e9)
_UNITS_PER_SECOND = (1, 1e3, 1e6, 1e9)

_NO_OUTLIERS = Note(
    "No labelled outliers to learn from",
    "The rows used for fitting hold none, so the p-values are one-class and there is no binary baseline.",
)


def evaluate_backtest(
    backtest: Backtest, source: str, stream: StreamSettings, window: int | None, progress: Progress
) -> Report:
    """Compare levels, window sizes and baselines, then describe `window`, or else the recommended one."""
    pipeline, inliers = backtest.fitted.pipeline, backtest.fitted.calibration.rows
    remarks = [] if BINARY in backtest.scored else [_NO_OUTLIERS]
    if window and window > len(backtest.rows):
        remarks.append(Note(f"Too few rows for --window {window}", "All screened rows make one smaller window."))
        window = len(backtest.rows)
    comparison = backtest.compare(stream.alpha, window, stream.procedure, progress)
    at_level = [tally for tally in comparison[DETECTOR] if tally.alpha == stream.alpha]
    recommendation = recommend_window(at_level, len(inliers))
    screening = backtest.screen(DETECTOR, stream.alpha, window or recommendation.window_size, stream.procedure)
    moments = _as_dates(backtest.times)
    if pipeline.schema.notes:
        remarks.append(Note("Check the columns", " ".join(pipeline.schema.notes)))
    advice = [_beside_baselines(comparison, screening.tally)] if screening.tally.outliers else []
    return Report(
        title=f"Backtest of {source}",
        setup=_setup(backtest),
        screening=screening,
        procedure=stream.procedure,
        moments=moments,
        schema=pipeline.schema,
        summary=pipeline.model.summary,
        suspects=find_suspects(screening, backtest.ids, moments, backtest.rows, inliers, pipeline.schema),
        comparison=comparison,
        remarks=remarks,
        advice=[*advice, _window_advice(recommendation, moments, stream.window_seconds)],
    )


def _setup(backtest: Backtest) -> str:
    pipeline = backtest.fitted.pipeline
    summary = pipeline.model.summary
    split = (
        f"{len(backtest.fitted.history) + summary.calibration_inliers:,} rows "
        f"({counted(summary.outliers, 'outlier')}, {counted(summary.calibration_inliers, 'calibration inlier')})"
    )
    screened = f"{len(backtest.rows):,} ({counted(int(backtest.outlier.sum()), 'outlier')})"
    if backtest.time_column is not None:
        return (
            f"In time order by {backtest.time_column!r}: fitted on the first {split}, then screened the last "
            f"{screened}. That column is not a feature here, so --ignore it when you fit."
        )
    likely = next((field.name for field in pipeline.schema.fields if field.kind == "timestamp"), None)
    return (
        f"Shuffled with seed {summary.seed}: fitted on {split}, then screened the other {screened}. A shuffle hides "
        f"drift; to backtest in time order, name a time column{f' such as {likely!r}' if likely else ''} with --time."
    )


def _beside_baselines(comparison: dict[str, list[Tally]], shown: Tally) -> Note:
    row = comparison[DETECTOR].index(shown)
    results = [
        f"the {name} caught {percent(tally.recall)} with {counted(tally.false_flags, 'false flag')}"
        if (tally := tallies[row]).flags
        else f"the {name} flagged nothing"
        for name, tallies in comparison.items()
        if name != DETECTOR
    ]
    text = f"At the same level and window, {', and '.join(results)}."
    forest = comparison[BINARY][row] if BINARY in comparison else shown
    if recall_interval(forest.caught, forest.outliers)[0] * shown.outliers > shown.caught:
        text += ' The random forest caught clearly more, so try toolbox = ["random-forest"] in --config.'
    return Note("Beside single models", text)


def _window_advice(recommendation: Recommendation, moments: NDArray[np.float64] | None, deadline: float) -> Note:
    """A window also closes by the clock, so a slow stream would never reach the recommended size."""
    size, text = recommendation
    if moments is not None and (seconds := size * (moments[-1] - moments[0]) / len(moments)) > deadline:
        text += (
            f" At this history's pace it takes about {duration(seconds)} to fill, so raise --window-seconds from "
            f"{deadline:g} to at least {math.ceil(float(f'{1.5 * seconds:.2g}'))}, or windows will close early."
        )
    return Note(f"Recommended: --window {size}", text)


def _as_dates(times: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
    """Unix seconds, unless the time column holds a counter, a year or seconds since some start, which have no date."""
    if times is None:
        return None
    earliest, latest = _PLAUSIBLE_UNIX_SECONDS
    return next(
        (times / unit for unit in _UNITS_PER_SECOND if earliest < times[0] / unit <= times[-1] / unit < latest), None
    )

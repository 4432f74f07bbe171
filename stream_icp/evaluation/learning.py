"""Put a replay with learning on at the head of a backtest's report."""

from dataclasses import replace

import numpy as np

from stream_icp.durations import in_words
from stream_icp.evaluation.backtest import Backtest
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.suspects import REASONS, find_suspects
from stream_icp.evaluation.weeks import beside_doing_nothing, by_week
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.selection.run import Progress

_FOR_GOOD = 1e12
_ONLINE_WINDOW_SECONDS = 4 * 3_600


def with_learning(
    report: Report, backtest: Backtest, stream: StreamSettings, review_delay: float | None, progress: Progress
) -> Report:
    """The report of a backtest without refits, with the whole loop's results in place of its own."""
    if backtest.deployment is None or backtest.times is None:
        return report
    size = report.screening.window_size
    keep_events = stream.keep_events or _FOR_GOOD
    changes = {"keep_events": keep_events, "reasons": REASONS, "frozen": False, "redact": (), "hold_refits": False}
    if stream.online:
        changes |= {"window_seconds": max(stream.window_seconds, _ONLINE_WINDOW_SECONDS)}
    else:  # by count alone, as in the comparison
        changes |= {"window": size, "batch_size": size, "window_seconds": _FOR_GOOD}
    settings, never_refitted = stream.model_copy(update=changes), report.screening.flagged
    learning, made_by = backtest.deployment.run(settings, review_delay, True, progress)
    if review_delay is not None:  # verdicts move the price, which the backtest itself knows nothing of
        never_refitted = backtest.deployment.run(settings, review_delay, False, progress)[0].flagged

    refits = tuple((np.flatnonzero(np.diff(learning.versions)) + 1).tolist())
    screening = replace(
        report.screening,
        p_values=learning.p_values,
        flagged=learning.flagged,
        caseload=learning.caseload,
        refits=refits,
    )
    weeks = by_week(backtest.times, report.moments, backtest.outlier, learning, never_refitted, made_by)
    verdicts = "no verdicts" if review_delay is None else f"a verdict on each flag after {in_words(review_delay)}"
    recalibration = f", recalibration every {in_words(every)}" if (every := stream.recalibrate_every) else ""
    return replace(
        report,
        setup=f"{report.setup} They were replayed with refits at most every {in_words(stream.refit_interval)}"
        f"{recalibration} and {verdicts}.",
        screening=screening,
        suspects=find_suspects(screening, backtest.ids, report.moments, report.schema, learning.explain),
        advice=[
            beside_doing_nothing(weeks[-1]),
            *(note._replace(text=f"{note.text} (Measured without refits.)") for note in report.advice),
        ],
        weeks=weeks,
    )

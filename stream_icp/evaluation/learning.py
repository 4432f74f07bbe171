"""Replay a backtest's choice with learning on."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stream_icp.durations import in_words
from stream_icp.evaluation.backtest import Backtest
from stream_icp.evaluation.deployment import Replayed
from stream_icp.evaluation.records import copy_replay
from stream_icp.evaluation.screening import Screening
from stream_icp.evaluation.suspects import REASONS
from stream_icp.models.arithmetic import Indices
from stream_icp.models.reasons import Reason
from stream_icp.streaming.outputs.folder import OutputFolder
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.selection.run import Progress

_FOR_GOOD = 1e12
_ONLINE_WINDOW_SECONDS = 4 * 3_600


class WithLearning(NamedTuple):
    screening: Screening
    never_refitted: Screening
    explain: Callable[[Indices], list[list[Reason]]]
    setup: str


def replay_with_learning(
    backtest: Backtest,
    without_refits: Screening,
    stream: StreamSettings,
    review_delay: float | None,
    progress: Progress,
    output: OutputFolder | None,
) -> WithLearning:
    assert backtest.deployment is not None
    changes = {"keep_events": stream.keep_events or _FOR_GOOD, "reasons": max(REASONS, stream.reasons)}
    changes |= {"frozen": False, "hold_refits": False}
    if stream.online:
        changes |= {"window_seconds": max(stream.window_seconds, _ONLINE_WINDOW_SECONDS)}
    else:  # by count alone, as in the comparison
        changes |= {"batch_size": stream.window, "window_seconds": _FOR_GOOD}
    settings = stream.model_copy(update={**changes, "redact": ()})

    def screened(replayed: Replayed) -> Screening:
        p_values, flagged, versions, _, caseload = replayed
        return replace(without_refits, p_values=p_values, flagged=flagged, versions=versions, caseload=caseload)

    def deliver(folder: Path) -> None:
        if output:
            copy_replay(output, folder, backtest.fitted.pipeline.schema, backtest.later, stream)

    learning, never_refitted = backtest.deployment.run(settings, review_delay, True, progress, deliver), without_refits
    if review_delay is not None:  # verdicts move the price, which the backtest itself knows nothing of
        never_refitted = screened(backtest.deployment.run(settings, review_delay, False, progress))
    verdicts = "no verdicts" if review_delay is None else f"a verdict on each flag after {in_words(review_delay)}"
    recalibration = f", recalibration every {in_words(every)}" if (every := stream.recalibrate_every) else ""
    setup = (
        f"They were replayed with refits at most every {in_words(stream.refit_interval)}{recalibration} and {verdicts}."
    )
    return WithLearning(screened(learning), never_refitted, learning.explain, setup)

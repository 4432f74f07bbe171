"""Say which procedure or window a backtest supports, or that it supports none."""

import math
from collections.abc import Sequence

from stream_icp.conformal.online import shortfall
from stream_icp.durations import about
from stream_icp.evaluation.recommendation import prefers_online, recommend_window, window_by_resolution
from stream_icp.evaluation.screening import Tally
from stream_icp.evaluation.wording import Note, percent
from stream_icp.plurals import counted
from stream_icp.streaming.settings import StreamSettings

LONGEST_WAIT = 8 * 3_600
"""A window that takes longer than one shift to fill is never advised."""
_ENOUGH_CAUGHT = 20
"""Fewer frauds caught do not show that one choice is better than another."""


def quick_enough(windows: Sequence[Tally], pace: float) -> list[Tally]:
    """The windows that fill soon enough for their flags to be of use. `pace` is the seconds between events, or 0."""
    return [tally for tally in windows if tally.window_size * pace <= LONGEST_WAIT]


def advise(online: Tally, windows: Sequence[Tally], pace: float, stream: StreamSettings, inliers: int) -> list[Note]:
    """The tallies are of one level, and `inliers` is the calibration set's size."""
    if not (windows := quick_enough(windows, pace)):
        text = f"Any window would hold flags for over {about(LONGEST_WAIT)} at this pace. Online {_result(online)}."
        return [Note("Recommended: --procedure online", text)]
    size, reason = recommend_window(windows, inliers)
    window = next(tally for tally in windows if tally.window_size == size)
    lack = shortfall(inliers, stream.alpha, stream.confidence, stream.allowance)
    chosen = online if prefers_online(online, window, flags_alone=lack is None) else window
    wait = f", and take about {about(size * pace)} to fill" if size * pace >= 1 else ""
    of_windows = f"The best windows (--window {size}) {_result(window)}{wait}."

    both_too_false = online.false_share_is_high and window.false_share_is_high
    if both_too_false and max(online.caught, window.caught) >= _ENOUGH_CAUGHT:
        cure = "Backtest on a longer history, or lower --alpha to leave a margin."
        return [Note("No choice held the level", f"Online {_result(online)}. {of_windows} {cure}")]
    if chosen.caught < _ENOUGH_CAUGHT:
        notes = [_too_little_evidence(chosen)]
        if lack and stream.online:  # It cannot flag a lone outlier, whatever the backtest found.
            notes.append(_use_windows(*window_by_resolution(windows, inliers), pace, stream))
        return notes
    if chosen is online:
        confidence = f" --confidence {stream.confidence:g}" if stream.confidence else ""
        text = f"It decides each event at once, and {_result(online)}. {of_windows} {lack or ''}"
        return [Note(f"Recommended: --procedure online{confidence}", text.rstrip())]
    return [_use_windows(size, f"{reason} Online {_result(online)}. {lack or ''}".rstrip(), pace, stream)]


def _use_windows(size: int, reason: str, pace: float, stream: StreamSettings) -> Note:
    """`pace` is the seconds from one event to the next."""
    if (filling := size * pace) > stream.window_seconds:  # A window also closes by the clock.
        reason += (
            f" At this history's pace a window takes about {about(filling)} to fill, so raise --window-seconds from "
            f"{stream.window_seconds:g} to at least {math.ceil(float(f'{1.5 * filling:.2g}'))}, or it will close early."
        )
    return Note(f"Recommended: --window {size}", reason)


def _too_little_evidence(best: Tally) -> Note:
    cure = "a longer history, or at a higher --alpha" if best.outliers else "a history with labelled outliers"
    return Note(
        "Too little evidence to compare procedures and windows",
        f"The best choice caught {counted(best.caught, 'outlier')}, and it takes {_ENOUGH_CAUGHT} to tell choices "
        f"apart. Backtest on {cure}.",
    )


def _result(tally: Tally) -> str:
    if not tally.flags:
        return "flagged nothing"
    counting = "cases" if tally.joined else "flags"
    return f"caught {percent(tally.recall)} with {percent(tally.false_case_share)} of the {counting} false"

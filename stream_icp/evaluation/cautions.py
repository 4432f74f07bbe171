"""The limits of the guarantee, each with a screening's own numbers."""

import math
from collections.abc import Sequence

from stream_icp.conformal.procedures import min_flags
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.evaluation.wording import Note, percent
from stream_icp.plurals import counted

_LIMIT = Note(
    "A budget is a limit",
    "It saves up three days of cases at most. Once they are spent, even blatant fraud opens no case, unless --block "
    "takes it.",
)
_FORECAST = Note(
    "A budget promises no false share",
    "It takes the best cases that there are, however good. The forecast of false cases comes from the calibration "
    "inliers. It is too high where fraud hides among them, and too low when honest traffic has changed.",
)


def cautions(screening: Screening, other_sizes: Sequence[Tally] = ()) -> list[Note]:
    """`other_sizes` are tallies at the same level, to compare window sizes."""
    if screening.budget:
        return [_LIMIT, _FORECAST, _one_calibration_set(screening)]
    if screening.online:
        return [_online_resolution(screening), _whole_queue(screening.tally), _one_calibration_set(screening)]
    return [_resolution(screening), _per_window(screening.tally, other_sizes), _one_calibration_set(screening)]


def _resolution(screening: Screening) -> Note:
    size, window, alpha = screening.calibration_size, screening.window_size, screening.alpha
    needed = min_flags(window, size, alpha)
    text = f"With {size:,} calibration inliers no p-value is below 1/{size + 1:,}. At level {alpha:g}, "
    if needed == 1:
        text += f"that is fine enough to flag a lone outlier in a window of {window:,}."
        text += f" In windows above {int(alpha * (size + 1)):,} it would not be."
    else:
        text += (
            f"a window of {window:,} can flag only when at least {needed:,} events are extreme together "
            f"(min_flags). Flagging a lone outlier takes {math.ceil(window / alpha) - 1:,} calibration inliers."
        )
    return Note("Resolution is limited", text)


def _online_resolution(screening: Screening) -> Note:
    size = screening.calibration_size
    text = screening.shortfall or f"With {size:,} calibration inliers, that is fine enough to flag a lone outlier."
    return Note("Resolution is limited", f"No p-value is below 1/{size + 1:,}. {text}")


def _whole_queue(tally: Tally) -> Note:
    return Note(
        "The guarantee has a margin",
        f"The false cases to expect are at most {percent(tally.alpha)} of all cases, plus 2, plus one window's for "
        "each partition, plus the allowance while nothing is being found (100 in a million events, unless you set "
        "it). That margin matters when cases are few. Profiles and reports make events depend on each other, so with "
        "them the level is measured rather than proved.",
    )


def _per_window(tally: Tally, other_sizes: Sequence[Tally]) -> Note:
    text = (
        f"A window with no outlier still raises a false flag with a chance of up to {percent(tally.alpha)}, so the "
        f"false share of all flags pooled can exceed the level. Here {tally.windows_without_outliers:,} of "
        f"{counted(tally.windows, 'window')} held no outlier."
    )
    if shares := [
        f"{percent(t.false_share)} with windows of {t.window_size:,}" for t in other_sizes or [tally] if t.flags
    ]:
        text += f" The pooled false share was {'; '.join(shares)}."
    return Note(
        "The guarantee is per window", text + " Where outliers are rarer than here, use online or larger windows."
    )


def _one_calibration_set(screening: Screening) -> Note:
    size = screening.calibration_size
    rank, low, high = screening.tally.calibration_luck(size)
    return Note(
        "It averages over calibration sets",
        f"A deployment keeps one. The bar for a flag here is set by the {counted(rank, 'most extreme inlier')} of "
        f"{size:,}, so a given set lets through {low:.2g} to {high:.2g} times the nominal number of inliers "
        "(5th to 95th percentile). More calibration inliers narrow that. Drifting or dependent inliers void the "
        "guarantee, and labels gathered only from flags tie a refit weakly to the calibration set: "
        "stream-icp recalibrate on a fresh random sample removes that tie.",
    )

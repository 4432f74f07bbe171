"""Choose a window size from backtests at one level, and then between that window and the online procedure."""

from collections.abc import Sequence
from typing import NamedTuple

from stream_icp.conformal.procedures import min_flags
from stream_icp.evaluation.screening import Tally
from stream_icp.evaluation.wording import percent
from stream_icp.plurals import counted

_ENOUGH_WINDOWS = 3
_NEARLY_AS_MANY = 0.9
_WORTH_A_CLEAN_QUEUE = 0.5
_MOST_WINDOWS_WITHOUT_OUTLIERS = 0.2


class Recommendation(NamedTuple):
    window_size: int
    reason: str


def recommend_window(tallies: Sequence[Tally], calibration_size: int) -> Recommendation:
    """Prefer a small window, which decides sooner, unless it costs recall or lets false flags pile up."""
    tallies = sorted(tallies, key=lambda tally: tally.window_size)
    tallies = [tally for tally in tallies if tally.windows >= _ENOUGH_WINDOWS] or tallies
    useful = [tally for tally in tallies if tally.caught]
    if not useful:
        return window_by_resolution(tallies, calibration_size)
    near_level = [tally for tally in useful if not tally.false_share_is_high]
    if not near_level:
        best = min(useful, key=lambda tally: tally.false_flags / tally.flags)
        return Recommendation(
            best.window_size,
            f"No size that caught an outlier kept the pooled false share near the level. This one came closest, with "
            f"{best.false_flags:,} false of {counted(best.flags, 'flag')}.",
        )
    occupied = [t for t in near_level if t.windows_without_outliers <= _MOST_WINDOWS_WITHOUT_OUTLIERS * t.windows]
    eligible = occupied or near_level
    most = max(tally.caught for tally in eligible)
    best = next(tally for tally in eligible if tally.caught >= _NEARLY_AS_MANY * most)
    if len(tallies) == 1:
        return Recommendation(best.window_size, "The backtest has too few rows to compare it with another size.")
    reason = (
        f"It caught {percent(best.recall)} of the outliers with a pooled false share of {percent(best.false_share)}."
    )
    if smaller := [tally for tally in tallies if tally.window_size < best.window_size]:
        reason += (
            f" Windows of {smaller[-1].window_size:,} decide sooner, but {_fault(smaller[-1], near_level, eligible)}."
        )
    if best is not tallies[-1]:
        reason += " Larger windows delay flags" + (
            " and caught no more." if all(t.caught <= best.caught for t in tallies[tallies.index(best) :]) else "."
        )
    return Recommendation(best.window_size, reason)


def prefers_online(online: Tally, window: Tally, flags_alone: bool) -> bool:
    """Online flags sooner and holds the whole queue, so it wins unless it costs recall or gives a dirtier queue.

    If the calibration set is too small for it to flag a lone outlier, it wins only where the window fails.
    """
    if not online.caught:
        return False
    if not window.caught:
        return True
    cleaner = online.false_flags / online.flags <= window.false_flags / window.flags
    if window.false_share_is_high and cleaner:
        return online.caught >= _WORTH_A_CLEAN_QUEUE * window.caught
    nearly_as_many = online.caught >= _NEARLY_AS_MANY * window.caught
    return flags_alone and nearly_as_many and (cleaner or not online.false_share_is_high)


def _fault(tally: Tally, near_level: Sequence[Tally], eligible: Sequence[Tally]) -> str:
    if not tally.caught or tally in eligible:
        return f"caught {percent(tally.recall)}"
    if tally not in near_level:
        return f"{percent(tally.false_share)} of their flags were false"
    return f"{percent(tally.windows_without_outliers / tally.windows)} of them held no outlier, so could only err"


def window_by_resolution(tallies: Sequence[Tally], calibration_size: int) -> Recommendation:
    """The choice that needs no caught outlier to be made."""
    sizes = sorted(tally.window_size for tally in tallies)
    basis = "This follows from the size of the calibration set, and not from the backtest: of the sizes compared, it"
    if sharp := [size for size in sizes if min_flags(size, calibration_size, tallies[0].alpha) == 1]:
        return Recommendation(sharp[-1], f"{basis} is the largest at which a lone outlier can be flagged.")
    return Recommendation(sizes[0], f"{basis} needs the fewest extreme events at once.")

"""What the statistical checks find in a screening, in sentences made from its own numbers."""

from collections.abc import Callable, Sequence

import numpy as np

from stream_icp.conformal.procedures import min_flags
from stream_icp.evaluation.headline import LITTLE
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.evaluation.wording import Note, decimal, percent
from stream_icp.plurals import counted

LUCK = "Above the level, within the luck of one calibration set"
_FEW_OUTLIERS = 20


def judge(screening: Screening, hindsight: Callable[[], float], other_sizes: Sequence[Tally] = ()) -> list[Note]:
    """`hindsight` gives the best recall of any one threshold at the level.

    `other_sizes` are tallies at the same level, so that a lucky window size cannot hide the rest.
    """
    tally = screening.tally
    excess = (
        [_queue_excess(screening)] if screening.online else [_pooled_excess(tally), _excess(screening, other_sizes)]
    )
    notes = [note for note in (screening.check.note, *excess, _thin_evidence(tally)) if note]
    if tally.recall is not None and tally.recall < LITTLE and tally.budget is None:
        return _why_little(screening, hindsight()) + notes
    return notes


def _excess(screening: Screening, other_sizes: Sequence[Tally]) -> Note | None:
    tally, size = screening.tally, screening.calibration_size
    if high := [each for each in other_sizes or [tally] if each.mean_fdp_is_high]:
        means = ", ".join(f"{percent(each.mean_fdp)} with windows of {each.window_size:,}" for each in high[:3])
        if all(each.mean_fdp <= each.alpha * each.calibration_luck(size)[2] for each in high):
            return Note(
                LUCK,
                f"The mean false share per window is {means}. The level of {percent(tally.alpha)} holds on average "
                f"over calibration sets, and one of {size:,} inliers can run this much above it.",
            )
        return Note(
            "False flags exceed the level" + ("" if tally in high else " at other window sizes"),
            f"The mean false share per window is {means}, clearly above the level of {percent(tally.alpha)}. "
            f"{screening.check.cause} A lower --alpha leaves a margin.",
        )
    return None


def _pooled_excess(tally: Tally) -> Note | None:
    """Where the mean per window is within the level, and so does not explain the headline."""
    if tally.outliers and tally.false_share_is_high and not tally.mean_fdp_is_high:
        return Note(
            "The pooled false share is above the level",
            f"{percent(tally.false_share)} of all flags are false. The level of {percent(tally.alpha)} bounds the "
            f"expected proportion per window, where a window without flags counts as zero; its mean here is "
            f"{percent(tally.mean_fdp)}.",
        )
    return None


def _queue_excess(screening: Screening) -> Note | None:
    tally, size = screening.tally, screening.calibration_size
    if not (tally.outliers and tally.false_share_is_high):
        return None
    text = f"{percent(tally.false_case_share)} of all cases are false, at a level of {percent(tally.alpha)}. "
    if tally.false_cases <= tally.alpha * tally.calibration_luck(size)[2] * tally.cases:
        return Note(
            LUCK, f"{text}One set of {size:,} inliers can run this much above it; --confidence allows for that."
        )
    return Note("False flags exceed the level", text + screening.check.cause)


def _thin_evidence(tally: Tally) -> Note | None:
    if not tally.outliers:
        return Note(
            "Recall cannot be measured", "With no outlier to catch, this shows only how often inliers are flagged."
        )
    if tally.outliers >= _FEW_OUTLIERS:
        return None
    text = f"The screened events hold only {counted(tally.outliers, 'outlier')}, so go by the intervals."
    return Note("Few outliers to judge by", text)


def _why_little(screening: Screening, hindsight: float) -> list[Note]:
    tally, size = screening.tally, screening.calibration_size
    outliers = screening.p_values[screening.outlier]
    inliers = np.sort(screening.p_values[~screening.outlier])
    at_floor = int((outliers < 1.5 / (size + 1)).sum())
    notes = []
    if hindsight < LITTLE and at_floor < LITTLE * len(outliers):
        top = np.argsort(screening.p_values, kind="stable")[: min(100, len(outliers))]
        below = (np.searchsorted(inliers, outliers, "left") + np.searchsorted(inliers, outliers, "right")) / 2
        notes.append(
            Note(
                "Why it flags little: weak separation",
                f"These columns do not set outliers far enough apart from inliers. Among the "
                f"{counted(len(top), 'most suspicious event')}, {percent(screening.outlier[top].mean())} are outliers, "
                f"against {percent(screening.outlier.mean())} overall (AUC {1 - below.mean() / len(inliers):.2f}), but "
                f"level {tally.alpha:g} asks for cases that are {percent(1 - tally.alpha)} right. More telling "
                "columns or more labelled outliers can help; another window size hardly will.",
            )
        )
    if screening.online:
        if screening.shortfall:
            notes.append(Note("Why it flags little: resolution", screening.shortfall))
        return notes or [_thin_margins(screening, hindsight, "online opens up only while cases keep coming")]
    needed = min_flags(screening.window_size, size, tally.alpha)
    held = screening.per_window(screening.outlier)
    stranded = int(held[held < needed].sum())
    if stranded >= LITTLE * len(outliers) or (needed > 1 and not notes):
        notes.append(
            Note(
                "Why it flags little: resolution",
                f"With {size:,} calibration inliers no p-value is below 1/{size + 1:,}, so a window of "
                f"{screening.window_size:,} flags nothing unless {needed:,} events are extreme together. A window held "
                f"{held.mean():,.1f} outliers on average, and {at_floor:,} of {len(outliers):,} had the smallest "
                "possible p-value. More inliers in the history, a smaller window or a higher level lowers that bar.",
            )
        )
    bar = (
        f"a lone flag in a window of {screening.window_size:,} needs p ≤ {decimal(tally.alpha / screening.window_size)}"
    )
    return notes or [_thin_margins(screening, hindsight, bar)]


def _thin_margins(screening: Screening, hindsight: float, bar: str) -> Note:
    median = float(np.median(screening.p_values[screening.outlier]))
    return Note(
        "Why it flags little: thin margins",
        f"A threshold picked with hindsight would catch {percent(hindsight)} at this level, but the median outlier "
        f"has p = {decimal(median)}, and {bar}. A higher level flags more.",
    )

"""What a screening means, in plain sentences made from its own numbers."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from stream_icp.conformal.procedures import min_flags
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.evaluation.uniformity import check_inliers
from stream_icp.evaluation.wording import counted, decimal, percent

_LITTLE = 0.25
_FEW_OUTLIERS = 20
_LUCK = "Above the level, within the luck of one calibration set"


class Note(NamedTuple):
    title: str
    text: str
    on_comparison: bool = False
    """It only comments on the table of models and windows, so it is printed only with that."""


class Verdict(NamedTuple):
    """The result in one sentence, and what qualifies it."""

    tone: Literal["good", "mixed", "poor"]
    headline: str
    notes: list[Note]


def judge(screening: Screening, other_sizes: Sequence[Tally] = ()) -> Verdict:
    """`other_sizes` are tallies at the same level, so that a lucky window size cannot hide the rest."""
    tally = screening.tally
    excess = _queue_excess(screening) if screening.online else _excess(screening, other_sizes)
    notes = [note for note in (_drift(screening), excess, _thin_evidence(tally)) if note]
    if tally.recall is not None and tally.recall < _LITTLE and tally.budget is None:
        return Verdict("poor", _headline(screening), _why_little(screening) + notes)
    return Verdict("mixed" if any(note.title != _LUCK for note in notes) else "good", _headline(screening), notes)


def describe_cases(screening: Screening, days: float | None) -> Note | None:
    """What analysts would have had to review, in so many `days`, beside the forecast that needed no label."""
    tally, caseload = screening.tally, screening.caseload
    if caseload is None or not tally.cases:
        return None
    pace = f", or {tally.cases / days:,.1f} a day" if days else ""
    text = (
        f"The flags make {counted(tally.cases, 'case')}{pace}. Of those, {tally.false_cases:,} had no outlier "
        f"({percent(tally.false_case_share)}), where the calibration set forecast {caseload.expected_false:,.0f}."
    )
    blocked, false_blocks = caseload.cases_and_false(screening.outlier, caseload.blocked)
    if blocked:
        text += f" Blocks came in {counted(blocked, 'case')}, of which {false_blocks:,} had no outlier."
    if caseload.held_back:
        text += f" A spent budget kept {counted(caseload.held_back, 'suspicious event')} from opening a case."
    return Note("Cases", text)


def _headline(screening: Screening) -> str:
    tally = screening.tally
    if not tally.outliers:
        return (
            f"None of the {len(screening):,} screened events is labelled an outlier, and "
            f"{f'{tally.flags:,}' if tally.flags else 'none'} {'were' if tally.flags > 1 else 'was'} flagged."
        )
    if not tally.flags:
        return f"No flags: caught 0 of {counted(tally.outliers, 'outlier')}."
    return (
        f"Caught {tally.caught:,} of {counted(tally.outliers, 'outlier')} ({percent(tally.recall)}); "
        f"{tally.false_flags:,} of {counted(tally.flags, 'flag')} {'was' if tally.false_flags == 1 else 'were'} "
        f"false ({percent(tally.false_share)})."
    )


def _drift(screening: Screening) -> Note | None:
    inliers, size = screening.p_values[~screening.outlier], screening.calibration_size
    if not (failed := [check for check in check_inliers(inliers, size) if check.too_many]):
        if (gap := screening.inlier_shift) is None:
            return None
        return Note(
            "The inliers have drifted",
            f"Their p-values have shifted by up to {100 * gap:.0f} percentage points, more than chance explains. That "
            "has not clearly added false flags, but more drift could: run `stream-icp recalibrate` regularly.",
        )
    worst = max(failed, key=lambda check: check.share / check.threshold)
    return Note(
        "The screened inliers differ from the calibration inliers",
        f"{percent(worst.share)} of them have p ≤ {worst.threshold:g}, where at most {percent(worst.threshold)} is "
        "expected: more than chance explains. The data drifts, a feature grows with time, or outliers are labelled as "
        "inliers. The guarantee does not hold under drift: leave out such features with --ignore, and recalibrate on "
        "recent data.",
    )


def _excess(screening: Screening, other_sizes: Sequence[Tally]) -> Note | None:
    tally, size = screening.tally, screening.calibration_size
    if high := [each for each in other_sizes or [tally] if each.mean_fdp_is_high]:
        means = ", ".join(f"{percent(each.mean_fdp)} with windows of {each.window_size:,}" for each in high[:3])
        if all(each.mean_fdp <= each.alpha * each.calibration_luck(size)[2] for each in high):
            return Note(
                _LUCK,
                f"The mean false share per window is {means}. The level of {percent(tally.alpha)} holds on average "
                f"over calibration sets, and one of {size:,} inliers can run this much above it.",
            )
        return Note(
            "False flags exceed the level" + ("" if tally in high else " at other window sizes"),
            f"The mean false share per window is {means}, clearly above the level of {percent(tally.alpha)}. Drift "
            "or an unlucky calibration set can cause that; a lower --alpha leaves a margin.",
        )
    if tally.outliers and tally.false_share_is_high:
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
            _LUCK, f"{text}One set of {size:,} inliers can run this much above it; --confidence allows for that."
        )
    return Note(
        "False flags exceed the level",
        f"{text}The usual cause is drift, which verdicts on flags and recalibration counter. If outliers are very "
        "rare, it may be the few false flags that online risks to catch a lone one.",
    )


def _thin_evidence(tally: Tally) -> Note | None:
    if not tally.outliers:
        return Note(
            "Recall cannot be measured", "With no outlier to catch, this shows only how often inliers are flagged."
        )
    if tally.outliers >= _FEW_OUTLIERS:
        return None
    low, high = recall_interval(tally.caught, tally.outliers)
    return Note(
        "Few outliers to judge by",
        f"With {counted(tally.outliers, 'outlier')} among the screened events, the true recall may be anywhere from "
        f"{percent(low)} to {percent(high)} (95% interval).",
    )


def recall_interval(caught: int, outliers: int) -> tuple[float, float]:
    """The exact 95% binomial interval."""
    interval = stats.binomtest(caught, outliers).proportion_ci()
    return float(interval.low), float(interval.high)


def _why_little(screening: Screening) -> list[Note]:
    tally, size = screening.tally, screening.calibration_size
    outliers = screening.p_values[screening.outlier]
    inliers = np.sort(screening.p_values[~screening.outlier])
    hindsight = _recall_in_hindsight(screening)
    at_floor = int((outliers < 1.5 / (size + 1)).sum())
    notes = []
    if hindsight < _LITTLE and at_floor < _LITTLE * len(outliers):
        top = np.argsort(screening.p_values, kind="stable")[: min(100, len(outliers))]
        below = (np.searchsorted(inliers, outliers, "left") + np.searchsorted(inliers, outliers, "right")) / 2
        notes.append(
            Note(
                "Why it flags little: weak separation",
                f"These columns do not set outliers far enough apart from inliers. Among the "
                f"{counted(len(top), 'most suspicious event')}, {percent(screening.outlier[top].mean())} are outliers, "
                f"against {percent(screening.outlier.mean())} overall (AUC {1 - below.mean() / len(inliers):.2f}), but "
                f"level {tally.alpha:g} asks for flags that are {percent(1 - tally.alpha)} right. Even a threshold "
                f"picked with hindsight would catch {percent(hindsight)} at that precision. More telling columns or "
                "more labelled outliers can help; another window size hardly will. Meanwhile, give a --budget "
                "of cases a day, or accept more false flags with a higher --alpha.",
            )
        )
    if screening.online:
        if screening.shortfall:
            notes.append(Note("Why it flags little: resolution", screening.shortfall))
        return notes or [_thin_margins(screening, hindsight, "online opens up only while cases keep coming")]
    needed = min_flags(screening.window_size, size, tally.alpha)
    held = screening.per_window(screening.outlier)
    stranded = int(held[held < needed].sum())
    if stranded >= _LITTLE * len(outliers) or (needed > 1 and not notes):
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


def _recall_in_hindsight(screening: Screening) -> float:
    """The best recall of any one p-value threshold whose pooled false share is within the level."""
    _, group, sizes = np.unique(screening.p_values, return_inverse=True, return_counts=True)
    flags, caught = sizes.cumsum(), np.bincount(group, weights=screening.outlier).cumsum()
    return float(caught[flags - caught <= screening.alpha * flags].max(initial=0) / caught[-1])

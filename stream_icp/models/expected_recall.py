"""How much a model can be expected to flag and, if that is little, why."""

import numpy as np
from msgspec.structs import replace

from stream_icp.conformal.procedures import min_flags
from stream_icp.models.arithmetic import Floats
from stream_icp.models.summary import FEW_CALIBRATION_INLIERS, Summary

_WINDOW = 1_000
_OUTLIERS = 20
_ALPHA = 0.1
_LITTLE = 0.1
_FEWEST_TO_JUDGE = 5
_SUSPICIOUS = 0.02


def with_expected_recall(summary: Summary, outranked_by: Floats) -> Summary:
    """`outranked_by` holds, for each held-out outlier, the share of inliers that look at least as suspicious."""
    size, warnings = summary.calibration_inliers, []
    fewest = min_flags(_WINDOW, size, _ALPHA)
    if fewest > _OUTLIERS:
        warnings.append(
            f"{FEW_CALIBRATION_INLIERS} With {size:,} calibration inliers no p-value is below "
            f"1/{size + 1:,}, so at level {_ALPHA} a window of {_WINDOW:,} flags nothing unless {fewest:,} events are "
            "extreme together. More history, smaller windows or a higher level would help."
        )
    recall = None
    if len(outranked_by) >= _FEWEST_TO_JUDGE:
        recall = _recall((1 + size * outranked_by) / (size + 1))
        if _recall(outranked_by) < _LITTLE or (recall < _LITTLE and not warnings):
            warnings.append(_weak_signal(outranked_by))
    return replace(
        summary,
        expected_recall=recall,
        weak=bool(warnings),
        warnings=[*summary.warnings, *warnings],
    )


def _recall(p_values: Floats) -> float:
    """The share of outliers under the Benjamini-Hochberg threshold of a typical window."""
    p_values = np.sort(p_values)
    found = np.arange(1, len(p_values) + 1) / len(p_values)
    flags = (_WINDOW - _OUTLIERS) * p_values + _OUTLIERS * found
    # Outliers that would not make up two flags a window are luck in the sample, not something to count on.
    passed = (p_values <= _ALPHA * flags / _WINDOW) & (flags >= 2)
    return float(found[passed].max(initial=0.0))


def _weak_signal(outranked_by: Floats) -> str:
    caught = float(np.mean(outranked_by <= _SUSPICIOUS))
    false = _SUSPICIOUS * (_WINDOW - _OUTLIERS)
    return (
        "Little will be flagged, because the signal in these columns is too weak for rare outliers. A threshold that "
        f"{_SUSPICIOUS:.0%} of inliers cross catches {caught:.0%} of held-out outliers; with {_OUTLIERS / _WINDOW:.0%} "
        f"outliers, {false / (false + _OUTLIERS * caught):.0%} of those flags would be false, where level {_ALPHA} "
        f"allows {_ALPHA:.0%}. The p-values are still valid and rank events for review. Better columns would help."
    )

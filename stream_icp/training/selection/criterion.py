"""Judge models by the extreme tail, and decide which of them to blend."""

import math
from typing import NamedTuple

import numpy as np

from stream_icp.models.arithmetic import Floats
from stream_icp.models.blend import Tail
from stream_icp.models.catalogue import BUILT_INS, USUAL_PRIOR
from stream_icp.models.outside.model import OutsideModel
from stream_icp.models.toolbox import LARGE_BOOSTING
from stream_icp.training.selection.cross_validation import Trial

CRITERION = "how high held-out outliers rank among the most suspicious 2% of inliers; 1 is best"

TAIL = 0.02
_SHARPNESS = 2.0
_TAIL_NOISE = 0.01
"""The criterion also hangs on a few extreme inliers, a source of error that more labels do not reduce."""
_ONE_CLASS_PRIOR = 0.1
_GROWTH_FROM = 40
_MOST_GROWTH = 4.0
_SMALLEST_WEIGHT = 0.05
_MOST_MEMBERS = 4
_MOST_FOR_UNKNOWN = 2
_BUDGET = 10.0
"""Estimated microseconds per event."""
_NEGLIGIBLE = 0.01


class WeightedTrial(NamedTuple):
    trial: Trial
    weight: float
    sign: int
    tail: Tail


def outranked_by(inliers: Floats, outliers: Floats) -> Floats:
    """For each outlier, the share of inliers whose conformity score is as low."""
    return np.sort(inliers).searchsorted(outliers, side="right") / len(inliers)


def depths(inliers: Floats, outliers: Floats) -> Floats:
    """How deep each outlier lies in the inliers' tail, on a logarithmic scale: 0 outside it, 1 beyond every inlier."""
    ranks = 1 + len(inliers) * outranked_by(inliers, outliers)
    edge = max(TAIL * (len(inliers) + 1), 10.0)
    depth: Floats = np.maximum(1 - np.log(ranks) / math.log(edge), 0.0)
    return depth


def standard_error(values: Floats) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))


def orientation(trial: Trial) -> tuple[int, Floats]:
    """The better sign of a model's scores, and the outliers' depths under it. A binary model knows its sign."""
    if trial.candidate.binary or len(trial.outliers) < 2:
        return 1, depths(trial.inliers, trial.outliers)
    both = [(sign, depths(sign * trial.inliers, sign * trial.outliers)) for sign in (1, -1)]
    return max(both, key=lambda option: float(option[1].mean()))


def choose_known(trials: list[Trial]) -> list[WeightedTrial]:
    """The blend for outliers like the labelled ones.

    With few labels the best score is mostly luck, so weights start from a prior and follow the criterion more sharply
    as labels grow.
    """
    count = len(trials[0].outliers)
    sharpness = _SHARPNESS / math.sqrt(1 / count + _TAIL_NOISE) if count > 1 else 0.0
    options = []
    for trial in trials:
        sign, depth = orientation(trial)
        weight = _prior(trial, sign) * math.exp(sharpness * float(depth.mean()) if count else 0.0)
        options.append(WeightedTrial(trial, weight, sign, Tail.fit(sign * trial.inliers)))
    leader, *rest = sorted(options, key=lambda pick: (-pick.weight / max(pick.trial.cost, _BUDGET), pick.trial.cost))
    picks, budget = [leader], max(_BUDGET, 2 * leader.trial.cost)
    for pick in rest:
        affordable = sum(other.trial.cost for other in (*picks, pick)) <= budget
        if affordable and len(picks) < _MOST_MEMBERS and pick.weight >= _SMALLEST_WEIGHT * leader.weight:
            picks.append(pick)
    picks = _without_spare(picks)
    total = sum(pick.weight for pick in picks)
    return [pick._replace(weight=pick.weight / total) for pick in picks]


def choose_unknown(trials: list[Trial]) -> list[WeightedTrial]:
    """The blend for kinds that nobody has labelled: one-class models, in equal parts and never flipped."""
    options = [trial for trial in trials if not trial.candidate.binary]
    if len(trials[0].outliers):
        options.sort(key=lambda trial: (-depths(trial.inliers, trial.outliers).mean(), trial.cost))
    chosen = options[:_MOST_FOR_UNKNOWN]
    return [WeightedTrial(trial, 1 / len(chosen), 1, Tail.fit(trial.inliers)) for trial in chosen]


def _prior(trial: Trial, sign: int) -> float:
    candidate, count = trial.candidate, len(trial.outliers)
    if not candidate.binary:  # It needs no label, so it counts for more when there are next to none.
        return _ONE_CLASS_PRIOR + (1 / count if sign > 0 else 0.0)
    if candidate.model is None:
        return 1.0 if isinstance(candidate.estimator, OutsideModel) else USUAL_PRIOR
    if candidate.name == LARGE_BOOSTING.name:  # it inherits the trust that the forest would have
        return _MOST_GROWTH
    built_in = BUILT_INS[candidate.model]
    return built_in.prior * math.pow(min(max(count / _GROWTH_FROM, 1.0), _MOST_GROWTH), built_in.growth)


def _without_spare(picks: list[WeightedTrial]) -> list[WeightedTrial]:
    """Drop members, dearest first, while the labels show that the blend ranks the outliers alike without them."""
    whole = _blend_depths(picks)
    if len(whole) * _NEGLIGIBLE < 1:
        return picks
    for spare in sorted(picks, key=lambda pick: -pick.trial.cost):
        fewer = [pick for pick in picks if pick is not spare]
        if fewer and np.abs(whole - _blend_depths(fewer)).mean() + 1 / len(whole) < _NEGLIGIBLE:
            picks = fewer
    return picks


def _blend_depths(picks: list[WeightedTrial]) -> Floats:
    inliers = np.sum([pick.weight * pick.tail(pick.sign * pick.trial.inliers) for pick in picks], axis=0)
    outliers = np.sum([pick.weight * pick.tail(pick.sign * pick.trial.outliers) for pick in picks], axis=0)
    return depths(-inliers, -outliers)

"""Decide, from held-out training rows alone, which events may skip the costly models."""

from dataclasses import replace

import numpy as np

from stream_icp.models.blend import Tail
from stream_icp.models.ensemble import Cascade
from stream_icp.training.selection.blending import BlendChoice
from stream_icp.training.selection.criterion import WeightedTrial, outranked_by
from stream_icp.training.selection.cross_validation import Trial

_FEWEST_FOUND = 100
"""With fewer outliers in the blend's tail, nothing shows that a cheap model would let the next one through."""
_LOSS = 0.002
"""The share of the blend's criterion that the gate may cost, before the margin."""
_MARGIN = 2.0
_SMALLEST_SHARE = 0.1
_ODD_SHARE = 0.02
"""Events that a one-class model finds this odd always get every model."""
_WORTHWHILE = 0.7


def with_cascade(choice: BlendChoice, trials: list[Trial]) -> tuple[BlendChoice, Cascade | None]:
    """The cheapest cascade that spares next to no outlier that the blend finds. Its gate may be a new member."""
    if np.count_nonzero(choice.depths) < _FEWEST_FOUND:
        return choice, None
    odd = [pick.trial for pick in choice.unknown]
    best, least = None, _WORTHWHILE * sum(trial.cost for trial in choice.members)
    for gate in trials:
        if not gate.candidate.binary or gate.candidate.model is None:
            continue
        costly = [
            trial
            for trial, *_ in choice.known
            if trial.cost > gate.cost and trial not in odd and not trial.candidate.frozen
        ]
        share = _share_to_pass(gate, odd, choice)
        always = sum(trial.cost for trial in dict.fromkeys([*choice.members, gate]) if trial not in costly)
        if (cost := always + (share + _ODD_SHARE) * sum(trial.cost for trial in costly)) < least:
            best, least = (gate, share, costly), cost
    if best is None:
        return choice, None
    gate, share, costly = best
    members = list(dict.fromkeys([*choice.members, gate]))
    gates = {gate: share} | dict.fromkeys(odd, _ODD_SHARE)
    tail, picks = Tail.fit(gate.inliers), {pick.trial: pick for pick in choice.known}
    return replace(choice, members=members), Cascade(
        gates=[members.index(trial) for trial in gates],
        thresholds=[_threshold(trial, part) for trial, part in gates.items()],
        costly=[members.index(trial) for trial in costly],
        knots=tail.scores,
        stand_ins=[_as_rare(tail, picks[trial]) for trial in costly],
    )


def _as_rare(gate: Tail, pick: WeightedTrial) -> list[float]:
    """The member's scores that have the surprises of the gate's knots."""
    scores = np.interp(gate.surprises, pick.tail.surprises[::-1], pick.tail.scores[::-1])
    return [pick.sign * float(score) for score in scores]


def _threshold(trial: Trial, share: float) -> float:
    return float(np.quantile(trial.inliers, share, method="lower"))


def _share_to_pass(gate: Trial, odd: list[Trial], choice: BlendChoice) -> float:
    """The share of inliers that this gate must pass on."""
    needed = outranked_by(gate.inliers, gate.outliers)
    for trial in odd:
        needed[trial.outliers <= _threshold(trial, _ODD_SHARE)] = 0.0
    order = np.argsort(-needed, kind="stable")
    first_kept = np.cumsum(choice.depths[order]).searchsorted(_LOSS * choice.depths.sum(), side="right")
    share = min(max(_MARGIN * needed[order[first_kept]], _SMALLEST_SHARE), 1.0)
    return float(np.mean(gate.inliers <= _threshold(gate, share)))  # Tied scores pass together.

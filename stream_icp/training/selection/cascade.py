"""Decide, from held-out training rows alone, which events may skip the costly models."""

import math
from dataclasses import replace

import numpy as np

from stream_icp.models.arithmetic import Floats
from stream_icp.models.blend import Blend, Tail, Term
from stream_icp.models.ensemble import Cascade
from stream_icp.training.selection.blending import BlendChoice
from stream_icp.training.selection.criterion import TAIL, outranked_by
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
    terms = [term for term in choice.blend.known.terms if members[term.member] in costly]
    scores = np.column_stack([trial.inliers for trial in members])
    gates = [members.index(trial) for trial in (gate, *odd)]
    return replace(choice, members=members), _cascade(gates, share, terms, scores)


def renewed_cascade(old: Cascade, old_blend: Blend, blend: Blend, inliers: Floats, outliers: Floats) -> Cascade:
    """The cascade for retrained members, from their scores of held-out inliers and the gate's of all outliers.

    The gate passes as many inliers as it did. It passes more if it must, to let through as many outliers as the blend
    finds: it may be blind to a new kind of fraud.
    """
    # A stand-in is as rare as the gate's score, so its member's tail tells how rare the old threshold was.
    term = next(term for term in old_blend.known.terms if term.member == old.costly[0])
    stand_in = np.interp(old.thresholds[:1], old.knots, old.stand_ins[0])
    share = math.exp(-term.tail(term.sign * stand_in)[0])
    found = np.mean(np.array(blend.outranked_by) <= TAIL)
    needed = float(np.quantile(outranked_by(inliers[:, old.gates[0]], outliers), found, method="lower"))
    terms = [term for term in blend.known.terms if term.member in old.costly]
    return _cascade(old.gates, min(max(share, _MARGIN * needed), 1.0), terms, inliers)


def _cascade(gates: list[int], share: float, costly: list[Term], inliers: Floats) -> Cascade:
    """The first gate passes `share` of the inliers. The others are one-class models."""
    tail, shares = Tail.fit(inliers[:, gates[0]]), [share] + [_ODD_SHARE] * (len(gates) - 1)
    return Cascade(
        gates=gates,
        thresholds=[_threshold(inliers[:, gate], part) for gate, part in zip(gates, shares, strict=True)],
        costly=[term.member for term in costly],
        knots=tail.scores,
        stand_ins=[_as_rare(tail, term) for term in costly],
    )


def _as_rare(gate: Tail, term: Term) -> list[float]:
    """The member's scores that have the surprises of the gate's knots."""
    scores = np.interp(gate.surprises, term.tail.surprises[::-1], term.tail.scores[::-1])
    return [term.sign * float(score) for score in scores]


def _threshold(inliers: Floats, share: float) -> float:
    return float(np.quantile(inliers, share, method="lower"))


def _share_to_pass(gate: Trial, odd: list[Trial], choice: BlendChoice) -> float:
    """The share of inliers that this gate must pass on."""
    needed = outranked_by(gate.inliers, gate.outliers)
    for trial in odd:
        needed[trial.outliers <= _threshold(trial.inliers, _ODD_SHARE)] = 0.0
    order = np.argsort(-needed, kind="stable")
    first_kept = np.cumsum(choice.depths[order]).searchsorted(_LOSS * choice.depths.sum(), side="right")
    share = min(max(_MARGIN * needed[order[first_kept]], _SMALLEST_SHARE), 1.0)
    return float(np.mean(gate.inliers <= _threshold(gate.inliers, share)))  # Tied scores pass together.

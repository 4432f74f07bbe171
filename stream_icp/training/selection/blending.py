"""From the models' trials to the default preset's blend."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from stream_icp.models.arithmetic import Floats
from stream_icp.models.blend import Blend, Side, Tail, Term, ratio
from stream_icp.models.settings import FitSettings, Weighting
from stream_icp.training.selection.criterion import (
    WeightedTrial,
    choose_known,
    choose_unknown,
    depths,
    outranked_by,
    standard_error,
)
from stream_icp.training.selection.cross_validation import Trial

# Real inliers have heavy tails, and would fill the top ranks if the one-class side rose without limit. Without any
# rise, though, a history of some thousands could not flag a new kind however far away it is.
_UNKNOWN_PAUSE = 1.0
_UNKNOWN_REACH = 5.0
_FEWEST_TO_WEIGHT = 20
_SMALLEST_GAIN = 0.01


@dataclass(frozen=True)
class BlendChoice:
    blend: Blend
    members: list[Trial]
    """The blend's columns."""
    known: list[WeightedTrial]
    unknown: list[WeightedTrial]
    depths: Floats
    """Of the held-out outliers under the whole blend."""
    gain: float | None
    """What weighting by u1 adds to the criterion, whether or not it is used."""


def choose_blend(trials: list[Trial], settings: FitSettings, alone: bool = False) -> BlendChoice:
    """`trials` has a model that is not trained on the outliers. With `alone`, the first finds the known kinds."""
    rivals = [trial for trial in trials if not trial.candidate.on_outliers]
    labels, share = len(rivals[0].outliers), settings.unknown_share
    # A classifier that came trained needs no labels.
    finders = rivals[:1] if alone else [t for t in rivals if labels or (t.candidate.frozen and t.candidate.binary)]
    unknown = choose_unknown(rivals) if share or not finders else []
    known = choose_known(finders) if finders and (share < 1 or not unknown) else []
    s1 = min((trial for trial in trials if trial.candidate.on_outliers), key=mean_u1, default=None)
    members = list(dict.fromkeys([pick.trial for pick in known + unknown] + ([s1] if s1 else [])))
    inliers = np.column_stack([trial.inliers for trial in members])
    outliers = np.column_stack([trial.outliers for trial in members])

    def side(picks: list[WeightedTrial]) -> Side:
        return Side.fit([Term(members.index(pick.trial), pick.weight, pick.sign, pick.tail) for pick in picks], inliers)

    blend, gain = Blend(side(known or unknown)), None
    if known and unknown:
        blend = replace(blend, unknown=levelled(side(unknown)), unknown_share=share)
    if s1 is None:
        blend = replace(blend, outlier_s1=np.sort(blend.known(outliers)).tolist())
    else:
        blend = replace(blend, s1_member=members.index(s1), outlier_s1=np.sort(s1.outliers).tolist())
        blend, gain = _weigh(blend, inliers, outliers, settings.weighting)
    final = blend(inliers)[0], blend(outliers)[0]
    return BlendChoice(
        replace(blend, outranked_by=outranked_by(*final).tolist()), members, known, unknown, depths(*final), gain
    )


def levelled(unknown: Side) -> Side:
    """The side for unknown kinds as it stands beside one for known kinds."""
    return Side(unknown.terms, unknown.tail.levelled(_UNKNOWN_PAUSE, _UNKNOWN_REACH))


def with_weighting(blend: Blend, inliers: Floats) -> Blend:
    """The blend with its known side divided by u1."""
    known = blend.known(inliers)
    return replace(blend, weighted=Tail.fit(ratio(known, blend.u1(inliers, known))))


def mean_u1(trial: Trial) -> float:
    """The mean u1 of the inliers, under a model trained on the outliers. Low is good."""
    count = len(trial.outliers)
    return float(1 + count * outranked_by(trial.outliers, trial.inliers).mean()) / (count + 1)


def _weigh(blend: Blend, inliers: Floats, outliers: Floats, weighting: Weighting) -> tuple[Blend, float]:
    weighted = with_weighting(blend, inliers)
    gains = depths(weighted(inliers)[0], weighted(outliers)[0]) - depths(blend(inliers)[0], blend(outliers)[0])
    gain = float(gains.mean())
    evident = len(gains) >= _FEWEST_TO_WEIGHT and gain > max(2 * standard_error(gains), _SMALLEST_GAIN)
    return weighted if weighting is Weighting.ALWAYS or (weighting is Weighting.AUTO and evident) else blend, gain

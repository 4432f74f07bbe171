"""Measure a blend's tails again, on the inliers of a large history that no model learnt from."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from stream_icp.models.blend import Blend, Side, Tail, ratio
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.members import subsample
from stream_icp.models.settings import FitSettings
from stream_icp.models.training_rows import TrainingRows
from stream_icp.models.with_raw import Matrix
from stream_icp.training.selection.blending import _UNKNOWN_PAUSE, _UNKNOWN_REACH

_FEWEST, _MOST = 20_000, 100_000


def with_measured_tails(ensemble: Ensemble, inliers: Matrix, outliers: int, settings: FitSettings) -> Ensemble:
    """The ensemble with the tails of its final models, if enough training inliers are spare.

    The tails share the error budget between known and unknown kinds. Those from cross-validation belong to other
    copies of the models and rest on few rows, so where rare fraud is decided, one side can take twice its share.
    """
    blend = ensemble.plan
    if not isinstance(blend, Blend) or blend.unknown is None:
        return ensemble
    positions = np.arange(len(inliers), dtype=np.float64)[:, None]
    learnt = TrainingRows.draw(positions, np.empty((outliers, 1)), settings.preset, settings.seed).inliers
    spare = np.setdiff1d(positions, np.asarray(learnt))
    if len(spare) < _FEWEST:
        return ensemble
    scores = ensemble.scores(
        inliers[subsample(spare, _MOST, np.random.default_rng([settings.seed, 2])).astype(np.intp)]
    )
    novel = Side.fit(blend.unknown.terms, scores)
    unknown = Side(novel.terms, novel.tail.levelled(_UNKNOWN_PAUSE, _UNKNOWN_REACH))
    if blend.weighted is not None:
        known = blend.known(scores)
        blend = structs.replace(blend, weighted=Tail.fit(ratio(known, blend.u1(scores, known))))
    elif blend.s1_member is not None:  # otherwise the outliers' s1 is on the scale of this tail
        blend = structs.replace(blend, known=Side.fit(blend.known.terms, scores))
    return replace(ensemble, plan=structs.replace(blend, unknown=unknown))

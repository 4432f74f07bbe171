"""Measure a blend's tails again, on the inliers of a large history that no model learnt from."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from stream_icp.models.blend import Blend, Side
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.members import subsample
from stream_icp.models.settings import FitSettings
from stream_icp.models.training_rows import TrainingRows
from stream_icp.models.with_raw import Matrix
from stream_icp.training.selection.blending import levelled, with_weighting

_FEWEST, _MOST = 20_000, 100_000


def spare_inliers(inliers: Matrix, outliers: int, settings: FitSettings) -> Matrix:
    """The training inliers that `TrainingRows.draw` leaves out, or a sample of them."""
    positions = np.arange(len(inliers), dtype=np.float64)[:, None]
    learnt = TrainingRows.draw(positions, np.empty((outliers, 1)), settings.preset, settings.seed).inliers
    spare = subsample(np.setdiff1d(positions, np.asarray(learnt)), _MOST, np.random.default_rng([settings.seed, 2]))
    return inliers[spare.astype(np.intp)]


def with_measured_tails(ensemble: Ensemble, spare: Matrix) -> Ensemble:
    """The ensemble with the tails of its final models, if enough training inliers are spare.

    The tails share the error budget between known and unknown kinds. Those from cross-validation belong to other
    copies of the models and rest on few rows, so where rare fraud is decided, one side can take twice its share.
    """
    blend = ensemble.plan
    if not isinstance(blend, Blend) or blend.unknown is None or len(spare) < _FEWEST:
        return ensemble
    scores = ensemble.scores(spare)
    unknown = levelled(Side.fit(blend.unknown.terms, scores))
    if blend.weighted is not None:
        blend = with_weighting(blend, scores)
    elif blend.s1_member is not None:  # otherwise the outliers' s1 is on the scale of this tail
        blend = structs.replace(blend, known=Side.fit(blend.known.terms, scores))
    return replace(ensemble, plan=structs.replace(blend, unknown=unknown))

"""Check each fast evaluator against its estimator's public method, and fall back to that method if they differ.

The evaluators read private attributes, which any release of scikit-learn may rename or redefine. Each function here
gives the same score from public methods alone, more slowly, so calibration scores from either serve the other.
"""

import logging
from collections.abc import Callable, Mapping
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import sklearn
from numpy.typing import NDArray
from scipy.special import logit

from stream_icp.models import adapters, evaluators
from stream_icp.models.arithmetic import Floats
from stream_icp.models.evaluators import Evaluator
from stream_icp.models.trees import FEW_ROWS

logger = logging.getLogger(__name__)

Builder = Callable[[Any], Evaluator]

_TOLERANCE = 1e-3
"""The evaluators round their factors to about single precision. A misread attribute is off by far more."""
_SURE_LOG_ODDS = 20.0
"""Past this, a probability has too few digits left to give its log-odds back."""


def _inlier_probability(estimator: Any, rows: Floats) -> Any:
    return estimator.predict_proba(rows)[:, 0]


def _inlier_margin(estimator: Any, rows: Floats) -> Any:
    sign = -1.0 if hasattr(estimator, "classes_") else 1.0
    return sign * estimator.decision_function(rows)


def _log_odds(estimator: Any, rows: Floats) -> Any:
    return -logit(estimator.predict_proba(rows)[:, 1].clip(np.finfo(float).tiny, np.nextafter(1.0, 0.0)))


def _joint_log_odds(estimator: Any, rows: Floats) -> Any:
    inlier, outlier = estimator.predict_joint_log_proba(rows).T
    return inlier - outlier


def _mean_path_length(estimator: Any, rows: Floats) -> Any:
    usual_length = evaluators.expected_path_length(np.array(float(estimator.max_samples_)))
    return -np.log2(-estimator.score_samples(rows)) * usual_length


def _closeness_to_neighbours(estimator: Any, rows: Floats) -> Any:
    distances, _ = estimator.kneighbors(rows, min(estimator.n_neighbors, estimator.n_samples_fit_))
    return evaluators.closeness(np.square(distances).mean(axis=1))


_PUBLIC_SCORES: Mapping[Builder, Callable[[Any, Floats], Any]] = {
    evaluators.forest: _inlier_probability,
    evaluators.isolation_forest: _mean_path_length,
    evaluators.boosting: _inlier_margin,
    evaluators.linear: _inlier_margin,
    evaluators.network: _log_odds,
    evaluators.support_vectors: _inlier_margin,
    evaluators.naive_bayes: _joint_log_odds,
    evaluators.quadratic: _inlier_margin,
    evaluators.gaussian: lambda estimator, rows: evaluators.closeness(estimator.mahalanobis(rows)),
    evaluators.clusters: lambda estimator, rows: evaluators.closeness(estimator.transform(rows).min(axis=1) ** 2),
    evaluators.neighbour_distance: _closeness_to_neighbours,
    evaluators.neighbour_vote: _inlier_probability,
    evaluators.local_outlier_factor: lambda estimator, rows: estimator.score_samples(rows),
}
_SUMS_AND_VOTES = (evaluators.forest, evaluators.isolation_forest, evaluators.boosting, evaluators.neighbour_vote)
"""Their last bits do not vary with the batch. Rounding them would only break ties with stored calibration scores."""


def checked(build: Builder, estimator: Any, probe: Floats) -> Evaluator:
    """The evaluator that `build` makes, if it scores the scaled rows `probe` as the estimator's public method does."""
    if build not in _PUBLIC_SCORES:  # LightGBM, XGBoost and river are scored through their public methods anyway.
        return build(estimator)
    public = partial(_PUBLIC_SCORES[build], estimator)
    try:
        fast = build(estimator)
        # Trees take another path for a large batch.
        large_batch = np.tile(probe, (FEW_ROWS // len(probe) + 1, 1))
        scores = np.stack([fast.score(probe), fast.score(large_batch)[: len(probe)]])
    except Exception as error:  # A changed attribute may raise anything.
        fault = f"raised {type(error).__name__}"
    else:
        if not _contradicts(build, estimator, probe, scores):
            return fast
        fault = "gave other scores than the public method"
    if build in _SUMS_AND_VOTES:
        fallback = adapters.outside(lambda rows: -public(rows), probe)
    else:
        fallback = adapters.evaluator(SimpleNamespace(score_samples=public), False, probe)
    _warn_once(type(estimator).__name__, fault)
    return fallback._replace(tolerance=_TOLERANCE)


def _contradicts(build: Builder, estimator: Any, probe: Floats, scores: Floats) -> bool:
    try:
        with np.errstate(all="ignore"):
            expected = _PUBLIC_SCORES[build](estimator, probe)
            comparable = _comparable(build, estimator, probe, expected)
    except ValueError:  # It refuses what the evaluator allows, such as fewer training rows than neighbours.
        return False
    typical = np.fmax(np.median(np.abs(expected)), 1.0)
    close = np.isclose(scores, expected, rtol=_TOLERANCE, atol=_TOLERANCE * typical, equal_nan=True)
    return not close[:, comparable].all()


def _comparable(build: Builder, estimator: Any, probe: Floats, expected: Floats) -> NDArray[np.bool_]:
    """The rows for which the public method gives the one right score."""
    if build is evaluators.network:
        return np.abs(expected) < _SURE_LOG_ODDS
    if build in (evaluators.neighbour_vote, evaluators.local_outlier_factor):
        # Where the last neighbour ties with the next, either may be chosen.
        count = min(estimator.n_neighbors + 1, estimator.n_samples_fit_)
        distances, _ = estimator.kneighbors(probe, count)
        tied: NDArray[np.bool_] = np.isclose(distances[:, -2], distances[:, -1], rtol=1e-4, atol=1e-4)
        return ~tied
    return np.ones(len(probe), np.bool_)


@cache
def _warn_once(estimator: str, fault: str) -> None:
    logger.warning(
        "With scikit-learn %s, the fast evaluator of %s %s. Its public method is used instead, which is slower. "
        "Upgrade stream-icp, or install an earlier scikit-learn.",
        *(sklearn.__version__, estimator, fault),
    )

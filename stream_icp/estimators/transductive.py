"""An outlier detector for small samples, by transductive cross-validation+."""

import logging
import zlib
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.conformal.contest import Criterion
from stream_icp.conformal.procedures import Seed, check_alpha, parse_procedure
from stream_icp.conformal.transductive import Learner, Progress, Score, Transduction
from stream_icp.errors import InputError
from stream_icp.estimators.transductive_support import draw_seed, features, label_vector, reporting
from stream_icp.models.members import Candidate, FitError
from stream_icp.models.toolbox import Toolbox, candidates

logger = logging.getLogger(__name__)


class _Trainer:
    """Trains one model of the toolbox again and again, and warns the first time that it cannot."""

    def __init__(self, candidate: Candidate, seed: int, group: str) -> None:
        self._candidate, self._seed, self._group = candidate, seed, group
        self._warned = False

    def __call__(self, rows: Floats, others: Floats | None) -> Score | None:
        try:
            return self._candidate.fit(rows, others, self._seed).score
        except FitError as error:
            if not self._warned:
                logger.warning("Training on the %s: %s", self._group, error)
            self._warned = True
            return None


class TransductiveDetector(BaseEstimator):  # type: ignore[misc]
    """Integrative conformal p-values that use every labelled row for both training and calibration.

    This is for small samples, not for streams: each event costs `folds` fits of every model in the toolbox, and
    the conditional procedures cost as much again for each pair of events of which one has a p-value under alpha.

    Args:
        toolbox: Built-in names or your own estimators, as for `IntegrativeDetector`. None is the paper's twelve
            models. Without labelled outliers nothing can choose between models, so give one one-class model;
            None is then an isolation forest.
        folds: The number of folds of the inliers, and of the outliers.
        weighted: Whether to divide by u1, from one-class models of the outliers. It needs two outliers or more.
        criterion: How models and their signs are chosen for each event: "rank-sum" or "median".
        progress: True for a bar on a terminal, False for none, or a function of (stage, steps done, steps in all).
        random_state: Seeds the folds, the models and the conditional procedures.

    >>> X = np.random.default_rng(0).normal(size=(39, 2))
    >>> detector = TransductiveDetector(["gaussian"], random_state=0).fit(X)
    >>> detector.p_values([[9.0, 9.0]]).tolist()
    [0.025]
    """

    def __init__(
        self,
        toolbox: Toolbox | None = None,
        *,
        folds: int = 5,
        weighted: bool = True,
        criterion: Criterion = "rank-sum",
        progress: bool | Progress = True,
        random_state: Seed = None,
    ) -> None:
        self.toolbox = toolbox
        self.folds = folds
        self.weighted = weighted
        self.criterion = criterion
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the rows and train the outlier models. `y` is 1 for an outlier and 0 for an inlier; None is all 0."""
        rows = features(self, X, fitting=True)
        labels = np.zeros(len(rows)) if y is None else label_vector(y, len(rows))
        if not all(isinstance(label, int | float) and label in (0, 1) for label in labels.tolist()):
            raise InputError("y must be 1 for an outlier and 0 for an inlier, with no other or missing values.")
        outlier = labels.astype(bool)

        names = getattr(self, "feature_names_in_", None)
        toolbox = ["isolation-forest"] if self.toolbox is None and not outlier.any() else self.toolbox
        models = candidates(toolbox, columns=None if names is None else tuple(names))
        seed = draw_seed(self.random_state)
        s0 = [Learner(model.name, model.binary, _Trainer(model, seed, "inliers")) for model in models]
        s1 = [Learner(model.name, False, _Trainer(model, seed, "outliers")) for model in models if not model.binary]
        with reporting(self.progress) as progress:
            self._transduction = Transduction(
                rows[~outlier],
                rows[outlier],
                s0,
                s1 if self.weighted else (),
                folds=self.folds,
                criterion=self.criterion,
                seed=seed,
                progress=progress,
            )
        self._seed = seed
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_transduction")

    def p_values(self, X: Any) -> Floats:
        """Each row's p-value for "this is an inlier". It does not depend on the other rows of `X`."""
        check_is_fitted(self)
        events = features(self, X, fitting=False)
        with reporting(self.progress) as progress:
            return self._transduction.p_values(events, progress)

    def select(self, X: Any, alpha: float = 0.1, procedure: str = "conditional", random_state: Seed = None) -> Mask:
        """Which rows of `X` to flag at false discovery rate `alpha`. The procedure "bh" needs no further fits."""
        check_is_fitted(self)
        level, rule, events = check_alpha(alpha), parse_procedure(procedure), features(self, X, fitting=False)
        # The draw is independent of the folds, as the proof needs, and differs from one window to the next.
        seed = [self._seed, 1, zlib.crc32(events.tobytes())] if random_state is None else random_state
        with reporting(self.progress) as progress:
            return self._transduction.select(events, level, rule, seed, progress)

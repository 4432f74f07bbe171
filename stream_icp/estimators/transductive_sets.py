"""Prediction sets for any scikit-learn classifier, by transductive cross-validation+."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted

from stream_icp.conformal.arrays import Floats, Ints, Mask, as_scores
from stream_icp.conformal.folds import check_folds
from stream_icp.conformal.prediction_sets import label_p_values
from stream_icp.conformal.procedures import Seed, check_alpha
from stream_icp.conformal.transductive import Progress
from stream_icp.errors import InputError
from stream_icp.estimators.transductive_support import draw_seed, features, label_vector, reporting
from stream_icp.models import adapters


class TransductiveClassifier(BaseEstimator):  # type: ignore[misc]
    """Sets of labels that hold the true label with probability at least 1 - alpha.

    This is for small samples: each row costs `folds` fits of `estimator` for each class.

    Args:
        estimator: A classifier or pipeline with `predict_proba`. A row's conformity score is the out-of-fold
            probability of its label.
        folds: The number of folds.
        label_conditional: Whether coverage holds within each class, rather than on average over classes.
        progress: True for a bar on a terminal, False for none, or a function of (stage, steps done, steps in all).
        random_state: Seeds the folds, and the estimator if it has no seed of its own.

    >>> from sklearn.naive_bayes import GaussianNB
    >>> X = np.random.default_rng(0).normal(size=(40, 1)) + np.repeat([[0], [9]], 20, axis=0)
    >>> classifier = TransductiveClassifier(GaussianNB(), random_state=0).fit(X, ["low"] * 20 + ["high"] * 20)
    >>> classifier.classes_[classifier.predict_sets([[9.0]], alpha=0.1)[0]].tolist()
    ['high']
    """

    def __init__(
        self,
        estimator: Any,
        *,
        folds: int = 5,
        label_conditional: bool = False,
        progress: bool | Progress = True,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.folds = folds
        self.label_conditional = label_conditional
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Keep the labelled rows. Training happens at prediction time."""
        check_folds(self.folds)
        if isinstance(self.estimator, type) or not all(hasattr(self.estimator, m) for m in ("fit", "predict_proba")):
            raise InputError("The estimator must be a classifier instance with fit and predict_proba.")
        rows = features(self, X, fitting=True)
        labels = label_vector(y, len(rows))
        try:
            with np.errstate(invalid="ignore"):
                discrete = type_of_target(labels) in ("binary", "multiclass")
        except (TypeError, ValueError):
            discrete = False
        if not discrete:
            raise InputError("y must hold class labels, all text or all whole numbers, with none missing.")
        self._rows, self._seed = rows, draw_seed(self.random_state)
        self.classes_, self._labels = np.unique(labels, return_inverse=True)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def p_values(self, X: Any) -> Floats:
        """For each row of `X` and each of `classes_`, the p-value for "this is the row's label"."""
        check_is_fitted(self)
        events = features(self, X, fitting=False)
        with reporting(self.progress) as progress:
            return label_p_values(
                self._rows,
                self._labels,
                events,
                self._conformity,
                folds=self.folds,
                label_conditional=self.label_conditional,
                seed=self._seed,
                progress=progress,
            )

    def predict_sets(self, X: Any, alpha: float = 0.1) -> Mask:
        """For each row of `X` and each of `classes_`, whether the label is in the row's set."""
        level = check_alpha(alpha)
        return self.p_values(X) > level

    def _conformity(self, rows: Floats, labels: Ints, held_rows: Floats, held_labels: Ints) -> Floats:
        seen = np.unique(labels)
        probabilities = np.zeros((len(held_rows), len(self.classes_)))
        name = adapters.title(self.estimator)
        if len(seen) == 1:
            probabilities[:, seen] = 1
        else:
            model = adapters.fresh(self.estimator, self._seed)
            try:
                # The real labels, since parameters such as class_weight refer to them.
                model.fit(rows, self.classes_[labels])
                probabilities[:, seen] = model.predict_proba(held_rows)
            except ValueError as error:
                cause = str(error).strip().partition("\n")[0]
                raise InputError(f"Model {name!r} failed on a fold of {len(rows)} rows: {cause}") from error
        return as_scores(probabilities[np.arange(len(held_rows)), held_labels], f"The score of model {name!r}")

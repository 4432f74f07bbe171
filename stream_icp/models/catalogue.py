"""The built-in models: the only ones that a settings file can name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sklearn.cluster import KMeans
from sklearn.covariance import OAS
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import (
    ExtraTreesClassifier,
    HistGradientBoostingClassifier,
    IsolationForest,
    RandomForestClassifier,
)
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, LocalOutlierFactor, NearestNeighbors
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC, OneClassSVM

from stream_icp.models import adapters, evaluators
from stream_icp.models.boosters import LightGBM, XGBoost
from stream_icp.models.evaluators import Evaluator
from stream_icp.models.scaling import Scale

QUADRATIC_ROWS = 10_000
USUAL_PRIOR = 0.5
_ONE_CLASS_ROWS = 4_000
_MOST_ROWS = 100_000


@dataclass(frozen=True)
class BuiltIn:
    build: Callable[..., Any]
    evaluator: Callable[[Any], Evaluator]
    binary: bool
    scale: Scale
    tunable: tuple[str, ...]
    """The parameters that a user may set. The evaluator is right for every value of these."""
    fixed: Mapping[str, Any] = field(default_factory=dict)
    tuned: Mapping[str, Any] = field(default_factory=dict)
    """Where the default preset departs from the library's defaults. The paper preset does not."""
    max_rows: int = _MOST_ROWS
    """The most rows of each class to train on."""
    max_outliers: int = _MOST_ROWS
    prior: float = USUAL_PRIOR
    """How far a binary model is trusted before the labels speak. Forests and kernels seldom fail badly."""
    growth: float = 0.0
    """How fast that trust grows with the labels. Forests do not extrapolate, so far-out inliers fool them less."""


def _half_space_trees(**params: Any) -> Any:
    from river import anomaly, compose, preprocessing

    return compose.Pipeline(preprocessing.MinMaxScaler(), anomaly.HalfSpaceTrees(**params))


_FOREST = (
    "n_estimators",
    "criterion",
    "max_depth",
    "min_samples_leaf",
    "max_features",
    "bootstrap",
    "max_samples",
    "class_weight",
)
_BOOSTER = ("n_estimators", "learning_rate", "max_depth", "colsample_bytree", "reg_lambda", "scale_pos_weight")
_KERNEL = ("kernel", "gamma", "degree", "coef0", "max_iter")

BUILT_INS: Mapping[str, BuiltIn] = {
    "gaussian": BuiltIn(OAS, evaluators.gaussian, False, Scale.ROBUST, (), fixed={"store_precision": False}),
    "clusters": BuiltIn(
        KMeans,
        evaluators.clusters,
        False,
        Scale.ROBUST,
        ("n_clusters", "max_iter"),
        tuned={"n_clusters": 64, "max_iter": 10},
    ),
    "neighbour-distance": BuiltIn(
        NearestNeighbors,
        evaluators.neighbour_distance,
        False,
        Scale.ROBUST,
        ("n_neighbors",),
        fixed={"algorithm": "brute"},
        tuned={"n_neighbors": 3},
        max_rows=1_000,
    ),
    "isolation-forest": BuiltIn(
        IsolationForest, evaluators.isolation_forest, False, Scale.RAW, ("n_estimators", "max_samples")
    ),
    "local-outlier-factor": BuiltIn(
        LocalOutlierFactor,
        evaluators.local_outlier_factor,
        False,
        Scale.ROBUST,
        ("n_neighbors",),
        fixed={"algorithm": "brute", "novelty": True},
        max_rows=_ONE_CLASS_ROWS,
    ),
    "one-class-svm": BuiltIn(
        OneClassSVM, evaluators.support_vectors, False, Scale.ROBUST, (*_KERNEL, "nu"), max_rows=_ONE_CLASS_ROWS
    ),
    "half-space-trees": BuiltIn(
        _half_space_trees,
        adapters.river_detector,
        False,
        Scale.ROBUST,
        ("n_trees", "height", "window_size"),
        max_rows=1_000,
    ),
    "logistic": BuiltIn(
        LogisticRegression,
        evaluators.linear,
        True,
        Scale.ROBUST,
        ("C", "class_weight", "max_iter"),
        tuned={"C": 0.1, "max_iter": 200},
    ),
    "random-forest": BuiltIn(
        RandomForestClassifier,
        evaluators.forest,
        True,
        Scale.RAW,
        _FOREST,
        tuned={"n_estimators": 60, "criterion": "entropy"},
        prior=1.0,
        growth=1.0,
    ),
    "extra-trees": BuiltIn(
        ExtraTreesClassifier,
        evaluators.forest,
        True,
        Scale.RAW,
        _FOREST,
        tuned={"n_estimators": 60, "criterion": "entropy", "min_samples_leaf": 3, "max_features": 0.5},
        prior=1.0,
        growth=0.5,
    ),
    "gradient-boosting": BuiltIn(
        HistGradientBoostingClassifier,
        evaluators.boosting,
        True,
        Scale.RAW,
        (
            "max_iter",
            "learning_rate",
            "max_leaf_nodes",
            "max_depth",
            "min_samples_leaf",
            "l2_regularization",
            "max_features",
            "max_bins",
            "class_weight",
        ),
        fixed={"early_stopping": False},
        tuned={
            "max_iter": 60,
            "learning_rate": 0.15,
            "max_leaf_nodes": 8,
            "min_samples_leaf": 5,
            "l2_regularization": 1.0,
            "max_features": 0.5,
        },
        prior=0.7,
    ),
    "lightgbm": BuiltIn(
        LightGBM,
        LightGBM.evaluator,
        True,
        Scale.RAW,
        (*_BOOSTER, "num_leaves", "min_child_samples"),
        tuned={"num_leaves": 15, "min_child_samples": 10, "reg_lambda": 1.0, "colsample_bytree": 0.5},
        prior=0.7,
    ),
    "xgboost": BuiltIn(
        XGBoost,
        XGBoost.evaluator,
        True,
        Scale.RAW,
        (*_BOOSTER, "min_child_weight"),
        tuned={"max_depth": 4, "learning_rate": 0.1, "min_child_weight": 0.1, "colsample_bytree": 0.5},
        prior=0.7,
    ),
    "svm": BuiltIn(
        SVC,
        evaluators.support_vectors,
        True,
        Scale.ROBUST,
        (*_KERNEL, "C", "class_weight"),
        tuned={"C": 10.0, "max_iter": 20_000},
        max_rows=QUADRATIC_ROWS,
        max_outliers=1_000,  # Most outliers become support vectors, and each of those is paid for by every event.
        prior=1.0,
    ),
    "neural-network": BuiltIn(
        MLPClassifier,
        evaluators.network,
        True,
        Scale.ROBUST,
        ("hidden_layer_sizes", "alpha", "solver", "learning_rate_init", "max_iter"),
        tuned={"hidden_layer_sizes": (32,), "solver": "lbfgs", "alpha": 1.0, "max_iter": 80},
    ),
    "quadratic": BuiltIn(
        QuadraticDiscriminantAnalysis, evaluators.quadratic, True, Scale.WHITE, ("reg_param",), tuned={"reg_param": 0.1}
    ),
    "naive-bayes": BuiltIn(GaussianNB, evaluators.naive_bayes, True, Scale.ROBUST, ("var_smoothing",)),
    "nearest-neighbours": BuiltIn(
        KNeighborsClassifier,
        evaluators.neighbour_vote,
        True,
        Scale.ROBUST,
        ("n_neighbors",),
        fixed={"algorithm": "brute"},
        max_rows=QUADRATIC_ROWS,
    ),
}

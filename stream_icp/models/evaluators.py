"""Score rows from the fitted parameters of the built-in estimators.

scikit-learn's own `predict` validates its input on each call, fans out to threads, and gives last bits that vary with
the batch. These do none of that. Calibration and serving both go through them. A high score means "like the rows the
model was trained on", which for a classifier is class 0. `public_methods.py` checks each one as it is built.

`cost` estimates microseconds per event from the size of the model alone, so that a choice made on cost is repeatable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stream_icp.models.arithmetic import Floats, Product, SquaredDistances, in_chunks, row_sums
from stream_icp.models.trees import Nodes, summed

_TREE = 0.012
_TREE_LEVEL = 0.004
_MULTIPLICATION = 0.00006
_CELL = 0.004


class Evaluator(NamedTuple):
    """A trained model's scoring function, with the cost by which selection weighs it."""

    score: Callable[[Floats], Floats]
    cost: float
    tolerance: float = 0.0
    """For a fallback: how far its scores may be from those of the fast evaluator that it stands in for."""


def _dense_cost(inputs: int, outputs: int) -> float:
    return 0.1 + _MULTIPLICATION * inputs * outputs + _CELL * (inputs + outputs)


def _mean_of_leaves(trees: list[Any], leaves: list[Floats]) -> Evaluator:
    def many(rows: Floats) -> Floats:
        total = np.zeros(len(rows))
        for tree, values in zip(trees, leaves, strict=True):
            total += values.take(tree.apply(rows))
        return total

    nodes = [
        Nodes(tree.children_left < 0, tree.feature, tree.threshold, tree.children_left, tree.children_right, values)
        for tree, values in zip(trees, leaves, strict=True)
    ]
    total = summed(nodes, 0.0, many)

    def score(rows: Any) -> Floats:
        return total(rows.astype(np.float32)) / len(trees)

    levels = sum(tree.n_node_samples.sum() / tree.n_node_samples[0] for tree in trees)
    return Evaluator(in_chunks(score, 16), float(_TREE * len(trees) + _TREE_LEVEL * levels))


def forest(estimator: Any) -> Evaluator:
    trees = [tree.tree_ for tree in estimator.estimators_]
    return _mean_of_leaves(trees, [tree.value[:, 0, 0] / tree.value[:, 0].sum(axis=1) for tree in trees])


def isolation_forest(estimator: Any) -> Evaluator:
    """The mean path length."""
    trees = [tree.tree_ for tree in estimator.estimators_]
    lengths = [
        tree.compute_node_depths() - 1 + expected_path_length(tree.n_node_samples.astype(np.float64)) for tree in trees
    ]
    return _mean_of_leaves(trees, lengths)


def expected_path_length(size: Floats) -> Floats:
    """The mean depth of a row in an isolation tree of so many rows."""
    unbuilt = 2 * (np.log(np.maximum(size - 1, 1)) + np.euler_gamma - (size - 1) / size)
    return np.where(size > 2, unbuilt, size - 1)


def boosting(estimator: Any) -> Evaluator:
    trees = [tree for (tree,) in estimator._predictors]
    categories, category_index = estimator._bin_mapper.make_known_categories_bitsets()
    baseline = float(estimator._baseline_prediction.item())

    def many(rows: Floats) -> Floats:
        total = np.full(len(rows), -baseline)
        for tree in trees:
            total -= tree.predict(rows, categories, category_index, n_threads=1)
        return total

    fields = ("is_leaf", "feature_idx", "num_threshold", "left", "right")
    nodes = [Nodes._make([*(tree.nodes[name] for name in fields), -tree.nodes["value"]]) for tree in trees]
    score = summed(nodes, -baseline, many)
    levels = sum(tree.nodes["count"].sum() / tree.nodes["count"][0] for tree in trees)
    return Evaluator(in_chunks(score, 16), float(_TREE * len(trees) + 1.5 * _TREE_LEVEL * levels))


def linear(estimator: Any) -> Evaluator:
    weights, intercept = estimator.coef_[0], estimator.intercept_[0]
    return Evaluator(lambda rows: -intercept - row_sums(rows * weights), _dense_cost(len(weights), 1))


def network(estimator: Any) -> Evaluator:
    """The log-odds of a network of rectified linear units."""
    layers = [(Product(weights), bias) for weights, bias in zip(estimator.coefs_, estimator.intercepts_, strict=True)]

    def score(rows: Floats) -> Floats:
        for product, bias in layers[:-1]:
            rows = np.maximum(product(rows) + bias, 0.0)
        product, bias = layers[-1]
        odds: Floats = product(rows)[:, 0] + bias[0]
        return -odds

    width = max(max(weights.shape) for weights in estimator.coefs_)
    return Evaluator(in_chunks(score, width), sum(_dense_cost(*weights.shape) for weights in estimator.coefs_))


def support_vectors(estimator: Any) -> Evaluator:
    sign = -1.0 if hasattr(estimator, "classes_") else 1.0
    vectors, gamma = estimator.support_vectors_, estimator._gamma
    weights, intercept = sign * estimator.dual_coef_[0], sign * estimator.intercept_[0]
    if estimator.kernel == "linear":
        direction = (vectors * weights[:, None]).sum(axis=0)
        return Evaluator(lambda rows: row_sums(rows * direction) + intercept, _dense_cost(len(direction), 1))
    radial = estimator.kernel == "rbf"
    pairs = SquaredDistances(vectors) if radial else Product(vectors.T)

    def score(rows: Floats) -> Floats:
        kernel = pairs(rows)
        if radial:
            kernel *= -gamma
            np.exp(np.maximum(kernel, -600.0, out=kernel), out=kernel)  # Subnormal numbers are very slow.
        else:
            kernel *= gamma
            kernel += estimator.coef0
            kernel = np.tanh(kernel) if estimator.kernel == "sigmoid" else _power(kernel, estimator.degree)
        kernel *= weights
        return row_sums(kernel) + float(intercept)

    return Evaluator(in_chunks(score, len(vectors)), _dense_cost(*vectors.T.shape) + _CELL * len(vectors))


def _power(base: Floats, degree: int) -> Floats:
    result = np.ones_like(base)
    for _ in range(degree):
        result *= base
    return result


def naive_bayes(estimator: Any) -> Evaluator:
    def log_density(rows: Floats, label: int) -> Floats:
        variance = estimator.var_[label]
        distance = row_sums(np.square(rows - estimator.theta_[label]) / variance)
        return float(np.log(estimator.class_prior_[label]) - np.log(variance).sum() / 2) - distance / 2

    cost = 3 * _dense_cost(estimator.n_features_in_, 1)
    return Evaluator(lambda rows: log_density(rows, 0) - log_density(rows, 1), cost)


def _squared_mahalanobis(centre: Floats, whitening: Floats) -> Callable[[Floats], Floats]:
    product = Product(whitening)
    return lambda rows: row_sums(np.square(product(rows - centre)))


def quadratic(estimator: Any) -> Evaluator:
    inliers, outliers = (
        _squared_mahalanobis(centre, axes / np.sqrt(variances))
        for centre, axes, variances in zip(estimator.means_, estimator.rotations_, estimator.scalings_, strict=True)
    )
    levels = np.log(estimator.priors_) - [np.log(variances).sum() / 2 for variances in estimator.scalings_]
    offset, width = float(levels[0] - levels[1]), estimator.n_features_in_
    return Evaluator(lambda rows: offset + (outliers(rows) - inliers(rows)) / 2, 2 * _dense_cost(width, width))


def closeness(squared_distance: Floats) -> Floats:
    """On a logarithmic scale, heavy tails look exponential, which is how tail ranks are extended."""
    return -np.log1p(squared_distance)


def gaussian(estimator: Any) -> Evaluator:
    variances, axes = np.linalg.eigh(estimator.covariance_)
    distance = _squared_mahalanobis(estimator.location_, axes / np.sqrt(np.maximum(variances, 1e-9)))
    return Evaluator(lambda rows: closeness(distance(rows)), _dense_cost(*axes.shape))


def clusters(estimator: Any) -> Evaluator:
    centres = estimator.cluster_centers_
    distances = SquaredDistances(centres)
    return Evaluator(
        in_chunks(lambda rows: closeness(distances.least(rows)), len(centres)), _dense_cost(*centres.T.shape)
    )


def _by_neighbours(estimator: Any, count: int, combine: Callable[[Any, Floats], Floats]) -> Evaluator:
    points = estimator._fit_X
    distances, count = SquaredDistances(points), min(count, len(points))

    def score(rows: Floats) -> Floats:
        squared = distances(rows)
        nearest = np.sort(np.argpartition(squared, count - 1, axis=1)[:, :count], axis=1)
        return combine(nearest, np.take_along_axis(squared, nearest, axis=1))

    return Evaluator(in_chunks(score, len(points)), _dense_cost(*points.T.shape) + _CELL * len(points))


def neighbour_distance(estimator: Any) -> Evaluator:
    return _by_neighbours(estimator, estimator.n_neighbors, lambda _, squared: closeness(squared.mean(axis=1)))


def neighbour_vote(estimator: Any) -> Evaluator:
    inlier = (estimator._y == 0).astype(np.float64)
    return _by_neighbours(estimator, estimator.n_neighbors, lambda nearest, _: inlier[nearest].mean(axis=1))


def local_outlier_factor(estimator: Any) -> Evaluator:
    radius, density = estimator._distances_fit_X_[:, estimator.n_neighbors_ - 1], estimator._lrd

    def combine(nearest: Any, squared: Floats) -> Floats:
        reach = np.maximum(np.sqrt(squared), radius[nearest]).mean(axis=1)
        factor: Floats = density[nearest].mean(axis=1) * (reach + 1e-10)
        return -factor

    return _by_neighbours(estimator, estimator.n_neighbors_, combine)

"""Give other libraries' estimators one shape: scikit-learn, PyOD style and river."""

import copy
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from stream_icp.errors import InputError
from stream_icp.models.arithmetic import Floats
from stream_icp.models.evaluators import Evaluator
from stream_icp.models.with_raw import take

_RIVER_COST = 50.0
_ASSUMED_COST = 5.0
_KEPT_BITS = 32
_SMALLEST_PROBABILITY = 1e-300

Columns = tuple[str, ...] | None
"""Names for the columns, under which a user's model sees them; None numbers them."""


def _is_river(estimator: Any) -> bool:
    return hasattr(estimator, "learn_one")


def _last_step(estimator: Any) -> Any:
    if isinstance(estimator, FrozenEstimator):
        return _last_step(estimator.estimator)
    if isinstance(estimator, Pipeline):
        return _last_step(estimator.steps[-1][1])
    if _is_river(estimator) and hasattr(estimator, "steps"):
        return _last_step(next(reversed(estimator.steps.values())))
    return estimator


def is_frozen(estimator: Any) -> bool:
    """Whether fitting leaves every step as it is."""
    if isinstance(estimator, Pipeline):
        return all(step in (None, "passthrough") or is_frozen(step) for _, step in estimator.steps)
    return isinstance(estimator, FrozenEstimator)


def has_frozen_step(estimator: Any) -> bool:
    steps = estimator.steps if isinstance(estimator, Pipeline) else ()
    return isinstance(estimator, FrozenEstimator) or any(has_frozen_step(step) for _, step in steps)


def library(estimator: Any) -> str:
    """The module that the final step comes from."""
    return type(_last_step(estimator)).__module__


def title(estimator: Any) -> str:
    return estimator.__name__ if isinstance(estimator, type) else type(_last_step(estimator)).__name__


def _is_pyod(estimator: Any) -> bool:
    """PyOD's `decision_function` rises with outlyingness; scikit-learn's falls. Only a fitted model tells which."""
    return hasattr(_last_step(estimator), "decision_scores_")


def is_binary(name: str, estimator: Any) -> bool:
    """Whether a user's estimator learns from both classes. Anything that cannot give scores is refused here."""
    if isinstance(estimator, type):
        raise InputError(f"Model {name!r} is a class; the toolbox takes instances, such as {estimator.__name__}().")
    last = _last_step(estimator)
    if _is_river(estimator):
        if hasattr(last, "score_one") or hasattr(last, "predict_proba_one"):
            return not hasattr(last, "score_one")
    elif hasattr(estimator, "fit"):
        if hasattr(last, "__sklearn_tags__") and is_classifier(last):
            return True
        if hasattr(last, "score_samples") or hasattr(last, "decision_function") or hasattr(last, "novelty"):
            return False
        if hasattr(last, "predict_proba"):
            return True
    raise InputError(
        f"Model {name!r} gives no scores. It needs fit with score_samples, decision_function or predict_proba, "
        "or learn_one with score_one or predict_proba_one."
    )


def fresh(estimator: Any, seed: int) -> Any:
    """An unfitted copy, seeded wherever the user left the seed open."""
    if _is_river(estimator):
        return _fresh_river(estimator, seed)
    if not hasattr(estimator, "get_params"):
        return copy.deepcopy(estimator)
    twin = clone(estimator)
    for key, value in twin.get_params().items():
        parameter = key.rpartition("__")[2]
        if parameter == "random_state" and value is None:
            twin.set_params(**{key: seed})
        elif parameter == "novelty":  # Without it, the local outlier factor cannot score new rows.
            twin.set_params(**{key: True})
    return twin


def _fresh_river(estimator: Any, seed: int) -> Any:
    if not hasattr(estimator, "clone"):
        return copy.deepcopy(estimator)
    if hasattr(estimator, "steps"):
        return type(estimator)(*((name, _fresh_river(step, seed)) for name, step in estimator.steps.items()))
    unseeded = "seed" in inspect.signature(type(estimator)).parameters and getattr(estimator, "seed", 0) is None
    return estimator.clone({"seed": seed}) if unseeded else estimator.clone()


def fit(estimator: Any, rows: Any, labels: Any, seed: int, columns: Columns = None) -> None:
    """Train in place; `labels` is None for a one-class model."""
    if not _is_river(estimator):
        table = _table(estimator, rows, columns)
        estimator.fit(table) if labels is None else estimator.fit(table, labels)
        return
    # An online learner that saw one class after the other would remember only the last.
    order = np.random.default_rng(seed).permutation(len(rows))
    for index, event in zip(order, _events(take(rows, order), columns), strict=True):
        estimator.learn_one(event) if labels is None else estimator.learn_one(event, bool(labels[index]))


def _table(estimator: Any, rows: Any, columns: Columns) -> Any:
    """A data frame for a pipeline that may pick columns by name; the faster array for any other."""
    first = estimator
    while isinstance(first, Pipeline):
        first = first.steps[0][1]
    if columns and isinstance(first, ColumnTransformer) and isinstance(rows, np.ndarray):
        return pl.DataFrame(rows, schema=columns, orient="row")
    return rows


def _events(rows: Any, columns: Columns) -> Iterable[dict[Any, Any]]:
    if isinstance(rows, np.ndarray):
        return (dict(zip(columns or range(rows.shape[1]), row.tolist(), strict=True)) for row in rows)
    events: list[dict[Any, Any]] = rows.to_dicts() if isinstance(rows, pl.DataFrame) else rows.to_dict("records")
    return events


def river_detector(estimator: Any, columns: Columns = None) -> Evaluator:
    def score(rows: Floats) -> Floats:
        return np.array([-estimator.score_one(event) for event in _events(rows, columns)], dtype=np.float64)

    return Evaluator(score, _RIVER_COST)


def _river_classifier(estimator: Any, columns: Columns) -> Evaluator:
    def score(rows: Floats) -> Floats:
        answers = (estimator.predict_proba_one(event) for event in _events(rows, columns))
        return _log_odds(np.array([(answer.get(False, 0.0), answer.get(True, 0.0)) for answer in answers]))

    return Evaluator(score, _RIVER_COST)


def _log_odds(probabilities: Floats) -> Floats:
    logs = np.log(np.maximum(probabilities, _SMALLEST_PROBABILITY, dtype=np.float64))
    return logs[:, 0] - logs[:, 1]


def _scoring_method(estimator: Any, binary: bool) -> Callable[[Floats], Any]:
    if hasattr(estimator, "decision_function") and (binary or _is_pyod(estimator)):
        return lambda rows: -np.asarray(estimator.decision_function(rows))
    if binary:
        return lambda rows: _log_odds(np.asarray(estimator.predict_proba(rows)))
    method: Callable[[Floats], Any] = getattr(estimator, "score_samples", None) or estimator.decision_function
    return method


def evaluator(estimator: Any, binary: bool, probe: Any, columns: Columns = None) -> Evaluator:
    """Score through a user's fitted estimator. `probe` is a few rows to try it on."""
    if _is_river(estimator):
        return _river_classifier(estimator, columns) if binary else river_detector(estimator, columns)
    method = _scoring_method(estimator, binary)

    def together(rows: Any) -> Floats:
        scores = method(_table(estimator, copy.copy(rows), columns))
        # Dropping the last bits hides the rounding that varies with the batch, so that equal rows tie.
        fraction, exponent = np.frexp(np.asarray(scores, dtype=np.float64).reshape(len(rows)))
        rounded: Floats = np.ldexp(np.rint(np.ldexp(fraction, _KEPT_BITS)), exponent - _KEPT_BITS)
        return rounded

    # Some detectors (PyOD's ECOD and COPOD) rank a row among its batch, which would void the guarantee.
    alone = _one_by_one(together)(take(probe, slice(2)))
    if np.allclose(together(probe)[: len(alone)], alone, rtol=1e-5, atol=1e-7, equal_nan=True):
        return Evaluator(together, _ASSUMED_COST)
    return Evaluator(_one_by_one(together), _RIVER_COST)


def outside(suspicion: Callable[[Floats], Floats], probe: Floats) -> Evaluator:
    """Score through an outside model, row by row if its last bits vary with the batch, as a network's may."""

    def together(raw: Floats) -> Floats:
        return -suspicion(raw)

    if np.array_equal(together(probe), _one_by_one(together)(probe), equal_nan=True):
        return Evaluator(together, _ASSUMED_COST)
    return Evaluator(_one_by_one(together), _ASSUMED_COST)


def _one_by_one(score: Callable[[Any], Floats]) -> Callable[[Any], Floats]:
    return lambda rows: np.concatenate([score(take(rows, slice(at, at + 1))) for at in range(len(rows))])

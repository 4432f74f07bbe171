"""A model of the toolbox before training (`Candidate`) and after (`Member`)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from stream_icp.errors import InputError
from stream_icp.models import adapters, public_methods
from stream_icp.models.arithmetic import Floats
from stream_icp.models.catalogue import BUILT_INS, QUADRATIC_ROWS
from stream_icp.models.evaluators import Evaluator
from stream_icp.models.outside.model import OutsideModel
from stream_icp.models.scaling import Scale, Scaling
from stream_icp.models.with_raw import Matrix, WithRaw, encoded, stack

_PROBE_ROWS = 32
_QUADRATIC_LIBRARIES = ("sklearn.svm", "sklearn.neighbors", "sklearn.gaussian_process")

_Rows = TypeVar("_Rows", bound=Matrix)


class FitError(InputError):
    """One model cannot be fitted to these rows. Training carries on without it."""


@dataclass(frozen=True)
class Candidate:
    """A built-in model, given by `model` and `params`, or a user's own `estimator`."""

    name: str
    binary: bool
    model: str | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    scale: Scale = Scale.RAW
    estimator: Any = None
    columns: adapters.Columns = None
    on_outliers: bool = False
    raw: bool = False
    """It reads rows as they were given, not encoded."""
    frozen: bool = False
    """It came trained, and stays as it is."""

    def fit(self, rows: Matrix, others: Matrix | None = None, seed: int = 0) -> "Member":
        """Train a fresh copy to recognise `rows`; a binary model learns them against `others`."""
        if self.frozen:
            return Member(self, seed, Scaling.fit(Scale.RAW, encoded(rows)), self.estimator, self._probe(rows))
        if self.binary and (others is None or not len(others)):
            raise FitError(f"Model {self.name!r} is left out: it needs labelled outliers.")
        generator = np.random.default_rng(seed)
        rows = subsample(rows, self._max_rows(), generator)
        state = int(generator.integers(2**31))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Convergence notices and the like: the scores are judged instead.
                scaling = Scaling.fit(self.scale, encoded(rows))
                labels = None
                if self.binary and others is not None:
                    others = subsample(others, self._max_outliers(), generator)
                    rows, labels = stack(rows, others), np.repeat([0, 1], [len(rows), len(others)])
                estimator = self._build(len(rows), state)
                adapters.fit(estimator, self.table(rows, scaling), labels, state, self.columns)
                return Member(self, seed, scaling, estimator, self._probe(rows))
        except Exception as error:  # Any estimator may raise anything.
            raise FitError(f"Model {self.name!r} is left out: it cannot be fitted ({first_line(error)}).") from error

    def table(self, rows: Matrix, scaling: Scaling, by_column: bool = False) -> Any:
        """The rows as this model reads them."""
        if self.raw:
            return rows.raw if isinstance(rows, WithRaw) else rows
        return scaling(np.asarray(encoded(rows), dtype=np.float64), by_column)

    def _probe(self, rows: Matrix) -> Any:
        first = rows[:_PROBE_ROWS]
        return first.raw if self.raw and isinstance(first, WithRaw) else encoded(first).copy()

    def _max_rows(self) -> int | None:
        if self.model is not None:
            return BUILT_INS[self.model].max_rows
        return QUADRATIC_ROWS if adapters.library(self.estimator).startswith(_QUADRATIC_LIBRARIES) else None

    def _max_outliers(self) -> int | None:
        if self.model is None:
            return self._max_rows()
        return min(BUILT_INS[self.model].max_rows, BUILT_INS[self.model].max_outliers)

    def _build(self, rows: int, seed: int) -> Any:
        if self.model is None:
            return adapters.fresh(self.estimator, seed)
        params = dict(self.params)
        if "n_clusters" in params:
            params["n_clusters"] = min(params["n_clusters"], max(1, rows // 4))
        return adapters.fresh(BUILT_INS[self.model].build(**params), seed)


class Member:
    """A trained model. It never changes, and a row's score does not depend on the other rows."""

    def __init__(self, candidate: Candidate, seed: int, scaling: Scaling, estimator: Any, probe: Any) -> None:
        self.candidate = candidate
        self.name = candidate.name
        self.seed = seed
        self.scaling = scaling
        self.estimator = estimator
        self.probe = probe
        """A few training rows, on which a loaded copy must give the same scores."""
        self._evaluator = self._compile()
        self.cost = self._evaluator.cost
        self.tolerance = self._evaluator.tolerance

    def _compile(self) -> Evaluator:
        candidate = self.candidate
        if isinstance(self.estimator, OutsideModel):
            return adapters.outside(self.estimator.score, self.probe)
        if candidate.model is None:
            return adapters.evaluator(self.estimator, candidate.binary, self.probe, candidate.columns)
        probe = candidate.table(self.probe, self.scaling)
        return public_methods.checked(BUILT_INS[candidate.model].evaluator, self.estimator, probe)

    def __reduce__(self) -> tuple[Any, ...]:
        return Member, (self.candidate, self.seed, self.scaling, self.estimator, self.probe)

    def score(self, rows: Matrix, tables: dict[object, Any] | None = None) -> Floats:
        """Conformity scores: high for a row like those the model was trained to recognise.

        Members that are given the same `tables` for the same rows scale them only once.
        """
        if not len(rows):
            return np.empty(0)
        by_column = self.candidate.model is not None and self.scaling.kind is Scale.ROBUST
        tables, key = {} if tables is None else tables, self.candidate.raw or (self.scaling.key, by_column)
        if key not in tables:
            tables[key] = self.candidate.table(rows, self.scaling, by_column)
        try:
            scores = self._evaluator.score(tables[key])
        except (ValueError, TypeError) as error:
            if isinstance(error, InputError) or not self.candidate.raw:
                raise
            raise InputError(f"Model {self.name!r} cannot score these rows ({first_line(error)}).") from error
        if np.isnan(scores).any():
            raise InputError(f"Model {self.name!r} gave a NaN score. Fix it or take it out of the toolbox.")
        return scores


def subsample(rows: _Rows, most: int | None, generator: np.random.Generator) -> _Rows:
    if most is None or len(rows) <= most:
        return rows
    return cast(_Rows, rows[np.sort(generator.choice(len(rows), most, replace=False))])


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200].rstrip('.')}"

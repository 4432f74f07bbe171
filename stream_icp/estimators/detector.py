"""The detector as a scikit-learn estimator."""

import warnings
import zlib
from collections.abc import Mapping
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import river.base
from numpy.typing import NDArray
from pydantic import ValidationError
from sklearn.base import BaseEstimator
from sklearn.utils import ClassifierTags
from sklearn.utils.validation import check_is_fitted

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.conformal.procedures import Seed, check_alpha, generator, parse_procedure
from stream_icp.errors import InputError
from stream_icp.estimators.stores import read_fitted, storable
from stream_icp.estimators.tables import Features, outlier_mask, row_count
from stream_icp.feedback.store import Store
from stream_icp.models.pipeline import Pipeline
from stream_icp.models.settings import FitSettings
from stream_icp.models.summary import Role
from stream_icp.models.toolbox import Toolbox, explain
from stream_icp.models.with_raw import take
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted
from stream_icp.training.history.split import split_rows
from stream_icp.training.train import OwnToolbox, fit_examples

_SETTINGS = ("preset", "weighting", "unknown_share", "calibration_size", "criterion")


@river.base.Estimator.register  # its pipelines take no other steps
class IntegrativeDetector(BaseEstimator):  # type: ignore[misc]
    """Conformal p-values for "this row is an inlier", and flags with a bounded false discovery rate.

    The guarantee needs the inliers given to `fit` to be exchangeable with future inliers. Outliers need not be.

    Args:
        preset: "default" blends the models that do best in the extreme tail; "paper" is Algorithm 2 of Liang, Sesia
            and Sun.
        toolbox: a list of models, or a dictionary of them by name: names of built-in models, scikit-learn
            estimators and pipelines, PyOD-style detectors, river detectors and classifiers. Copies are trained,
            except of a `FrozenEstimator`, which must not have seen the rows given to `fit`.
        weighting: whether to weight by u1: "auto", "always" or "never".
        unknown_share: the default preset's share of the error budget for kinds of outlier that nobody has labelled.
        calibration_size: how many inliers to set aside for calibration; by default the preset chooses.
        criterion: how the paper preset picks models: "rank-sum" or "median".
        random_state: makes the split, the models and `select` repeatable.

    Attributes:
        summary_: the leaderboard, what was selected and why, and any warnings.
        calibration_size_: n. No p-value is below 1 / (n + 1).
        informativeness_: below 1, u1 tells inliers from outliers. None without labelled outliers.

    >>> rng = np.random.default_rng(0)
    >>> X, y = np.vstack([rng.normal(size=(1000, 2)), rng.normal(5, size=(20, 2))]), [0] * 1000 + [1] * 20
    >>> detector = IntegrativeDetector(toolbox=["gaussian", "logistic"], random_state=0).fit(X, y)
    >>> detector.select([[0.1, -0.3], [5.2, 4.9]], alpha=0.1).tolist()
    [False, True]
    """

    def __init__(
        self,
        preset: str = "default",
        *,
        toolbox: Toolbox | None = None,
        weighting: str = "auto",
        unknown_share: float = 0.2,
        calibration_size: int | None = None,
        criterion: str = "rank-sum",
        random_state: Seed = None,
    ) -> None:
        self.preset = preset
        self.toolbox = toolbox
        self.weighting = weighting
        self.unknown_share = unknown_share
        self.calibration_size = calibration_size
        self.criterion = criterion
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train and calibrate. `y` is 1 for an outlier and 0 for an inlier; without it, every row is an inlier."""
        settings = self._settings()
        outlier = outlier_mask(y, row_count(X))
        training, calibration = split_rows(outlier, None, settings)
        features = Features.learn(X, training)
        examples, own = Examples.of(features.rows(X), outlier, None), None
        if self.toolbox is not None:
            given = features.given(X)
            own = OwnToolbox(self.toolbox, take(given, training), take(given, calibration), bool(features.names))
        history, labelled, held_out = (examples.take(part) for part in (training, training[:0], calibration))
        self._adopt(features, fit_examples(settings, features.schema, history, labelled, held_out, own=own))
        for entry in self.summary_.leaderboard:
            if entry.role is Role.LEFT_OUT:
                warnings.warn(entry.note, stacklevel=2)
        return self

    def save(self, store: str | PathLike[str], *, label: str | None = None, id: str | None = None) -> int:
        """Add the detector to a store as its active version, which `stream-icp run` serves. Returns its number.

        `label` and `id` are the fields of a message that hold its label and its id.
        """
        check_is_fitted(self)
        if self._fitted is None:
            raise InputError("This detector was pickled without the rows that a store needs. Fit it again.")
        return Store(Path(store)).publish(storable(self._fitted, self.toolbox, label, id))

    @classmethod
    def load(cls, store: str | PathLike[str]) -> Self:
        """The active version of a store, whether `save` or the command line wrote it."""
        fitted = read_fitted(Path(store))
        settings = fitted.pipeline.settings.model_dump(mode="json")
        detector = cls(random_state=settings.pop("seed"), **{name: settings[name] for name in (*_SETTINGS, "toolbox")})
        detector._adopt(Features.stored(fitted.pipeline.schema), fitted)
        return detector

    def p_values(self, X: Any) -> Floats:
        """Each row's p-value. It does not depend on the other rows."""
        return self._scored(X)[:, 0].copy()

    def p_inlier(self, X: Any) -> Floats:
        """u0, the conformal p-value without weighting."""
        return self._scored(X)[:, 1].copy()

    def p_outlier(self, X: Any) -> Floats:
        """u1: small means unlike the labelled outliers. NaN without them."""
        return self._scored(X)[:, 2].copy()

    def select(self, X: Any, alpha: float = 0.1, procedure: str = "conditional", random_state: Seed = None) -> Mask:
        """Which rows of one window to flag at false discovery rate `alpha`.

        `procedure` is conditional, conditional-paper, bh, storey or by. The first two may thin the flags at random,
        seeded by `random_state` or else by the fit.
        """
        level, rule, scored = check_alpha(alpha), parse_procedure(procedure), self._scored(X)
        if random_state is None:
            # A draw shared by every window would not average out, so it is tied to this window's p-values.
            random_state = [self.summary_.seed, zlib.crc32(np.sort(scored[:, 0]).tobytes())]
        return self._pipeline.model.select(scored, level, rule, random_state)

    def predict(self, X: Any) -> NDArray[np.int64]:
        """`select` with its defaults, as 1 for an outlier and 0 for an inlier. The rows are one window."""
        return self.select(X).astype(np.int64)

    def score_samples(self, X: Any) -> Floats:
        """The p-values, under scikit-learn's name for a score that is low for outliers."""
        return self.p_values(X)

    def decision_function(self, X: Any) -> Floats:
        """One minus the p-value: high for class 1, the outliers, as scikit-learn's `roc_auc` scorer expects."""
        return 1.0 - self.p_values(X)

    def score_one(self, x: Mapping[Any, Any]) -> float:
        """One minus the p-value of one event: in river, a high score is anomalous."""
        check_is_fitted(self)
        return 1.0 - float(self._pipeline.score(*self._features.one(x, self._reads_frames()))[0, 0])

    def learn_one(self, x: Mapping[Any, Any], y: Any = None) -> None:
        """Do nothing, so that a river pipeline can run: learning from the stream would void the calibration."""

    @property
    def _supervised(self) -> bool:
        """River's pipelines ask each step for this."""
        return False

    def _scored(self, X: Any) -> Floats:
        check_is_fitted(self)
        return self._pipeline.score(self._features.rows(X), self._features.given(X) if self._reads_frames() else None)

    def _reads_frames(self) -> bool:
        pipeline = self._pipeline
        return pipeline.outside is None and any(member.candidate.raw for member in pipeline.model.ensemble.members)

    def _adopt(self, features: Features, fitted: Fitted) -> None:
        self._features, self._pipeline, model = features, fitted.pipeline, fitted.pipeline.model
        self._fitted: Fitted | None = fitted
        self.n_features_in_ = features.width
        self.__dict__.pop("feature_names_in_", None)
        if features.names:
            self.feature_names_in_ = np.array(features.names, dtype=object)
        self.summary_ = model.summary
        self.calibration_size_ = model.calibration_size
        self.informativeness_ = model.summary.informativeness

    @property
    def classes_(self) -> NDArray[np.int64]:
        """0 for an inlier and 1 for an outlier."""
        check_is_fitted(self)
        return np.array([0, 1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags(multi_class=False, poor_score=True)
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_model" in state:  # The first release wrote it.
            features, model = state["_features"], state.pop("_model")
            state |= {"_pipeline": Pipeline(FitSettings(), features.schema, features.released_encoder, model)}
            state["_fitted"] = None
        super().__setstate__(state)

    def _settings(self) -> FitSettings:
        state = self.random_state
        seed = int(state) if isinstance(state, Integral) and int(state) >= 0 else int(generator(state).integers(2**31))
        try:
            return FitSettings(seed=seed, **{name: getattr(self, name) for name in _SETTINGS})
        except ValidationError as error:
            raise InputError(f"The detector's settings cannot be used: {explain(error)}.") from None

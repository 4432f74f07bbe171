"""The detector as a scikit-learn estimator."""

import warnings
import zlib
from collections.abc import Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.conformal.procedures import Seed, check_alpha, generator, parse_procedure
from stream_icp.errors import InputError
from stream_icp.estimators.tables import Features, outlier_mask, row_count
from stream_icp.models.calibrated import calibrate
from stream_icp.models.settings import FitSettings
from stream_icp.models.summary import Role
from stream_icp.models.toolbox import Toolbox, candidates, explain
from stream_icp.training.presets import train
from stream_icp.training.split import split_inliers


class IntegrativeDetector(BaseEstimator):  # type: ignore[misc]
    """Conformal p-values for "this row is an inlier", and flags with a bounded false discovery rate.

    The guarantee needs the inliers given to `fit` to be exchangeable with future inliers. Outliers need not be.

    Args:
        preset: "default" blends the models that do best in the extreme tail; "paper" is Algorithm 2 of Liang, Sesia
            and Sun.
        toolbox: a list of models, or a dictionary of them by name: names of built-in models, scikit-learn
            estimators and pipelines, PyOD-style detectors, river detectors and classifiers. Copies are trained.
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
        inliers = np.flatnonzero(~outlier)
        training, calibration = (inliers[part] for part in split_inliers(len(inliers), settings))
        features = Features(X, np.concatenate([training, np.flatnonzero(outlier)]))
        rows = features.transform(X)
        toolbox = candidates(self.toolbox, settings.preset, features.encoded_names)
        model = calibrate(train(rows[training], rows[outlier], settings, toolbox=toolbox), rows[calibration])

        self._features, self._model = features, model
        self.n_features_in_ = features.width
        self.__dict__.pop("feature_names_in_", None)
        if features.names:
            self.feature_names_in_ = np.array(features.names, dtype=object)
        self.summary_ = model.summary
        self.calibration_size_ = model.calibration_size
        self.informativeness_ = model.summary.informativeness
        for entry in model.summary.leaderboard:
            if entry.role is Role.LEFT_OUT:
                warnings.warn(entry.note, stacklevel=2)
        return self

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
        return self._model.select(scored, level, rule, random_state)

    def predict(self, X: Any) -> NDArray[np.int64]:
        """`select` with its defaults, as 1 for an outlier and 0 for an inlier. The rows are one window."""
        return self.select(X).astype(np.int64)

    def score_samples(self, X: Any) -> Floats:
        """The p-values, under scikit-learn's name for a score that is low for outliers."""
        return self.p_values(X)

    def score_one(self, x: Mapping[Any, Any]) -> float:
        """One minus the p-value of one event: in river, a high score is anomalous."""
        check_is_fitted(self)
        return 1.0 - float(self._model.score(self._features.transform_one(x))[0, 0])

    def learn_one(self, x: Mapping[Any, Any], y: Any = None) -> None:
        """Do nothing, so that a river pipeline can run: learning from the stream would void the calibration."""

    @property
    def _supervised(self) -> bool:
        """River's pipelines ask each step for this."""
        return False

    def _scored(self, X: Any) -> Floats:
        check_is_fitted(self)
        return self._model.score(self._features.transform(X))

    def _settings(self) -> FitSettings:
        state = self.random_state
        seed = int(state) if isinstance(state, Integral) and int(state) >= 0 else int(generator(state).integers(2**31))
        names = ("preset", "weighting", "unknown_share", "calibration_size", "criterion")
        try:
            return FitSettings(seed=seed, **{name: getattr(self, name) for name in names})
        except ValidationError as error:
            raise InputError(f"The detector's settings cannot be used: {explain(error)}.") from None

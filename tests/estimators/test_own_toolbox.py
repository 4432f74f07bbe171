"""Models that users bring: scikit-learn, PyOD style and river."""

import numpy as np
import pandas as pd
import pytest
from river import anomaly, compose, linear_model, preprocessing
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from stream_icp import InputError, IntegrativeDetector
from tests.models.samples import sample

ROWS, LABELS = sample(0, inliers=300)
NEW = sample(1, inliers=40, outliers=10)[0]


class PyodStyle:
    """PyOD's convention, without scikit-learn's base class: a high decision function is anomalous."""

    def fit(self, X, y=None):
        self.train_ = X
        self.decision_scores_ = self.decision_function(X)
        return self

    def decision_function(self, X):
        return np.linalg.norm(X - self.train_.mean(axis=0), axis=1)


class BatchDependent(PyodStyle):
    """Like PyOD's ECOD, it pools the batch with its training rows."""

    def decision_function(self, X):
        return np.linalg.norm(X - np.vstack([self.train_, X]).mean(axis=0), axis=1)


MODELS = {
    "forest": RandomForestClassifier(10),
    "isolation": IsolationForest(n_estimators=10),
    "mixture": GaussianMixture(),
    "lof": LocalOutlierFactor(n_neighbors=5),
    "pipeline": make_pipeline(StandardScaler(), SVC()),
    "pyod": PyodStyle(),
    "batch-dependent": BatchDependent(),
    "river detector": compose.Pipeline(
        preprocessing.MinMaxScaler(), anomaly.HalfSpaceTrees(n_trees=10, height=4, window_size=50)
    ),
    "river classifier": compose.Pipeline(preprocessing.StandardScaler(), linear_model.LogisticRegression()),
}


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("name", MODELS)
def test_a_users_model_finds_outliers_repeatably_and_stays_frozen(name, preset):
    first, second = (
        IntegrativeDetector(preset, toolbox=[MODELS[name]], random_state=0).fit(ROWS, LABELS) for _ in range(2)
    )
    p_values = first.p_values(NEW)
    assert np.median(p_values[40:]) < 0.1 < np.median(p_values[:40])
    assert np.array_equal(p_values, second.p_values(NEW))
    assert np.array_equal(p_values[::-5], [first.p_values(row[None])[0] for row in NEW[::-5]])


@pytest.mark.parametrize("name", ["isolation", "mixture", "lof", "pyod", "river detector"])
def test_the_sign_of_a_one_class_model_is_right_without_labels(name):
    detector = IntegrativeDetector(toolbox=[MODELS[name]], random_state=0).fit(ROWS[:300])
    assert np.median(detector.p_values(NEW[40:])) < 0.1


def test_the_users_own_objects_are_not_trained():
    toolbox = {"sklearn": LogisticRegression(), "pyod": PyodStyle(), "river": linear_model.LogisticRegression()}
    IntegrativeDetector(toolbox=toolbox, random_state=0).fit(ROWS, LABELS)
    assert not hasattr(toolbox["sklearn"], "coef_")
    assert not hasattr(toolbox["pyod"], "train_")
    assert not toolbox["river"].weights


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(make_column_transformer((StandardScaler(), ["b", "c"])), LogisticRegression()),
        compose.Pipeline(compose.Select("b", "c"), linear_model.LogisticRegression()),
    ],
)
def test_a_pipeline_can_pick_columns_by_name(model):
    history, new = (pd.DataFrame(rows, columns=list("abcd")) for rows in (ROWS, NEW))
    detector = IntegrativeDetector(toolbox=[model], random_state=0).fit(history, LABELS)
    assert np.median(detector.p_values(new)[40:]) < 0.02
    assert np.array_equal(detector.p_values(new.assign(a=99.0)), detector.p_values(new))


class Undefined(BaseEstimator):
    def fit(self, X):
        return self

    def score_samples(self, X):
        return np.where(X[:, 0] > 100, np.nan, np.where(X[:, 0] > 2, -np.inf, -X[:, 0]))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_infinite_scores_are_fine_and_nan_names_the_model(preset):
    detector = IntegrativeDetector(preset, toolbox={"mine": Undefined()}, random_state=0).fit(ROWS, LABELS)
    assert np.median(detector.p_values(NEW[40:])) < 0.1
    with pytest.raises(InputError, match="'mine' gave a NaN score"):
        detector.p_values([[1_000, 0, 0, 0]])


@pytest.mark.parametrize(("model", "cause"), [(LinearRegression(), "gives no scores"), (SVC, "takes instances")])
def test_what_cannot_score_is_refused(model, cause):
    with pytest.raises(InputError, match=cause):
        IntegrativeDetector(toolbox=[model]).fit(ROWS, LABELS)


def test_when_no_model_fits_each_cause_is_given():
    with pytest.raises(InputError, match=r"No model in the toolbox can be fitted. Model 'SVC'.*'C' parameter"):
        IntegrativeDetector(toolbox=[SVC(C=-1)]).fit(ROWS, LABELS)

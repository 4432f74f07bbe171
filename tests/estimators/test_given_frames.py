"""A user's model that can take the frame gets it as it was given."""

import lightgbm
import numpy as np
import polars as pl
import pytest
import xgboost
from river import compose, linear_model, preprocessing
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from stream_icp import InputError, IntegrativeDetector
from tests.models.outside import assert_ranked_alike, payments

FRAME, LABELS = payments(1_500, 1)
NEW, NEW_LABELS = payments(400, 2)


def in_polars(frame):
    return pl.DataFrame({"velocity": frame["velocity"].tolist(), "country": list(map(str, frame["country"]))})


def detector(model):
    return IntegrativeDetector(toolbox={"mine": model}, unknown_share=0, random_state=0)


@pytest.mark.parametrize(
    "model",
    [
        lightgbm.LGBMClassifier(n_estimators=30, n_jobs=1, verbose=-1),
        xgboost.XGBClassifier(n_estimators=30, n_jobs=1, enable_categorical=True),
    ],
)
@pytest.mark.parametrize("columns", [list(FRAME), ["velocity", "amount"]], ids=["with text", "numbers with gaps"])
def test_a_frozen_model_ranks_as_it_does_alone(model, columns):
    earlier, labels = payments(3_000, 0)
    model.fit(earlier[columns], labels)
    wrapped = detector(FrozenEstimator(model)).fit(FRAME[columns], LABELS)
    p_values = wrapped.p_values(NEW[NEW.columns[::-1]])
    assert_ranked_alike(p_values, model.predict_proba(NEW[columns])[:, 1])
    assert [wrapped.score_one(event) for event in NEW[:12].to_dict("records")] == list(1 - p_values[:12])
    assert "mine was trained and tuned on none of this history" in wrapped.summary_.warnings[0]


def test_a_model_that_fails_on_a_new_category_is_named():
    model = make_pipeline(make_column_transformer((OneHotEncoder(), ["country"])), LogisticRegression())
    with pytest.raises(InputError, match=r"'mine' cannot score these rows.*unknown categories"):
        detector(model).fit(FRAME, LABELS).p_values(NEW.assign(country="Atlantis"))


def test_a_frozen_model_that_cannot_take_the_frame_is_never_given_another():
    model = LogisticRegression().fit(np.random.default_rng(0).normal(size=(len(LABELS), 7)), LABELS)
    with pytest.raises(InputError, match="'mine' came trained, and cannot score X as it is given"):
        detector(FrozenEstimator(model)).fit(FRAME[["velocity", "country"]], LABELS)


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(
            make_column_transformer((OneHotEncoder(), ["country"]), ("passthrough", ["velocity"])), LogisticRegression()
        ),
        (compose.Select("country") | preprocessing.OneHotEncoder()) + compose.Select("velocity")
        | linear_model.LogisticRegression(),
        LogisticRegression(),
    ],
    ids=["names a column", "river", "needs numbers"],
)
def test_text_reaches_a_model_in_the_form_that_it_can_take(model):
    fitted = detector(model).fit(in_polars(FRAME), LABELS)
    p_values = fitted.p_values(in_polars(NEW))
    assert roc_auc_score(NEW_LABELS, -p_values) > 0.7
    assert fitted.score_one(in_polars(NEW).row(0, named=True)) == 1 - p_values[0]

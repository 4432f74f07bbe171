import pickle
import runpy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import compose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from stream_icp import InputError, IntegrativeDetector
from tests.models.samples import TINY, sample
from tests.support import ROOT

ROWS, LABELS = sample(0)
NEW = sample(1, inliers=80, outliers=20)[0]
NAMES = list("abcd")


def tiny(**settings):
    return IntegrativeDetector(**{"toolbox": TINY, "random_state": 0, **settings})


@pytest.fixture(scope="module")
def detector():
    return tiny().fit(ROWS, LABELS)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_it_can_be_cloned_pickled_and_put_in_a_pipeline(preset):
    original = tiny(preset=preset)
    assert original.fit(ROWS, LABELS) is original
    pipeline = make_pipeline(FunctionTransformer(), clone(original)).fit(ROWS, LABELS)
    assert np.array_equal(pipeline.score_samples(NEW), original.p_values(NEW))
    assert np.array_equal(pipeline.predict(NEW), original.select(NEW))
    assert np.array_equal(pickle.loads(pickle.dumps(original)).p_values(NEW), original.p_values(NEW))
    with pytest.raises(NotFittedError):
        clone(original).p_values(NEW)


def test_the_seed_decides_the_fit(detector):
    assert not np.array_equal(tiny(random_state=1).fit(ROWS, LABELS).p_values(NEW), detector.p_values(NEW))
    first, second = (tiny(random_state=np.random.RandomState(3)).fit(ROWS, LABELS) for _ in range(2))
    assert np.array_equal(first.p_values(NEW), second.p_values(NEW))


@pytest.mark.parametrize("procedure", ["conditional", "conditional-paper", "bh", "storey", "by"])
def test_every_procedure_gives_a_repeatable_mask(detector, procedure):
    flagged = detector.select(NEW, 0.2, procedure)
    assert flagged.dtype == bool
    assert flagged[80:].mean() > 0.8
    assert np.array_equal(flagged, detector.select(NEW, 0.2, procedure))
    assert detector.select(NEW[:0], 0.2, procedure).shape == (0,)


@pytest.mark.parametrize(
    "frame", [lambda rows: pd.DataFrame(rows, columns=NAMES), lambda rows: pl.DataFrame(rows, schema=NAMES)]
)
def test_frames_are_read_by_name(detector, frame):
    named = tiny().fit(frame(ROWS), pd.Series(LABELS == 1))
    assert (list(named.feature_names_in_), named.n_features_in_) == (NAMES, 4)
    assert np.array_equal(named.p_values(frame(NEW)[NAMES[::-1]]), detector.p_values(NEW))
    with pytest.raises(InputError, match="no column 'd'"):
        named.p_values(frame(NEW)[NAMES[:3]])
    assert not hasattr(named.fit(ROWS, LABELS), "feature_names_in_")


def test_a_frame_with_text_and_gaps_is_encoded():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"amount": rng.normal(size=630), "channel": np.where(LABELS, "phone", "shop")})
    frame.loc[::9, "amount"] = np.nan
    mixed = tiny().fit(frame, LABELS)
    new = pd.DataFrame({"amount": [0.1, 0.1, None], "channel": ["shop", "phone", "never seen"]})
    usual, fraud, _ = p_values = mixed.p_values(new)
    assert fraud < 0.01 < usual
    events = [{"channel": "shop", "amount": 0.1}, {"amount": 0.1, "channel": "phone"}, {"channel": "never seen"}]
    assert [mixed.score_one(event) for event in events] == list(1 - p_values)


def test_it_sits_frozen_in_a_river_pipeline():
    named = tiny().fit(pd.DataFrame(ROWS, columns=NAMES), LABELS)
    pipeline = compose.Pipeline(compose.Discard("id"), named)
    scores = []
    for row in NEW:
        event = {"id": 1, **dict(zip(NAMES[::-1], row[::-1], strict=True))}
        pipeline.learn_one(event)
        scores.append(pipeline.score_one(event))
    assert scores == list(1 - named.p_values(NEW))


def test_score_one_numbers_the_columns_of_an_array(detector):
    assert detector.score_one(dict(reversed(list(enumerate(NEW[0]))))) == 1 - detector.p_values(NEW[:1])[0]
    with pytest.raises(InputError, match="no feature 3"):
        detector.score_one({0: 1.0, 1: 1.0, 2: 1.0})


@pytest.mark.parametrize(
    ("X", "y", "cause"),
    [
        (np.where(ROWS > 3, np.inf, ROWS), LABELS, "infinity"),
        (ROWS[:, 0], LABELS, "2D array"),
        (ROWS, LABELS[1:], "one label for each of the 630 rows"),
        (ROWS, 1 - 2 * LABELS, "1 for an outlier and 0 for an inlier"),
        (ROWS, LABELS.astype(str), "1 for an outlier and 0 for an inlier"),
        (ROWS, np.ones(630), "at least 10 inliers"),
    ],
)
def test_bad_data_names_its_cause(X, y, cause):
    with pytest.raises(InputError, match=cause):
        tiny().fit(X, y)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"preset": "best"}, "preset: .*'default' or 'paper'"),
        ({"unknown_share": 2}, "unknown_share"),
        ({"calibration_size": 599}, "at most 596"),
        ({"random_state": -1}, "random_state"),
        ({"toolbox": []}, "at least one model"),
        ({"toolbox": "svm"}, "must be a list"),
        ({"toolbox": ["catboost"]}, "no model 'catboost'; choose from"),
        ({"toolbox": [{"model": "svm", "params": {"depth": 1}}]}, "no parameter 'depth'"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        tiny(**settings).fit(ROWS, LABELS)


def test_rows_of_another_width_are_refused(detector):
    with pytest.raises(InputError, match=r"3 features.* expecting 4"):
        detector.p_values(NEW[:, :3])


@pytest.mark.parametrize(("name", "least"), [("arrays", 16), ("custom_toolbox", 8), ("existing_model", 12)])
def test_the_example_flags_its_outliers(name, least, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert int(capsys.readouterr().out.partition("Flagged ")[2].split()[0]) >= least

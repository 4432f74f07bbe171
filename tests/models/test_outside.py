"""A team's own model gets each value as it was trained on it, or is refused."""

import json
import pickle
import sys
from functools import partial

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from skl2onnx import to_onnx
from sklearn.linear_model import LogisticRegression

from stream_icp import InputError, IntegrativeDetector
from stream_icp.errors import StoreError
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table, table_from_frame, to_rows
from stream_icp.inputs.options import ReadOptions
from stream_icp.models.settings import FitSettings
from stream_icp.models.summary import Role
from stream_icp.training.fit import fit_table
from stream_icp.training.updates import refit
from tests.models.outside import FORMATS, assert_ranked_alike, payments, trained, write_history
from tests.models.samples import roles

NEW = payments(300, 2)[0]
FRAME, LABELS = payments(1_500, 1)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    return {kind: trained(kind, tmp_path_factory.mktemp(kind)) for kind in FORMATS}


def fit(model, frame=FRAME, labels=LABELS, ignore=(), **settings):
    table = table_from_frame(frame.assign(fraud=labels))
    return fit_table(table, "fraud", FitSettings(**{"unknown_share": 0, **settings}), ignore=ignore, model=model)


def rows_of(frame, pipeline):
    return to_rows(table_from_frame(frame), pipeline.schema)


def own_scores(pipeline, frame):
    return pipeline.outside.score(pipeline.outside.raw(rows_of(frame, pipeline), pipeline.encoder))


def saved(model, folder):
    path = folder / "model.json"
    getattr(model, "booster_", model).save_model(path)
    return path


@pytest.mark.parametrize("kind", FORMATS)
def test_a_stored_model_scores_as_its_library_does_in_any_batch(kind, models, tmp_path):
    path, score = models[kind]
    table, store = read_table(write_history(tmp_path / "history.csv")), Store(tmp_path / "store")
    store.publish(fit_table(table, "fraud", FitSettings(unknown_share=0), "id", model=path))
    pipeline = store.load().pipeline
    assert np.allclose(own_scores(pipeline, NEW), score(NEW), rtol=0, atol=1e-5)
    rows = rows_of(NEW, pipeline)
    scored = pipeline.score(rows)
    assert_ranked_alike(scored[:, 0], score(NEW))
    assert np.array_equal(np.vstack([pipeline.score(rows.take([at])) for at in range(20)]), scored[:20])
    assert "trained and tuned on none of this history" in pipeline.model.summary.warnings[0]


@pytest.mark.parametrize("kind", ["lightgbm", "xgboost"])
def test_a_new_category_is_a_gap_to_a_boosted_model(kind, models):
    path, score = models[kind]
    gaps = NEW.assign(country=NEW["country"].where(NEW.index < 0))
    assert np.allclose(own_scores(fit(path).pipeline, NEW.assign(country="Atlantis")), score(gaps))


def test_an_ordered_category_is_not_taken_for_lightgbms_categorical_feature(tmp_path):
    def ordered(frame):
        return frame.assign(country=frame["country"].cat.as_ordered()).drop(columns="mcc class")

    frame, labels = payments(2_000, 0)
    model = lightgbm.LGBMClassifier(n_estimators=20, verbose=-1)
    model.fit(ordered(frame), labels, categorical_feature=["shop_code"])
    pipeline = fit(saved(model, tmp_path)).pipeline
    assert np.array_equal(own_scores(pipeline, NEW), model.predict(ordered(NEW), raw_score=True))


def test_an_input_whose_name_was_made_plain_finds_its_column(models):
    path, score = models["onnx"]
    dotted = {"shop_code": "shop.code"}
    assert np.allclose(
        own_scores(fit(path, FRAME.rename(columns=dotted)).pipeline, NEW.rename(columns=dotted)), score(NEW)
    )


def test_onnx_without_a_zipmap(tmp_path):
    path, score = trained("onnx", tmp_path, zipmap=False)
    assert np.allclose(own_scores(fit(path).pipeline, NEW), score(NEW))


def test_one_onnx_input_needs_names(tmp_path):
    names = ["velocity", "shop_code"]
    model = LogisticRegression().fit(FRAME[names].to_numpy(), LABELS)
    graph, path = to_onnx(model, FRAME[names].to_numpy(np.float32)[:1]), tmp_path / "model.onnx"
    path.write_bytes(graph.SerializeToString())
    with pytest.raises(InputError, match=r"no feature names.*feature_names"):
        fit(path)
    graph.metadata_props.add(key="feature_names", value=json.dumps(names))
    path.write_bytes(graph.SerializeToString())
    assert np.allclose(own_scores(fit(path).pipeline, NEW), model.decision_function(NEW[names].to_numpy()), atol=1e-4)


def test_a_gap_that_onnx_cannot_take_is_an_error(models):
    pipeline = fit(models["onnx"][0]).pipeline
    with pytest.raises(InputError, match="'shop_code' is of type int64: it takes no gap"):
        pipeline.score(rows_of(NEW.assign(shop_code=np.nan), pipeline))


def test_it_alone_finds_the_known_kinds_even_without_labels(models):
    for labels in (LABELS, 0 * LABELS):
        pipeline = fit(models["lightgbm"][0], labels=labels, unknown_share=0.2).pipeline
        expected = {"your LightGBM model": Role.KNOWN, "gaussian": Role.UNKNOWN, "clusters": Role.UNKNOWN}
        assert roles(pipeline.model.summary).items() >= expected.items()
        assert len(pipeline.model.summary.selected) == 3


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_in_a_toolbox_it_is_one_member_that_a_refit_keeps(preset, models, tmp_path):
    path, store = models["xgboost"][0], Store(tmp_path)
    store.publish(fit(path, preset=preset, toolbox=["logistic", "gaussian"], unknown_share=0.2))
    refit(store)
    first, second = store.load(1).pipeline, store.load(2).pipeline
    assert roles(second.model.summary).keys() >= {"your XGBoost model", "logistic"}
    assert second.outside.content == path.read_bytes()
    rows = rows_of(NEW, first)
    assert np.array_equal(second.score(rows), first.score(rows))
    assert np.array_equal(IntegrativeDetector.load(tmp_path).p_values(NEW), first.score(rows)[:, 0])
    (store.folder(2).path / "outside.model").write_bytes(b"{}")
    with pytest.raises(StoreError, match=r"outside\.model.*checksum"):
        store.load(2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"frame": FRAME.rename(columns={"amount": "amounts"})}, "no column 'amount'.*Nearest: 'amounts'"),
        ({"frame": FRAME.assign(country=FRAME["country"].cat.codes)}, "categories"),
        ({"frame": FRAME.assign(velocity=FRAME["country"])}, "takes 'velocity' as a number"),
        ({"ignore": ["amount"]}, "reads 'amount'"),
        ({"labels": (FRAME["velocity"] < -1.5).astype(int)}, "ranks the outliers below the inliers"),
    ],
)
@pytest.mark.parametrize("kind", FORMATS)
def test_history_that_does_not_match_is_refused(kind, models, change, cause):
    with pytest.raises(InputError, match=cause):
        fit(models[kind][0], **change)


@pytest.mark.parametrize(
    "library", [partial(lightgbm.LGBMClassifier, verbose=-1), partial(xgboost.XGBClassifier, enable_categorical=True)]
)
def test_models_that_cannot_be_matched_are_refused(library, tmp_path):
    numbers = FRAME[["velocity", "amount"]]
    cased = numbers.assign(country=pd.Categorical(np.where(LABELS, "se", "SE")))
    for frame, labels, cause in [
        (numbers.to_numpy(), LABELS, "no feature names"),
        (numbers, np.arange(len(LABELS)) % 3, "3 scores for each event"),
        (cased, LABELS, "tells 'se' from 'SE'"),
    ]:
        model = library(n_estimators=2, n_jobs=1).fit(frame, labels)
        with pytest.raises(InputError, match=cause):
            fit(saved(model, tmp_path))


@pytest.mark.parametrize("kind", FORMATS)
def test_a_file_cut_short_or_a_missing_library_is_a_plain_error(kind, models, tmp_path, monkeypatch):
    content = models[kind][0].read_bytes()
    (tmp_path / "cut").write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match=r"cut short|cannot be loaded"):
        fit(tmp_path / "cut")
    monkeypatch.setitem(sys.modules, kind, None)
    with pytest.raises(InputError, match=rf"pip install 'stream-icp\[{kind}\]'"):
        fit(models[kind][0])


def test_a_pickle_is_refused_whatever_it_is_called(tmp_path):
    (tmp_path / "model.txt").write_bytes(pickle.dumps(LogisticRegression()))
    with pytest.raises(InputError, match=r"model\.txt is a pickle"):
        fit(tmp_path / "model.txt")


NUMBERS = FRAME.select_dtypes("number")


def test_a_booster_that_stopped_early_ranks_as_predict_proba_with_a_note(tmp_path):
    model = xgboost.XGBClassifier(n_estimators=200, n_jobs=1, enable_categorical=True, early_stopping_rounds=10)
    model.fit(FRAME[:1000], LABELS[:1000], eval_set=[(FRAME[1000:], LABELS[1000:])], verbose=False)
    pipeline = fit(saved(model.get_booster(), tmp_path)).pipeline
    assert np.allclose(own_scores(pipeline, NEW), model.predict(NEW, output_margin=True))
    assert any(f"best round, {model.best_iteration + 1} of" in note for note in pipeline.schema.notes)


def test_a_linear_booster(tmp_path):
    model = xgboost.XGBClassifier(booster="gblinear", n_estimators=20, n_jobs=1).fit(NUMBERS, LABELS)
    expected = model.predict(NEW[NUMBERS.columns], output_margin=True)
    assert np.allclose(own_scores(fit(saved(model, tmp_path)).pipeline, NEW), expected, atol=1e-5)


def test_a_number_that_xgboost_took_for_a_gap_is_pointed_out_and_then_read(tmp_path):
    marked = NUMBERS.fillna(-999).assign(velocity=NUMBERS["velocity"].where(NUMBERS.index % 5 > 0).fillna(-999))
    model = xgboost.XGBClassifier(missing=-999, n_estimators=20, n_jobs=1).fit(marked, LABELS)
    path = saved(model, tmp_path)
    assert any("--missing=-999" in note for note in fit(path, marked).pipeline.schema.notes)
    table = table_from_frame(marked.assign(fraud=LABELS), ReadOptions(missing=("-999",)))
    pipeline = fit_table(table, "fraud", FitSettings(unknown_share=0), model=path).pipeline
    assert np.allclose(own_scores(pipeline, marked), model.predict(marked, output_margin=True), atol=1e-5)
    assert not any("--missing" in note for note in pipeline.schema.notes)

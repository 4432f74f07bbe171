"""Simulated payments with categories and gaps, and models that a team has trained on others like them."""

import lightgbm
import numpy as np
import onnxruntime
import pandas as pd
import xgboost
from skl2onnx import to_onnx
from skl2onnx.common.data_types import FloatTensorType, Int64TensorType, StringTensorType
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

FORMATS = ["lightgbm", "xgboost", "onnx"]
RISKS = {"SE": 0.0, "NA": 2.0, "?": -2.0, "New York": 1.0, "Zürich": -1.0}


def payments(size, seed):
    """The columns are out of alphabetical order. Left alone, `fit` would take `shop_code` for a category, `mcc class`
    for a number, and drop `terms` as constant."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "velocity": rng.normal(size=size).round(3),
            "country": pd.Categorical(rng.choice(list(RISKS), size), sorted(RISKS)),
            "amount": rng.normal(size=size).round(3),
            "mcc class": pd.Categorical(rng.choice([900, 7, 50], size)),
            "shop_code": rng.integers(100, 120, size),
            "terms": 1.0,
        }
    )
    frame.loc[rng.random(size) < 0.15, "amount"] = np.nan
    frame.loc[rng.random(size) < 0.1, "country"] = np.nan
    odds = 2 * frame["velocity"] + frame["amount"].fillna(3) + frame["country"].astype(object).map(RISKS).fillna(3)
    odds += 2 * (frame["mcc class"] == 50) + (frame["shop_code"] - 110) / 5 - 7
    return frame, (rng.random(size) < 1 / (1 + np.exp(-odds.astype(float)))).astype(int)


def trained(kind, folder, zipmap=True):
    """A model's file, and its own library's score for a frame."""
    frame, labels = payments(3_000, 0)
    if kind == "lightgbm":
        model = lightgbm.LGBMClassifier(n_estimators=30, n_jobs=1, verbose=-1).fit(frame, labels)
        model.booster_.save_model(folder / "model.txt")
        return folder / "model.txt", lambda new: model.predict(new, raw_score=True)
    if kind == "xgboost":
        model = xgboost.XGBClassifier(n_estimators=200, n_jobs=1, enable_categorical=True, early_stopping_rounds=5)
        model.fit(frame, labels, eval_set=[payments(500, 9)], verbose=False).save_model(folder / "model.ubj")
        return folder / "model.ubj", lambda new: model.predict(new, output_margin=True)
    columns = make_column_transformer(
        (SimpleImputer(), ["velocity", "amount", "terms"]),
        (OneHotEncoder(handle_unknown="ignore"), ["country"]),
        (OneHotEncoder(handle_unknown="ignore"), ["mcc_class", "shop_code"]),
    )
    model = make_pipeline(columns, LogisticRegression(max_iter=500)).fit(_plain(frame), labels)
    kinds = {"f": FloatTensorType, "i": Int64TensorType, "O": StringTensorType}
    inputs = [(name, kinds[dtype.kind]([None, 1])) for name, dtype in _plain(frame).dtypes.items()]
    content = to_onnx(model, initial_types=inputs, options={"zipmap": zipmap}).SerializeToString()
    (folder / "model.onnx").write_bytes(content)

    def score(new):
        feeds = {name: column.to_numpy()[:, None] for name, column in _plain(new).items()}
        answers = onnxruntime.InferenceSession(content).run(None, feeds)[1]
        return np.array([np.log(float(answer[1])) - np.log(float(answer[0])) for answer in answers])

    return folder / "model.onnx", score


def _plain(frame):
    frame = frame.rename(columns={"mcc class": "mcc_class"}).assign(country=frame["country"].astype(object).fillna(""))
    return frame.astype({"mcc_class": np.int64} | dict.fromkeys(["velocity", "amount", "terms"], np.float32))


def write_history(path, size=1_500):
    frame, labels = payments(size, 1)
    frame.assign(fraud=labels).to_csv(path, index_label="id")
    return path


def assert_ranked_alike(p_values, scores):
    """A higher score never has a higher p-value, and few p-values tie."""
    ordered = np.asarray(p_values)[np.lexsort((p_values, -np.asarray(scores)))]
    assert (np.diff(ordered) >= 0).all()
    assert len(set(ordered)) > len(ordered) / 3

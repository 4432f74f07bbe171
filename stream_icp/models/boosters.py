"""LightGBM and XGBoost as built-in models. Once trained, each is the content of its library's own model file."""

from typing import Any, Self

from stream_icp.models.arithmetic import Floats
from stream_icp.models.evaluators import Evaluator
from stream_icp.models.outside.lightgbm_file import LightGBMFile
from stream_icp.models.outside.native import Input, library
from stream_icp.models.outside.xgboost_file import XGBoostFile


class _Booster:
    content: bytes

    def __init__(self, **params: Any) -> None:
        self.params = {"n_jobs": 1, **params}

    @classmethod
    def of(cls, content: bytes) -> Self:
        booster = cls()
        booster.content = content
        return booster


class LightGBM(_Booster):
    def fit(self, rows: Floats, labels: Any) -> None:
        model = library("lightgbm").LGBMClassifier(**self.params, verbose=-1, deterministic=True, force_col_wise=True)
        self.content = model.fit(rows, labels).booster_.model_to_string().encode()

    def evaluator(self) -> Evaluator:
        file = LightGBMFile(self.content)
        score = file.scorer([Input("")] * file.booster.num_feature())
        return Evaluator(lambda rows: -score(rows), 0.05 * file.booster.num_trees())


class XGBoost(_Booster):
    def fit(self, rows: Floats, labels: Any) -> None:
        model = library("xgboost").XGBClassifier(**self.params)
        self.content = bytes(model.fit(rows, labels).get_booster().save_raw("ubj"))

    def evaluator(self) -> Evaluator:
        file = XGBoostFile(self.content)
        score = file.scorer([Input("")] * file.booster.num_features())
        return Evaluator(lambda rows: -score(rows), 0.02 * file.booster.num_boosted_rounds())


BOOSTERS: dict[str, type[_Booster]] = {"lightgbm": LightGBM, "xgboost": XGBoost}

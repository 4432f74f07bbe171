"""XGBoost's JSON and UBJSON formats."""

import json
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from stream_icp.errors import InputError
from stream_icp.inputs.names import quoted
from stream_icp.models.arithmetic import Floats
from stream_icp.models.outside.native import UNSEEN, Input, Spellings, category_input, library, nameless, not_binary

_LARGEST = float(np.finfo(np.float32).max)


class XGBoostFile:
    def __init__(self, content: bytes) -> None:
        self.booster = library("xgboost").Booster({"nthread": 1}, model_file=bytearray(content))
        learner = json.loads(self.booster.save_config())["learner"]
        shape, self._linear = learner["learner_model_param"], learner["gradient_booster"]["name"] == "gblinear"
        self._classes = int(shape["num_class"])
        if self._classes > 2 or int(shape["num_target"]) > 1:
            raise not_binary(max(self._classes, int(shape["num_target"])))
        # Stored files without this attribute have been calibrated with all their rounds; see `at_best_round`.
        best = self.booster.attr("best_iteration") if self.booster.attr("scikit_learn") else None
        self._rounds = (0, 0 if best is None else int(best) + 1)

    def at_best_round(self) -> tuple[bytes, str] | None:
        """For a booster that stopped early: the file as an XGBClassifier would have saved it, and a note."""
        best, rounds = self.booster.attr("best_iteration"), self.booster.num_boosted_rounds()
        if best is None or self._rounds[1] or self._linear or int(best) + 1 >= rounds:
            return None
        self.booster.set_attr(scikit_learn="{}")
        note = (
            f"The model stopped early, and is used at its best round, {int(best) + 1} of {rounds}, as predict_proba "
            "uses it. For all rounds, save it after booster.set_attr(best_iteration=None)."
        )
        return bytes(self.booster.save_raw("ubj")), note

    def inputs(self, history: Spellings) -> list[Input]:
        if not (names := self.booster.feature_names):
            raise nameless("Train it on a data frame, or set the booster's feature_names before saving it")
        trees = json.loads(self.booster.save_raw("json"))["learner"]["gradient_booster"]
        stored = trees.get("gbtree", trees)["model"].get("cats", {}).get("enc")
        inputs = [Input(name) for name in names]
        for at, kind in enumerate(self.booster.feature_types or ()):
            if kind != "c":
                continue
            if not stored or not stored[at]["values"]:
                raise InputError(
                    f"The model does not hold the categories of {quoted(names[at])}, only their codes. "
                    "Train it on a data frame with XGBoost 3.1 or later, which stores them."
                )
            texts = stored[at].get("offsets")
            categories = _texts(names[at], stored[at], history(names[at])) if texts else stored[at]["values"]
            inputs[at] = category_input(names[at], categories)
        return inputs

    def scorer(self, inputs: Sequence[Input]) -> Callable[[Floats], Floats]:
        coded = np.array([each.categories is not None for each in inputs])

        def score(raw: Floats) -> Floats:
            raw = np.clip(np.where(coded & (raw == UNSEEN), np.nan, raw), -_LARGEST, _LARGEST).astype(np.float32)
            margins = self._margins(raw).astype(np.float64)
            return margins[:, 1] - margins[:, 0] if self._classes == 2 else margins

        return score

    def _margins(self, raw: Floats) -> Floats:
        if self._linear:  # which cannot predict in place
            matrix = library("xgboost").DMatrix(raw, nthread=1)
            margins: Floats = self.booster.predict(matrix, output_margin=True, validate_features=False)
        else:
            margins = self.booster.inplace_predict(
                raw, iteration_range=self._rounds, predict_type="margin", validate_features=False
            )
        return margins


def _texts(name: str, stored: dict[str, Any], seen: set[str]) -> list[str]:
    """One feature's categories.

    From pandas, XGBoost 3.2 counts characters where it means bytes. Beyond ASCII it thus cuts the text in the wrong
    places and loses its end, which history must then supply.
    """
    data = bytes(value % 256 for value in stored["values"])
    spans = list(pairwise(stored["offsets"]))
    as_bytes = [data[start:end].decode(errors="replace") for start, end in spans]
    text = data.decode(errors="ignore")
    as_characters = [text[start:end] for start, end in spans]
    if len(seen.intersection(as_bytes)) > len(seen.intersection(as_characters)):
        return as_bytes
    for at, (start, end) in enumerate(spans):
        if end > len(text):
            others = seen.difference(as_characters[:at])
            whole = [each for each in others if len(each) == end - start and each.startswith(as_characters[at])]
            if len(whole) != 1:
                raise InputError(
                    f"XGBoost stored only part of the categories of {quoted(name)}, because some are not ASCII, and "
                    "history does not settle the rest. Train the model on categories that are ASCII or numbers."
                )
            as_characters[at] = whole[0]
    return as_characters

"""An outside model, and how events reach it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any, Literal

import numpy as np

from stream_icp.errors import InputError
from stream_icp.features.encoder import Encoder
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.words import word
from stream_icp.models.arithmetic import Floats
from stream_icp.models.outside.lightgbm_file import LightGBMFile
from stream_icp.models.outside.native import UNSEEN, Input, Native
from stream_icp.models.outside.onnx_file import OnnxFile
from stream_icp.models.outside.xgboost_file import XGBoostFile

Format = Literal["LightGBM", "XGBoost", "ONNX"]

READERS: dict[Format, Callable[[bytes], Native]] = {"LightGBM": LightGBMFile, "XGBoost": XGBoostFile, "ONNX": OnnxFile}


@dataclass(frozen=True)
class OutsideModel:
    """A model file, with its inputs named as the schema names them. It is never trained."""

    format: Format
    content: bytes
    inputs: tuple[Input, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return OutsideModel, (self.format, self.content, self.inputs)

    def raw(self, rows: Rows, encoder: Encoder) -> Floats:
        """The model's inputs, with no gap filled. `encoder` only tells which column of `rows` is which."""
        numbers = {quantity.name: at for at, quantity in enumerate(encoder.quantities)}
        categories = {vocabulary.name: at for at, vocabulary in enumerate(encoder.vocabularies)}
        raw = np.empty((len(rows), len(self.inputs)))
        for at, (each, codes) in enumerate(zip(self.inputs, self._codes, strict=True)):
            if each.categories is None:
                raw[:, at] = rows.numbers[:, numbers[each.name]]
            else:
                raw[:, at] = list(map(codes.get, rows.categories[:, categories[each.name]].tolist(), repeat(UNSEEN)))
        return raw

    def score(self, raw: Floats) -> Floats:
        """The model's own score, which for a classifier is the log-odds of its second class."""
        try:
            return self._scorer(raw)
        except InputError:
            raise
        except Exception as error:  # The libraries' errors share no class, and may quote values.
            raise InputError(f"The {self.format} model cannot score these events ({type(error).__name__}).") from error

    @cached_property
    def _scorer(self) -> Callable[[Floats], Floats]:
        return READERS[self.format](self.content).scorer(self.inputs)

    @cached_property
    def _codes(self) -> list[dict[str | None, float]]:
        return [
            {word(text): code for code, text in enumerate(each.categories or ())}
            | {None: np.nan if each.gap is None else each.gap}
            for each in self.inputs
        ]

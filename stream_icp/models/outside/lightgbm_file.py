"""LightGBM's text format."""

from collections.abc import Callable, Sequence

import numpy as np

from stream_icp.errors import InputError
from stream_icp.inputs.words import word
from stream_icp.models.arithmetic import Floats
from stream_icp.models.outside.native import UNSEEN, Input, Spellings, category_input, library, nameless, not_binary


class LightGBMFile:
    def __init__(self, content: bytes) -> None:
        self._text = text = content.decode().replace("\r\n", "\n").rstrip() + "\n"
        if "\nend of trees\n" not in text or "\nend of parameters\n" not in text:  # LightGBM may crash on such a file.
            raise InputError("The LightGBM model is cut short.")
        self.booster = library("lightgbm").Booster(model_str=text)
        if self.booster.num_model_per_iteration() != 1:
            raise not_binary(self.booster.num_model_per_iteration())

    def inputs(self, history: Spellings) -> list[Input]:
        names = self.booster.feature_name()
        if names == [f"Column_{at}" for at in range(len(names))]:
            raise nameless("Train it on a data frame, or with feature_name")
        inputs = [Input(name) for name in names]
        if lists := self.booster.pandas_categorical:
            for at, categories in zip(self._owners(names, lists, history), lists, strict=True):
                inputs[at] = category_input(names[at], categories)
        return inputs

    def _owners(self, names: list[str], lists: list[list[object]], history: Spellings) -> list[int]:
        """The column of each list of pandas categories.

        The file has the lists in the order of their columns but does not name those. They need not be its
        categorical features: an ordered category is split as a number, and whole numbers can be categorical.
        """
        ranges = self._text.partition("\nfeature_infos=")[2].partition("\n")[0].split(" ")
        known = [set(map(word, map(str, categories))) for categories in lists]

        def fits(at: int, which: int) -> bool:
            codes = [] if ranges[at] == "none" else [float(each) for each in ranges[at].strip("[]").split(":")]
            if not all(code.is_integer() and -1 <= code < len(lists[which]) for code in codes):
                return False
            seen = set(map(word, history(names[at]))) - {""}
            return not seen or not seen.isdisjoint(known[which])

        categorical = [at for at, written in enumerate(ranges) if ":" in written and "[" not in written]
        if len(categorical) == len(lists) and all(map(fits, categorical, range(len(lists)))):
            return categorical
        columns, order = range(len(names)), range(len(lists))
        earliest, latest = _in_order(columns, order, fits), _in_order(columns[::-1], order[::-1], fits)
        if len(earliest) == len(lists) and earliest == latest[::-1]:
            return earliest
        raise InputError(
            "The model's categories cannot be matched to the columns of history. History must hold them as the "
            "model was given them, not as codes, and an ordered category of small whole numbers must be a plain number."
        )

    def scorer(self, inputs: Sequence[Input]) -> Callable[[Floats], Floats]:
        coded = np.array([each.categories is not None for each in inputs])

        def score(raw: Floats) -> Floats:
            raw = np.where(coded & (raw == UNSEEN), np.nan, raw)
            return np.asarray(self.booster.predict(raw, raw_score=True, num_threads=1), dtype=np.float64)

        return score


def _in_order(columns: range, lists: range, fits: Callable[[int, int], bool]) -> list[int]:
    """For each list in turn, the next column that fits it."""
    found: list[int] = []
    for at in columns:
        if len(found) < len(lists) and fits(at, lists[len(found)]):
            found.append(at)
    return found

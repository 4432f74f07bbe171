"""ONNX graphs."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stream_icp.errors import InputError
from stream_icp.inputs.names import quoted
from stream_icp.inputs.words import word
from stream_icp.models.arithmetic import Floats
from stream_icp.models.outside.native import Input, Spellings, library, nameless, not_binary

_TEXT = "tensor(string)"
_NUMBERS = {
    "tensor(float)": np.float32,
    "tensor(double)": np.float64,
    "tensor(int64)": np.int64,
    "tensor(int32)": np.int32,
    "tensor(bool)": np.bool_,
}
_SCORES = ("tensor(float)", "tensor(double)")
_LOOKUPS = {"OneHotEncoder": "cats_strings", "LabelEncoder": "keys_strings", "CategoryMapper": "cats_strings"}
_MOVES = {"Concat", "Reshape", "Gather", "ArrayFeatureExtractor", "Identity", "Slice", "Squeeze", "Unsqueeze"}
_MOVES |= {"Flatten", "Split", "Transpose", "Where"}
_GAPS = ("", "nan", "None")
"""How exporters write the category of a missing value."""
_UNKNOWN_TEXT = "(not seen in training)"
_SMALLEST_PROBABILITY = 1e-30


class OnnxFile:
    def __init__(self, content: bytes) -> None:
        onnx, runtime = library("onnx"), library("onnxruntime", "onnx")
        self._graph = onnx.load_model_from_string(content).graph
        if any(tensor.external_data for tensor in self._graph.initializer):
            raise InputError("The ONNX model keeps its weights in other files. Save it as one file.")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4  # Its messages quote the values of events.
        self._session = runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        self._feeds = self._session.get_inputs()
        for feed in self._feeds:
            if (feed.type != _TEXT and feed.type not in _NUMBERS) or len(feed.shape) not in (1, 2):
                raise InputError(f"The model's input {quoted(feed.name)} is not a column of numbers or text.")
        outputs = [each for each in self._session.get_outputs() if each.type in _SCORES or "map(" in each.type]
        if len(outputs) > 1:
            outputs = [each for each in outputs if "prob" in each.name.lower()]
        if len(outputs) != 1:
            raise InputError("The model must have one output of scores, or one whose name says `probabilities`.")
        self._output = outputs[0].name

    def inputs(self, history: Spellings) -> list[Input]:
        listed = self._session.get_modelmeta().custom_metadata_map.get("feature_names")
        widths = [feed.shape[1] if len(feed.shape) == 2 else 1 for feed in self._feeds]
        if all(width == 1 for width in widths):
            named = [(feed.name, feed) for feed in self._feeds]
        elif listed and len(widths) == 1:
            names = json.loads(listed) if listed.lstrip().startswith("[") else listed.split(",")
            if isinstance(widths[0], int) and len(names) != widths[0]:
                raise InputError(f"The model takes {widths[0]} features, but its feature_names lists {len(names)}.")
            named = [(str(name), self._feeds[0]) for name in names]
        else:
            raise nameless(
                "Export it with one input for each column, or with one input and the metadata property "
                "feature_names, a JSON list"
            )
        return [self._text(name, feed.name, history) if feed.type == _TEXT else Input(name) for name, feed in named]

    def _text(self, name: str, feed: str, history: Spellings) -> Input:
        """The categories of a text input are the texts that the graph looks up, downstream of it."""
        reached, texts = {feed}, set()
        for node in self._graph.node:
            if reached.isdisjoint(node.input):
                continue
            if node.op_type in _LOOKUPS:
                texts |= {t.decode() for a in node.attribute if a.name == _LOOKUPS[node.op_type] for t in a.strings}
            elif node.op_type in _MOVES:
                reached.update(node.output)
            elif node.op_type != "Shape":
                raise InputError(
                    f"The model passes the text of {quoted(name)} to {quoted(node.op_type)}. Text can only be a "
                    f"category, read by {', '.join(_LOOKUPS)}."
                )
        seen = history(name)
        gap = next((text for text in _GAPS if text in texts - (seen & {"None"})), "")
        # Columns that the graph joins share their lookups, and may spell one word differently.
        words = set(map(word, texts & seen))
        kept = sorted(text for text in texts - {gap} if text in seen or word(text) not in words)
        return Input(name, (gap, *kept), gap=0)

    def scorer(self, inputs: Sequence[Input]) -> Callable[[Floats], Floats]:
        # The code of an unseen category, -1, takes the last text.
        texts = [np.array([*(each.categories or ()), _UNKNOWN_TEXT], dtype=object) for each in inputs]

        def score(raw: Floats) -> Floats:
            feeds = {}
            for at, feed in enumerate(self._feeds):
                part = range(len(inputs)) if len(self._feeds) == 1 else range(at, at + 1)
                if feed.type == _TEXT:
                    values = np.column_stack([texts[column][raw[:, column].astype(np.intp)] for column in part])
                else:
                    values = _cast(raw[:, part], _NUMBERS[feed.type], feed.name)
                feeds[feed.name] = values if len(feed.shape) == 2 else values[:, 0]
            try:
                (answer,) = self._session.run([self._output], feeds)
            except Exception as error:  # The runtime's errors share no class, and quote values.
                raise InputError(
                    f"The ONNX model failed on an event ({type(error).__name__}), as it does on a new category "
                    "unless it was built to ignore those."
                ) from None
            return _one_score(answer, len(raw))

        if any(feed.shape[0] == 1 for feed in self._feeds):
            return lambda raw: np.concatenate([score(row[None]) for row in raw])
        return score


def _cast(values: Floats, kind: Any, name: str) -> Any:
    if np.issubdtype(kind, np.floating):
        return np.clip(values, np.finfo(kind).min, np.finfo(kind).max).astype(kind, order="C")
    with np.errstate(invalid="ignore"):
        whole = values.astype(kind, order="C")
    if (whole != values).any():
        raise InputError(f"The model's input {quoted(name)} is of type {whole.dtype}: it takes no gap or fraction.")
    return whole


def _one_score(answer: Any, size: int) -> Floats:
    """A lone score as it is; of two classes, the log-odds of the later one. ZipMap gives a dictionary for each row."""
    if isinstance(answer, list):
        answer = [[row[label] for label in sorted(row)] for row in answer]
    scores = np.asarray(answer, dtype=np.float64).reshape(size, -1)
    if scores.shape[1] > 2:
        raise not_binary(scores.shape[1])
    if scores.shape[1] == 1:
        return scores[:, 0]
    logs: Floats = np.log(np.maximum(scores, _SMALLEST_PROBABILITY)) + np.minimum(scores, 0)  # Some are margins.
    return logs[:, 1] - logs[:, 0]

"""Read a model file, and match its inputs to the columns of history."""

import re
from functools import cache
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from stream_icp.errors import InputError
from stream_icp.features.entities import model_schema
from stream_icp.inputs.files.columns import as_text, read_categories, read_numbers
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import name_key, name_order, quoted
from stream_icp.inputs.schema import Field, Schema
from stream_icp.inputs.words import missing_words, word
from stream_icp.models.arithmetic import Indices
from stream_icp.models.outside.model import READERS, Format, OutsideModel
from stream_icp.models.outside.native import Input
from stream_icp.models.outside.xgboost_file import XGBoostFile

_PICKLES = (".pkl", ".pickle", ".joblib", ".dill", ".skops")
_PURPOSE = "for an input of the model"


def read_model(path: Path) -> tuple[Format, bytes]:
    """A model file's format, which its first bytes tell, and its content."""
    try:
        content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise InputError(f"The model {path} cannot be read: {error.strerror}.") from None
    start = content[:200].lstrip()
    if start.startswith((b"tree\n", b"tree\r\n")):
        return "LightGBM", content
    if start.startswith(b"{") and b"learner" in content:
        return "XGBoost", content
    if content.startswith(b"\x08"):
        return "ONNX", content
    pickled = content.startswith(b"\x80") or not set(_PICKLES).isdisjoint(path.suffixes)
    raise InputError(
        f"The model {path} is {'a pickle, which could run any code' if pickled else 'in no format that is read'}. "
        "Save it with LightGBM's save_model, with XGBoost's save_model as .json or .ubj, or as ONNX."
    )


def match_model(file: tuple[Format, bytes], table: Table, rows: Indices, schema: Schema) -> tuple[OutsideModel, Schema]:
    """The model, and `schema` with each column read as the model needs it. Only `rows` of history are looked at."""
    kind, content = file

    @cache
    def spellings(name: str) -> set[str]:
        series = table.columns[_column(table, name)]
        return set() if series.dtype.is_nested() else set(as_text(series.gather(rows)).unique())

    try:
        native = READERS[kind](content)
        wanted = native.inputs(spellings)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(f"The {kind} model cannot be loaded ({type(error).__name__}: {cause}).") from error

    fields, inputs, notes = {field.name: field for field in schema.fields}, [], []
    if isinstance(native, XGBoostFile) and (stopped := native.at_best_round()):
        content, notes = stopped[0], [stopped[1]]
    for each in wanted:
        name = table.names[_column(table, each.name)]
        if name in (schema.label, schema.id_field) or schema.dropped.get(name) == "ignored on request":
            raise InputError(f"The model reads {quoted(name)}, so that column cannot be the label, the id or ignored.")
        inputs.append(each := replace(each, name=name))
        if each.categories is None:
            fields[name] = _number(table, rows, name, fields.get(name), schema)
        else:
            fields[name] = _category(each, schema)
            notes += _check_categories(table, rows, each, fields[name], schema)
    if isinstance(native, XGBoostFile):
        notes += _check_markers(table, rows, [fields[each.name] for each in inputs if each.categories is None], schema)
    if len({name_key(each.name) for each in inputs}) < len(inputs):
        raise InputError("Two inputs of the model have the same name, apart from case and spaces.")
    return OutsideModel(kind, content, tuple(inputs)), replace(
        schema,
        fields=tuple(sorted(fields.values(), key=lambda field: name_order(field.name))),
        dropped={name: reason for name, reason in schema.dropped.items() if name not in fields},
        notes=(*schema.notes, *notes),
    )


def require_inputs(model: OutsideModel, schema: Schema) -> None:
    """Refuse a model that reads a column which models do not get as it is."""
    visible = {field.name for field in model_schema(schema).fields}
    kinds = {field.name: field.kind for field in schema.fields if field.name in visible}
    for each in model.inputs:
        if kinds.get(each.name) not in (("number", "boolean") if each.categories is None else ("category",)):
            raise InputError(
                f"The model reads {quoted(each.name)}, which --time, --entity or --watch keeps from models. "
                "Give the model a copy of that column under another name."
            )


def _column(table: Table, name: str) -> int:
    """Exporters write an underscore for each sign in a name, so `card.type` may have become `card_type`."""
    renamed = [at for at, each in enumerate(table.names) if re.sub(r"\W", "_", each) == name]
    return renamed[0] if len(renamed) == 1 else table.find(name, _PURPOSE)


def _number(table: Table, rows: Indices, name: str, learnt: Field | None, schema: Schema) -> Field:
    if learnt is not None and learnt.kind in ("number", "boolean"):
        return learnt
    for field in (Field(name, "number"), Field(name, "boolean")):
        try:
            read_numbers(table, table.find(name, _PURPOSE), field, schema.missing, rows)
        except InputError:
            continue
        return field
    raise InputError(
        f"The model takes {quoted(name)} as a number, but history has text there. If the column was turned into "
        "numbers for training, history and events must hold those numbers."
    )


def _category(each: Input, schema: Schema) -> Field:
    words: dict[str, str] = {}
    for code, text in enumerate(each.categories or ()):
        if code != each.gap and words.setdefault(word(text), text) != text:
            raise InputError(
                f"The model tells {quoted(text)} from {quoted(words[word(text)])} in {quoted(each.name)}, but "
                "stream-icp reads them as one category. Train it on one spelling."
            )
    kept = (words.keys() & missing_words((), category=True)) - {"", *map(word, schema.missing)}
    return Field(each.name, "category", kept_words=tuple(sorted(kept)))


def _check_categories(table: Table, rows: Indices, each: Input, field: Field, schema: Schema) -> list[str]:
    cells = read_categories(table, table.find(field.name, _PURPOSE), field, schema.missing)[rows].tolist()
    known = set(map(word, each.categories or ()))
    present = [cell in known for cell in cells if cell is not None]
    if present and not any(present):
        raise InputError(
            f"The model knows none of the categories that history has in {quoted(field.name)}. "
            "History must hold them as the model was given them."
        )
    if (unknown := present.count(False)) > 0.05 * len(cells):
        return [f"The model does not know the category of {unknown / len(cells):.0%} of rows in {quoted(field.name)}."]
    return []


def _check_markers(table: Table, rows: Indices, fields: list[Field], schema: Schema) -> list[str]:
    """XGBoost does not save its parameter `missing`, so only the user can say that a number such as -999 was a gap."""
    for field in fields:
        values = read_numbers(table, table.find(field.name, _PURPOSE), field, schema.missing, rows)
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        for end, inner in ((0, 1), (-1, -2)) if len(distinct) > 2 else ():
            spelled = word(float(distinct[end]))
            marker = re.fullmatch(r"-?9{3,}", spelled) or distinct[end] < 0 <= distinct[inner]
            if marker and counts[end] >= max(2, 0.002 * len(values)):
                return [
                    f"Column {quoted(field.name)} seems to write {spelled} for no value. XGBoost's file does not say "
                    f"whether it was trained with missing={spelled}. If it was, fit again with --missing={spelled}, "
                    "or it will rank events differently than in training."
                ]
    return []

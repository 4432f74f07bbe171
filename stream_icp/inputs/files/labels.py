"""The label column of a table."""

from collections import Counter
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.inputs.files.columns import read_categories
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Field, Schema
from stream_icp.inputs.words import TRUTHS, label_truth, unquote, word

BlankLabel = Literal["skip", "inlier"]


def read_labels(
    table: Table, label: str, options: ReadOptions | None = None, blank: BlankLabel | None = None
) -> NDArray[np.bool_]:
    """True for each outlier. A row without a label is an error or, with `blank`, False: see `blank_labels`."""
    column = table.find(label, "for --label")
    _check_blanks(table, column, blank)
    return _truths(table, column, *label_spelling(table, column, options or table.options))


def blank_labels(table: Table, label: str) -> NDArray[np.bool_]:
    """True for each row without a label, which is for the caller to leave out under `skip`."""
    return np.asarray(np.equal(_words(table, table.find(label, "for --label")), np.array(None)), dtype=bool)


def known_labels(table: Table, schema: Schema, blank: BlankLabel | None = None) -> NDArray[np.bool_] | None:
    """The labels of a later sample, spelled as history spelled them; `None` if it has no label column."""
    if schema.label is None or not table.has(schema.label):
        return None
    if table.options.outlier_value is not None and word(table.options.outlier_value) != schema.outlier_value:
        return read_labels(table, schema.label, blank=blank)
    column = table.find(schema.label, "")
    _check_blanks(table, column, blank)
    return _truths(table, column, schema.outlier_value, schema.inlier_value)


def label_spelling(table: Table, column: int, options: ReadOptions) -> tuple[str | None, str | None]:
    """The outliers' and the inliers' label, or `None` twice for the usual ones."""
    words = _words(table, column)
    ranked = [label for label, _ in Counter(words.tolist()).most_common() if label is not None]
    listed = ", ".join(map(quoted, ranked[:6])) + ", ..." * (len(ranked) > 6)
    where = f"{table.source}: The labels in column {quoted(table.names[column])} are {listed}"
    if options.outlier_value is None:
        if len(ranked) <= 2 and not TRUTHS.keys() >= set(ranked):
            raise InputError(f"{where}. Say which one marks an outlier with --outlier-value.")
        return None, None
    outlier = word(options.outlier_value)
    if outlier in TRUTHS and TRUTHS.keys() >= set(ranked):
        return (None, None) if TRUTHS[outlier] else (outlier, None)
    others = [label for label in ranked if label != outlier]
    if outlier not in ranked and len(others) > 1:
        raise InputError(f"{where}, but --outlier-value is {quoted(options.outlier_value)}.")
    return outlier, others[0] if others else None


def _words(table: Table, column: int) -> NDArray[np.object_]:
    stated = table.options.outlier_value or ""
    return read_categories(
        table, column, Field("", "category", unquoted=unquote(stated) == stated), table.options.missing
    )


def _check_blanks(table: Table, column: int, blank: BlankLabel | None) -> None:
    if blank is None and (absent := np.equal(_words(table, column), np.array(None))).any():
        advice = "give --blank-label skip if they are not judged yet, or --blank-label inlier if only fraud is marked"
        raise table.error(int(absent.argmax()), column, f"is no label (rows like it: {absent.sum():,}); {advice}")


def _truths(table: Table, column: int, outlier: str | None, inlier: str | None) -> NDArray[np.bool_]:
    words = _words(table, column).tolist()
    truths = {label: label is not None and label_truth(label, outlier, inlier) for label in dict.fromkeys(words)}
    for label, truth in truths.items():
        if truth is None:
            pair = "1/0, true/false or yes/no" if outlier is None else f"{quoted(outlier)} or {quoted(inlier or '')}"
            problem = f"is not a label ({pair}). Labels take two values, and --outlier-value names the outliers'"
            raise table.error(words.index(label), column, problem)
    return np.array([truths[label] for label in words], dtype=bool)

"""Many trees at once, where the batch or the trees are so small that a call for each tree would be slower."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_icp.models.arithmetic import Floats, in_chunks

FEW_ROWS = 40
_BITS = 8


class Nodes(NamedTuple):
    """One tree. A row goes left if its feature is at most the threshold."""

    is_leaf: Any
    feature: Any
    threshold: Any
    left: Any
    right: Any
    value: Floats


def summed(trees: Sequence[Nodes], start: float, many: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """`start` plus each tree's value, added in order, so that the bits are those that `many` gives a large batch."""
    if all(np.count_nonzero(tree.is_leaf) <= _BITS + 1 for tree in trees):
        return _by_table(trees, start)
    sizes = [len(tree.value) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    nodes = Nodes(*map(np.concatenate, zip(*trees, strict=True)))
    is_leaf = nodes.is_leaf.astype(bool)
    feature = np.where(is_leaf, 0, nodes.feature).astype(np.intp)
    children = np.column_stack([nodes.left, nodes.right]).astype(np.intp) + np.repeat(roots, sizes)[:, None]
    children[is_leaf] = np.flatnonzero(is_leaf)[:, None]  # A row stays at its leaf.

    def score(rows: Floats) -> Floats:
        if len(rows) > FEW_ROWS:
            return many(rows)
        at, offsets = np.tile(roots, (len(rows), 1)), np.arange(0, rows.size, rows.shape[1])[:, None]
        while not is_leaf.take(at).all():
            for _ in range(3):
                at = children.take(2 * at + (rows.take(feature.take(at) + offsets) > nodes.threshold.take(at)))
        values = nodes.value.take(at)
        values[:, 0] += start
        return values.cumsum(axis=1)[:, -1]

    return score


def _by_table(trees: Sequence[Nodes], start: float) -> Callable[[Floats], Floats]:
    """The answers to all of a small tree's questions make one byte, which indexes a table of its values."""
    features, thresholds = np.zeros((len(trees), _BITS), np.intp), np.full((len(trees), _BITS, 1), np.inf)
    codes, tables = np.arange(1 << _BITS), []
    for number, tree in enumerate(trees):
        asks = ~tree.is_leaf.astype(bool)
        count, bit = np.count_nonzero(asks), np.maximum(np.cumsum(asks) - 1, 0)
        features[number, :count], thresholds[number, :count, 0] = tree.feature[asks], tree.threshold[asks]
        at = np.zeros_like(codes)
        for _ in range(count):
            at = np.where(asks[at], np.where(codes >> bit[at] & 1, tree.right[at], tree.left[at]), at)
        tables.append(tree.value[at])
    table, offsets = np.concatenate(tables), len(codes) * np.arange(len(trees))[:, None]
    weights = 1 << np.arange(_BITS, dtype=np.uint8)

    def score(rows: Floats) -> Floats:
        answers = rows.T.take(features, axis=0) > thresholds
        values: Floats = table.take(np.einsum("tbr,b->tr", answers.view(np.uint8), weights) + offsets)
        values[0] += start
        total: Floats = values.cumsum(axis=0)[-1]
        return total

    return in_chunks(score, features.size)

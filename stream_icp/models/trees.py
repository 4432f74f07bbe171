"""Many trees at once, for batches so small that a call for each tree would cost more than the walk."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_icp.models.arithmetic import Floats

_FEW_ROWS = 40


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
    sizes = [len(tree.value) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    nodes = Nodes(*map(np.concatenate, zip(*trees, strict=True)))
    is_leaf = nodes.is_leaf.astype(bool)
    feature = np.where(is_leaf, 0, nodes.feature).astype(np.intp)
    children = np.column_stack([nodes.left, nodes.right]).astype(np.intp) + np.repeat(roots, sizes)[:, None]
    children[is_leaf] = np.flatnonzero(is_leaf)[:, None]  # A row stays at its leaf.

    def score(rows: Floats) -> Floats:
        if len(rows) > _FEW_ROWS:
            return many(rows)
        at, offsets = np.tile(roots, (len(rows), 1)), np.arange(0, rows.size, rows.shape[1])[:, None]
        while not is_leaf.take(at).all():
            for _ in range(3):
                at = children.take(2 * at + (rows.take(feature.take(at) + offsets) > nodes.threshold.take(at)))
        values = nodes.value.take(at)
        values[:, 0] += start
        return values.cumsum(axis=1)[:, -1]

    return score

"""Many trees at once, where the batch or the trees are so small that a walk through each would be slower."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_icp.models.arithmetic import Floats, in_chunks

FEW_ROWS = 40
_BITS = 8
_MASK_BITS, _MOST_MASKED = 16, 500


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
    if _suits_masks(trees):
        many = _by_masks(trees, start)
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


def _suits_masks(trees: Sequence[Nodes]) -> bool:
    """Masks cost a search for each feature, and memory that grows with the square of the number of trees."""
    features = {feature for tree in trees for feature in tree.feature[tree.is_leaf == 0].tolist()}
    small = all(np.count_nonzero(tree.is_leaf) <= _MASK_BITS for tree in trees)
    return small and 2 * len(features) <= len(trees) <= _MOST_MASKED


def _by_masks(trees: Sequence[Nodes], start: float) -> Callable[[Floats], Floats]:
    """QuickScorer (Lucchese et al., 2015), with a bit for each leaf of a tree, from left to right.

    A value above a node's threshold rules out the leaves to that node's left, and a row ends at the first leaf that
    none of its values rules out. So each feature takes one search among its thresholds, for all trees together.
    """
    values = np.zeros((len(trees), _MASK_BITS))
    questions: dict[int, list[tuple[float, int, int]]] = defaultdict(list)

    def number_leaves(number: int, node: int, first: int) -> int:
        """Give the leaves under a node the bits from `first` on, and return the next free one."""
        tree = trees[number]
        if tree.is_leaf[node]:
            values[number, first] = tree.value[node]
            return first + 1
        middle = number_leaves(number, tree.left[node], first)
        questions[int(tree.feature[node])].append((tree.threshold[node], number, (1 << middle) - (1 << first)))
        return number_leaves(number, tree.right[node], middle)

    for number in range(len(trees)):
        number_leaves(number, 0, 0)
    tables = []
    for feature, asked in questions.items():
        thresholds, numbers, left_leaves = map(np.array, zip(*sorted(asked), strict=True))
        ruled_out = np.zeros((len(asked) + 1, len(trees)), np.uint16)  # by how many thresholds a value is above
        ruled_out[np.arange(len(asked)) + 1, numbers] = left_leaves
        tables.append((feature, thresholds, np.bitwise_or.accumulate(ruled_out)))
    offsets = _MASK_BITS * np.arange(len(trees), dtype=np.uint16)[:, None]

    def score(rows: Floats) -> Floats:
        out = np.zeros((len(rows), len(trees)), np.uint16)
        for feature, thresholds, ruled_out in tables:
            out |= ruled_out.take(thresholds.searchsorted(rows[:, feature]), axis=0)
        leaves = np.bitwise_count(out & ~(out + 1))  # the number of ones below the lowest zero
        total = np.full(len(rows), start)
        for of_tree in values.take(leaves.T + offsets):
            total += of_tree
        return total

    return score

"""A column that alone nearly gives the label away, as a payment's final status does."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats, Mask

_FEWEST_FRAUDS, _FEWEST_INLIERS = 10, 100
_FEWEST_WITH_A_VALUE = 5
_FEW_VALUES = 12
_BY_VALUES = ((0.8, 0.015), (0.4, 0.0005))
"""A few values give the label away if they mark this share of the frauds, and at most this share of the other rows."""
_BY_A_THRESHOLD = (0.99, 0.001)
"""A threshold must part them almost perfectly, since a measurement or another system's score can be honestly strong."""


class Leak(NamedTuple):
    """The shares of the frauds and of the other rows that a simple rule on one column marks."""

    frauds: float
    inliers: float


def leak_in(values: NDArray[Any], outlier: Mask) -> Leak | None:
    """`values` are a column of numbers with NaN for none, or of categories."""
    if outlier.sum() < _FEWEST_FRAUDS or (~outlier).sum() < _FEWEST_INLIERS:
        return None
    if values.dtype == object:
        return _by_groups(_category_groups(values, outlier), outlier)
    return (
        _by_groups(_number_groups(values), outlier) or _by_threshold(values, outlier) or _by_threshold(-values, outlier)
    )


def _category_groups(values: NDArray[Any], outlier: Mask) -> NDArray[np.intp]:
    """The values that most frauds have get a group each. Among many rare ones, chance would give some to frauds."""
    common = Counter(values[outlier].tolist()).most_common(_FEW_VALUES)
    own = dict.fromkeys([None, *(value for value, count in common if count >= _FEWEST_WITH_A_VALUE)])
    groups = {value: number for number, value in enumerate(own, 1)}
    return np.fromiter((groups.get(value, 0) for value in values.tolist()), np.intp, len(values))


def _number_groups(values: Floats) -> NDArray[np.intp]:
    """Each of a few codes is a group. Otherwise the groups are no value, the commonest one, and the rest."""
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) <= _FEW_VALUES:
        return codes
    return np.where(np.isnan(values), 2, codes == counts.argmax())


def _by_groups(groups: NDArray[np.intp], outlier: Mask) -> Leak | None:
    frauds, inliers = (np.bincount(groups[kind], minlength=groups.max() + 1) for kind in (outlier, ~outlier))
    purest_first = np.argsort((inliers + 1) / (frauds + inliers + 1))
    of_frauds, of_inliers = (each[purest_first].cumsum() / each.sum() for each in (frauds, inliers))
    for fewest_frauds, most_inliers in _BY_VALUES:
        if len(at := np.flatnonzero((of_frauds >= fewest_frauds) & (of_inliers <= most_inliers))):
            return Leak(float(of_frauds[at[0]]), float(of_inliers[at[0]]))
    return None


def _by_threshold(values: Floats, outlier: Mask) -> Leak | None:
    values, (fewest_frauds, most_inliers) = np.nan_to_num(values, nan=-np.inf), _BY_A_THRESHOLD
    marked = values >= np.quantile(values[outlier], 1 - fewest_frauds, method="lower")
    leak = Leak(float(marked[outlier].mean()), float(marked[~outlier].mean()))
    return leak if leak.frauds >= fewest_frauds and leak.inliers <= most_inliers else None

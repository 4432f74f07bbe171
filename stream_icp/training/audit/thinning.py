"""Fraud that thins out toward the end of history, because its labels had not come when history was exported."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.features.decay import DAY

_SHARES_OF_HISTORY = 0.5 / np.sqrt(2) ** np.arange(12)
"""The lengths of the last stretches that are tried."""
_THIN = 0.5
_CHANCE = 0.001
_FEWEST_BINS, _LONGEST_BURST = 20, 4 * DAY


class Thinning(NamedTuple):
    """A last stretch, in seconds, and its frauds as a share of those that the time before it leads one to expect."""

    span: float
    share: float


def thinning(times: Floats, outlier: Mask) -> Thinning | None:
    """The longest last stretch that has clearly too few frauds, both for its rows and for its length."""
    if not len(times) or (whole := float(np.ptp(times))) < 7 * DAY:
        return None
    ages = times.max() - times
    frauds, together = ages[outlier], _frauds_together(ages[outlier], whole)
    for span in (whole * _SHARES_OF_HISTORY).tolist():
        rows = int(np.count_nonzero(ages <= span))
        size = min(rows / max(len(ages) - rows, 1), span / (whole - span))
        found, expected = int(np.count_nonzero(frauds <= span)), size * int(np.count_nonzero(frauds > span))
        chance = gammaincc(found / together + 1, expected / together)  # of so few bursts, by Poisson's law
        # Fraud also comes in waves, so earlier stretches that were as quiet show that this one may be honest.
        stretches = int(whole / span + 1e-9)
        earlier = np.bincount((frauds // span).astype(np.intp), minlength=stretches)[1:stretches]
        if chance < _CHANCE and found <= _THIN * min(expected, np.quantile(earlier, 0.25)):
            return Thinning(span, found / expected)
    return None


def _frauds_together(ages: Floats, whole: float) -> float:
    """About how many frauds come together, as on one card. They say no more than one does.

    It is the variance of the counts over their mean. Neighbouring counts give that variance whatever the trend.
    """
    counts = np.histogram(ages, bins=max(_FEWEST_BINS, int(whole / _LONGEST_BURST)), range=(0, whole))[0]
    return max(1.0, float(np.mean(np.diff(counts) ** 2) / 2 / max(counts.mean(), 1e-9)))

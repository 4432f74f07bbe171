"""Fraud that thins out toward the end of history, because its labels had not come when history was exported."""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.features.decay import DAY
from stream_icp.models.arithmetic import Indices

_SHARES_OF_HISTORY = 0.5 / np.sqrt(2) ** np.arange(12)
"""The lengths of the last stretches that are tried."""
_THIN = 0.5
_CHANCE = 1e-4
_BURST = 3 * DAY


class Thinning(NamedTuple):
    """A last stretch, in seconds, and its frauds as a share of those that the time before it leads one to expect."""

    span: float
    share: float


def thinning(times: Floats, outlier: Mask, entities: Indices | None) -> Thinning | None:
    """The longest last stretch that has clearly too few frauds, both for its rows and for its length."""
    if not len(times) or (whole := float(np.ptp(times))) < 7 * DAY:
        return None
    ages = times.max() - times
    bursts = ages[outlier]
    if entities is not None:  # the frauds on one card come together, and so say no more than one does
        owners = np.where(entities < 0, -1 - np.arange(len(ages)), entities)[outlier]
        bursts = bursts[np.unique([owners, bursts // _BURST], axis=1, return_index=True)[1]]
    for span in (whole * _SHARES_OF_HISTORY).tolist():
        rows = int(np.count_nonzero(ages <= span))
        size = min(rows / max(len(ages) - rows, 1), span / (whole - span))
        found, expected = np.count_nonzero(bursts <= span), size * np.count_nonzero(bursts > span)
        # Fraud also comes in waves, so an earlier stretch that was as quiet shows that this one may be honest.
        earlier = np.bincount((bursts // span).astype(np.intp), minlength=int(whole // span))[1 : int(whole // span)]
        if found <= _THIN * min(expected, np.quantile(earlier, 0.25)) and pdtr(found, 0.8 * expected) < _CHANCE:
            return Thinning(span, found / expected)
    return None

"""Whether the stream still looks like the calibration inliers, on which the guarantee rests."""

import logging
import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.monitoring.drift_fields import FieldWatch

logger = logging.getLogger(__name__)

SMALL = 0.2
"""A p-value up to this is small: far enough from the tail that inliers, not outliers, give most of them."""
OUTLIER_SHARE = 0.05
"""Outliers may be this share of a stream that has not drifted."""
CALIBRATION_RISK = 1e-3
"""The chance of a calibration set so unlucky that inliers' true rate of small p-values is above its bound."""
BLOCK = 100
RATIO_BLOCKS = 20
_ODDS = 1.25
"""The cumulative sum weighs the highest allowed rate against a rate with these odds over it."""
_EVIDENCE = 14.0


class DriftState(NamedTuple):
    """The arguments of `Observer.drift_checked`."""

    alarm: bool
    ratio: float
    moved: Mapping[str, bool]


class DriftMonitor:
    """Watches the events of one model version, given its calibration inliers and their own p-values.

    The alarm is a Bernoulli CUSUM on small p-values. It rises once the log-likelihood ratio against the highest rate
    that an undrifted stream can have reaches `_EVIDENCE`, and clears when that is back at zero. It works on blocks
    of events, so the way in which a stream is cut into batches makes no difference.
    """

    def __init__(self, reference_p_values: NDArray[np.float64], reference_rows: Rows, schema: Schema) -> None:
        size = len(reference_p_values)
        # Counted rather than taken to be SMALL, because ties make small p-values rarer.
        small = int(np.count_nonzero(reference_p_values <= SMALL))
        self._expected = (small + 1) / (size + 1)
        bound = float(betaincinv(small + 1, size - small, 1 - CALIBRATION_RISK)) if small < size else 1.0
        allowed = bound + OUTLIER_SHARE * (1 - bound)
        self._block_cost = BLOCK * math.log1p(allowed * (_ODDS - 1))

        self._reference = (schema, reference_rows)
        self._fields = FieldWatch(reference_rows, schema)
        self._pending = np.zeros(0, dtype=np.bool_)
        self._recent: deque[int] = deque(maxlen=RATIO_BLOCKS)
        self._evidence = 0.0
        self._alarm = False

    @property
    def state(self) -> DriftState:
        """The verdict on the events so far."""
        observed = sum(self._recent) / (BLOCK * len(self._recent)) if self._recent else self._expected
        # One point on each side keeps the ratio near 1 when ties leave almost no small p-values to expect.
        return DriftState(self._alarm, (observed + 0.01) / (self._expected + 0.01), self._fields.moved)

    def take_over(self, earlier: "DriftMonitor") -> None:
        """Succeed the monitor of the version before, keeping its evidence if the calibration inliers are the same.

        A refit does not mend drift, and frequent refits would otherwise keep the alarm from ever rising.
        """
        if self._reference == earlier._reference:
            self._fields, self._pending, self._recent = earlier._fields, earlier._pending, earlier._recent
            self._evidence, self._alarm = earlier._evidence, earlier._alarm
        elif earlier._alarm:
            logger.info("The drift alarm has cleared: this version has other calibration inliers")

    def update(self, p_values: NDArray[np.float64], rows: Rows) -> DriftState | None:
        """Take the next events. There is a fresh verdict whenever they complete a block."""
        self._fields.update(rows)
        small = np.concatenate([self._pending, p_values <= SMALL])
        whole = len(small) - len(small) % BLOCK
        self._pending = small[whole:]
        if not whole:
            return None
        for count in small[:whole].reshape(-1, BLOCK).sum(axis=1).tolist():
            self._weigh(count)
        return self.state

    def _weigh(self, count: int) -> None:
        self._recent.append(count)
        evidence = self._evidence + count * math.log(_ODDS) - self._block_cost
        # The cap keeps a long drift from holding the alarm up long after its end.
        self._evidence = min(max(evidence, 0.0), 2 * _EVIDENCE)
        if not self._alarm and self._evidence >= _EVIDENCE:
            self._alarm = True
            logger.warning(
                "Drift alarm: p-values up to %g are more frequent than calibration allows. Unless outliers have "
                "surged, the false discovery rate is not guaranteed until `stream-icp recalibrate` is run.",
                SMALL,
            )
        elif self._alarm and self._evidence == 0:
            self._alarm = False
            logger.info("The drift alarm has cleared")

"""Whether the stream still looks like the calibration inliers, on which the guarantee rests."""

import logging
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.alarms.cusum import EVIDENCE, CumulativeSum
from stream_icp.alarms.cycles import SLOT_SECONDS, WEEK, Rates, flat_rates, recurring_rise, slots_of, weekly_rates
from stream_icp.conformal.arrays import Floats
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import fingerprints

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
"""A cumulative sum weighs the highest allowed rate against a rate with these odds over it."""
_GAIN = math.log(_ODDS)
_LEVELS = np.array([1.0, 2.0, 4.0])
"""The odds that each sum allows, over the lowest. A cycle can slow the first sum, and the others see a large drift."""
_GROWTH = 2.0
"""Traffic may be this many times history's before a cycle that no clock explains looks like drift."""
_PATIENCE = 6 * 3600 // SLOT_SECONDS
_HEAD = 64
_GRACE = 4
"""The blocks that the checks of the feed may need, after the alarm has risen, to find a fault that explains it."""


class DriftState(NamedTuple):
    """The alarm, and how many times too common small p-values are."""

    alarm: bool
    ratio: float


class DriftMonitor:
    """Watches the events of one model version, given its calibration inliers and their own p-values.

    The alarm is a Bernoulli CUSUM on small p-values. It rises once the log-likelihood ratio against the highest rate
    that an undrifted stream can have at that time of the week reaches a limit, and clears when that is back at zero.
    It works on blocks of events, so the way in which a stream is cut into batches makes no difference.

    The reference is in history's order, and holds one in `thinning` of its inliers.
    """

    def __init__(self, reference_p_values: Floats, reference_rows: Rows, schema: Schema, thinning: float = 1.0) -> None:
        self._schema, self._reference = schema, reference_rows
        small = reference_p_values <= SMALL
        self._clock, rates = _best_clock(small, reference_rows, schema)
        allowed = rates.bound + OUTLIER_SHARE * (1 - rates.bound)
        odds = np.outer(_LEVELS, allowed)
        costs = np.log1p(odds / (odds + 1 - allowed) * (_ODDS - 1))
        # Each slot's bound has a margin of its own, which hides a mild drift. Over hours those errors cancel.
        patient = costs[0, WEEK] + (rates.expected - rates.expected[WEEK]) * _GAIN
        slots, gains = self._slots(reference_rows), small * _GAIN

        def limit(cost: Floats) -> float:
            return EVIDENCE + _GROWTH * thinning * recurring_rise(gains - cost[slots])

        self._sums: dict[int, CumulativeSum] = {}
        for level, cost in enumerate(costs):
            self._sums[level] = CumulativeSum(limit(cost))
            if self._sums[level].limit == EVIDENCE:  # no higher level can rise before this one
                break
        if self._clock is not None:
            self._sums[len(costs)] = CumulativeSum(limit(patient), patience=_PATIENCE)
        self._by_slot = np.vstack([rates.expected, np.vstack([costs, patient])[list(self._sums)]])
        self._pending = (small[:0], slots[:0])
        self._recent: deque[tuple[int, float]] = deque(maxlen=RATIO_BLOCKS)
        self.alarm = False
        self._blocks_until_advice = 0
        self._broken: Sequence[str] = ()
        self._differing: Sequence[str] = ()

    @property
    def state(self) -> DriftState:
        """The verdict on the events so far."""
        observed, expected = map(sum, zip((0, 0.0), *self._recent, strict=True))
        # One point on each side keeps the ratio near 1 when ties leave almost no small p-values to expect.
        point = 0.01 * BLOCK * max(len(self._recent), 1)
        return DriftState(self.alarm, (observed + point) / (expected + point))

    @property
    def drifting(self) -> bool:
        """Whether the alarm is up, and the checks of the feed have had time to explain it but found no fault."""
        return self.alarm and not (self._blocks_until_advice or self._broken)

    def take_over(self, earlier: "DriftMonitor") -> bool:
        """Succeed the monitor of the version before. If the calibration inliers are the same, say so and keep its sums.

        A refit need not mend drift, and frequent refits would otherwise keep the alarm from ever rising.
        """
        if self._schema == earlier._schema and _same_sample(self._reference, earlier._reference):
            self._pending, self._recent = earlier._pending, earlier._recent
            self.alarm, self._broken = earlier.alarm, earlier._broken
            self._blocks_until_advice = earlier._blocks_until_advice
            for key in self._sums.keys() & earlier._sums.keys():
                self._sums[key].succeed(earlier._sums[key])
            return True
        if earlier.alarm:
            logger.info("The drift alarm has cleared: this version has other calibration inliers")
        return False

    def update(
        self, p_values: Floats, rows: Rows, broken: Sequence[str] = (), differing: Sequence[str] = ()
    ) -> DriftState | None:
        """Take the next events, in which the fields `broken` are absent or wrong. Each whole block gives a verdict.

        The `differing` fields have had a warning with a cure, which comes before any other advice.
        """
        if self._broken and not broken:  # What a broken feed showed is no reason to refit once it is mended.
            for each in self._sums.values():
                each.clear()
            self._set_alarm(False)
        self._broken, self._differing = broken, differing
        # A broken clock would earn every event the allowance of the hour that it names.
        clock_works = self._clock is not None and self._schema.numeric[self._clock].name not in broken
        small = np.concatenate([self._pending[0], p_values <= SMALL])
        slots = np.concatenate([self._pending[1], self._slots(rows) if clock_works else np.full(len(rows), WEEK)])
        whole = len(small) - len(small) % BLOCK
        self._pending = (small[whole:], slots[whole:])
        if not whole:
            return None
        counts = small[:whole].reshape(-1, BLOCK).sum(axis=1)
        blocks = slots[:whole].reshape(-1, BLOCK)
        if self._clock is None:
            totals = np.tile(BLOCK * self._by_slot[:, WEEK], (len(blocks), 1))
        else:
            totals = self._by_slot.take(blocks, axis=1).sum(axis=2).T
        middles = np.sort(blocks, axis=1)[:, BLOCK // 2]
        for at, (count, slot, (expected, *costs)) in enumerate(
            zip(counts.tolist(), middles.tolist(), totals.tolist(), strict=True)
        ):
            self._recent.append((count, expected))
            raised = [
                each.add(count * _GAIN - cost, slot) for each, cost in zip(self._sums.values(), costs, strict=True)
            ]
            if self._blocks_until_advice:
                self._blocks_until_advice -= 1
                if not self._blocks_until_advice and any(raised):
                    logger.warning("The drift alarm is still up.%s", self._advice())
            self._set_alarm(any(raised), blocks_checked=len(blocks) - 1 - at)
        return self.state

    def _slots(self, rows: Rows) -> NDArray[np.intp]:
        return np.full(len(rows), WEEK) if self._clock is None else slots_of(rows.numbers[:, self._clock])

    def _set_alarm(self, alarm: bool, blocks_checked: int = 0) -> None:
        """Log a change. `blocks_checked` are the later ones that the checks of the feed have seen already."""
        if alarm == self.alarm:
            return
        self.alarm = alarm
        cause_is_open = alarm and not self._broken and blocks_checked < _GRACE
        self._blocks_until_advice = _GRACE if cause_is_open else 0
        if alarm:
            advice = "" if cause_is_open else self._advice()
            logger.warning("Drift alarm: p-values up to %g are more frequent than calibration allows.%s", SMALL, advice)
        else:
            logger.info("The drift alarm has cleared")

    def _advice(self) -> str:
        if self._broken:
            return f" Recent events lack {', '.join(map(repr, self._broken))}, or have it wrong: mend the producer."
        if self._differing:
            return (
                f" Begin with the warning on {', '.join(map(repr, self._differing))}. Only if that difference is "
                "meant should the model learn it, as the manual's page on drift says."
            )
        return (
            " A worker that is not --frozen answers with a refit on recent traffic, which --hold-refits holds for "
            "approval. Unless outliers have surged, the false discovery rate is not guaranteed until "
            "`stream-icp recalibrate` or --recalibrate-every has replaced the calibration inliers."
        )


def _best_clock(small: NDArray[np.bool_], rows: Rows, schema: Schema) -> tuple[int | None, Rates]:
    """The timestamp column that explains most of when p-values are small, if any explains something."""
    clock, rates, most = None, flat_rates(small, CALIBRATION_RISK), 0.0
    for column in (at for at, each in enumerate(schema.numeric) if each.kind == "timestamp"):
        slots = slots_of(rows.numbers[:, column])
        weekly = weekly_rates(small, slots, CALIBRATION_RISK)
        if (explained := float(np.abs(weekly.expected - weekly.expected[WEEK])[slots].sum())) > most:
            clock, rates, most = column, weekly, explained
    return clock, rates


def _same_sample(one: Rows, other: Rows) -> bool:
    """Whether one is the other less a few rows, such as those found to be outliers, as far as their heads show."""
    shorter, longer = sorted((one, other), key=len)
    removed = len(longer) - len(shorter)
    rest = iter(fingerprints(longer.take(slice(_HEAD + min(removed, _HEAD)))))
    return removed <= len(longer) / 10 and all(row in rest for row in fingerprints(shorter.take(slice(_HEAD))))

"""Notice a number that has changed its unit, its sign or its precision.

Such a fault moves every value in the same way, so the distribution keeps its shape. That tells it from an attack or a
new kind of customer, which add values of their own beside the usual ones.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stream_icp.alarms.feed.faults import BLOCK, GLANCE, MOST_ROUND, Fault, Verdict, is_multiple
from stream_icp.conformal.arrays import Floats

_LEAST_FACTOR = 7.0
_SURE_FACTOR = 40.0
"""A smaller change may be honest, as distances in the holidays, unless it is a misplaced decimal point."""
_FEWEST_VALUES = 30
_FEWEST_DISTINCT = 10
"""A few codes or counts have no shape to recognise."""
_STEPS: Floats = np.array([0.0001, 0.001, 0.01, 0.1, 1, 10, 100, 1000])
_MAJORITY = 0.7
_MOST = 0.8
_NEARLY_ALL = 0.95
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_SLACK = 1.3
"""Each quantile may be off by this factor, beyond sampling error, in a distribution of the same shape."""
_MOST_REFERENCE_ROWS = 10_000


class NumberCheck:
    """The check of every number that the producer sends. `columns` says where each is in the rows."""

    def __init__(self, reference: Floats, columns: dict[str, int]) -> None:
        stretches = reference[: len(reference) - len(reference) % BLOCK].reshape(-1, BLOCK, reference.shape[1])
        stretches = stretches[:: 1 + len(reference) // _MOST_REFERENCE_ROWS]
        sample = stretches.reshape(-1, reference.shape[1]) if len(reference) > _MOST_REFERENCE_ROWS else reference
        numbers = (_Number(name, column, sample[:, column]) for name, column in columns.items())
        self._numbers = [number for number in numbers if number.has_shape]
        self._columns = [number.column for number in self._numbers]
        self._medians = np.array([np.median(number.sizes) for number in self._numbers])
        self._signs = np.array([number.sign for number in self._numbers])
        self._coarse_steps = np.array([number.coarse_step for number in self._numbers])
        self._faults: dict[int, Fault] = {}

    def examine(self, blocks: Floats) -> Iterator[Verdict]:
        suspect = self._suspects(blocks)
        if not (self._faults or suspect.any()):
            return
        for block, suspects in zip(blocks, suspect, strict=True):
            for at in sorted({*np.flatnonzero(suspects).tolist(), *self._faults}):
                number, fault = self._numbers[at], self._faults.get(at)
                values = _informative(block[:, number.column])
                if len(values) < _FEWEST_VALUES or (fault and number.still_has(fault, values)):
                    continue
                self._faults.pop(at, None)
                if fault := number.fault_of(values):
                    self._faults[at] = fault
                yield number.name, fault

    def _suspects(self, blocks: Floats) -> NDArray[np.bool_]:
        """By block and number: whether most values are large, small, of the other sign, or round."""
        values = blocks[:, GLANCE].take(self._columns, axis=2)
        sizes = np.abs(values)
        present = sizes > 0
        oddities = (
            sizes > self._medians,
            (sizes < self._medians) & present,
            values * self._signs < 0,
            is_multiple(values, self._coarse_steps),
        )
        suspect: NDArray[np.bool_] = np.sum(oddities, axis=2).max(axis=0) > _MOST * present.sum(axis=1)
        return suspect


class _Number:
    """One field's values among the calibration inliers, against which a block of its values is judged."""

    def __init__(self, name: str, column: int, reference: Floats) -> None:
        self.name, self.column, self._reference = name, column, reference
        values = _informative(reference)
        self.sizes = np.sort(np.abs(values))
        self.has_shape = len(values) >= _FEWEST_VALUES and np.count_nonzero(np.diff(self.sizes)) >= _FEWEST_DISTINCT
        if not self.has_shape:
            return
        self.sign = _usual_sign(values)
        self._centre = _centre(self.sizes)
        sample = self.sizes[:: 1 + len(self.sizes) // 500]
        round_shares = is_multiple(sample, _STEPS[:, None]).mean(axis=1)
        self._step = max(_STEPS[round_shares >= _NEARLY_ALL], default=math.nan)
        """What history's values are multiples of, such as cents."""
        coarser = ~(self._step >= _STEPS) & (round_shares <= MOST_ROUND)
        self.coarse_step = min(_STEPS[coarser], default=math.nan)

    def fault_of(self, values: Floats) -> Fault | None:
        """The fault that explains a block, unless stretches of history look the same, as a night of refunds may."""
        fault = self._diagnose(values)
        return None if fault and any(self.still_has(fault, each) for each in self._odd_stretches) else fault

    def still_has(self, fault: Fault, values: Floats) -> bool:
        """Whether a block is more like the fault than like history. This asks less than a diagnosis does."""
        if fault.factor is None:
            return _share(is_multiple(values, self.coarse_step)) >= _NEARLY_ALL
        change, faulty_change = _centre(np.sort(np.abs(values))) - self._centre, math.log(abs(fault.factor))
        same_unit = abs(change - faulty_change) < math.log(_LEAST_FACTOR) / 2 + abs(faulty_change) / 10
        return same_unit and (_share(values * self.sign < 0) > 0.5) == (fault.factor < 0)

    @cached_property
    def _odd_stretches(self) -> list[Floats]:
        stretches = np.array_split(self._reference, max(1, len(self._reference) // BLOCK))
        return [each for each in map(_informative, stretches) if len(each) >= _FEWEST_VALUES and self._diagnose(each)]

    def _diagnose(self, values: Floats) -> Fault | None:
        sizes = np.sort(np.abs(values))
        fault = self._resembled(values, sizes)
        if fault is None:
            return None
        changes = np.diff(values)
        keeps_time = np.count_nonzero(changes > 0) > 4 * np.count_nonzero(changes < 0)  # as the hour of the day does
        return None if keeps_time or np.count_nonzero(np.diff(sizes)) < _FEWEST_DISTINCT // 2 else fault

    def _resembled(self, values: Floats, sizes: Floats) -> Fault | None:
        factor = math.exp(_centre(sizes) - self._centre)
        sign = -1.0 if _share(values * self.sign < 0) > _MAJORITY else 1.0
        if max(factor, 1 / factor) >= _LEAST_FACTOR:
            if not (self._is_unit(factor, sizes) and self._has_usual_shape(sizes / factor)):
                return None
            factor = sign * _rounded(factor)
            return Fault(f"has changed its unit: its values are about {factor:g} times history's", factor)
        if sign < 0:
            return Fault("has changed its sign", -1.0) if self._has_usual_shape(sizes) else None
        if _share(is_multiple(sizes, self.coarse_step)) < _NEARLY_ALL:
            return None
        steps = [step for step in _STEPS if step > self.coarse_step and _share(is_multiple(sizes, step)) >= _NEARLY_ALL]
        step = max(steps, default=self.coarse_step)
        if not self._has_usual_shape(sizes, rounded_to=step):
            return None
        return Fault(f"has lost precision: its values are all multiples of {step:g}, and history's were not")

    def _is_unit(self, factor: float, sizes: Floats) -> bool:
        """Card testing shrinks amounts too, but only a larger unit gives them more decimals than history's had."""
        change = max(factor, 1 / factor)
        may_be_card_testing = factor < 1 and _share(is_multiple(sizes, self._step)) > 0.5
        powers = (1e2, 1e3, 1e6) if may_be_card_testing else (10.0,)
        is_power = any(1 / _SLACK < change / power < _SLACK for power in powers)
        return is_power or (change >= _SURE_FACTOR and not may_be_card_testing)

    def _has_usual_shape(self, sizes: Floats, rounded_to: float = 0.0) -> bool:
        """Whether each of a few quantiles is near the reference's. Rounding may have made the smallest values 0."""
        usual = self.sizes[self.sizes >= rounded_to / 2]
        if not len(usual):
            return False
        error = 3.5 * np.sqrt(_LEVELS * (1 - _LEVELS) * (1 / len(sizes) + 1 / len(usual)))
        lowest = _quantiles(usual, _LEVELS - error) / _SLACK - rounded_to
        highest = _quantiles(usual, _LEVELS + error) * _SLACK + rounded_to
        observed = _quantiles(sizes, _LEVELS)
        return bool(((lowest <= observed) & (observed <= highest)).all())


def _share(holds: NDArray[np.bool_]) -> float:
    return int(np.count_nonzero(holds)) / len(holds)


def _informative(values: Floats) -> Floats:
    """A missing value or a zero is the same in any unit."""
    sizes = np.abs(values)
    return values[(sizes > 1e-100) & (sizes < 1e100)]


def _usual_sign(values: Floats) -> float:
    """0 if negation cannot be told from a shift, as for a bell curve near zero. Payments with refunds are skewed."""
    sign = 1.0 if np.median(values) > 0 else -1.0
    usual = np.sort(values[values * sign > 0] * sign)
    median, high = _quantiles(usual, np.array([0.5, 0.95]))
    share_needed = _MAJORITY if high > 4 * median else _NEARLY_ALL
    return sign if len(usual) > share_needed * len(values) else 0.0


def _quantiles(ordered: Floats, levels: Floats) -> Floats:
    return ordered.take((levels * len(ordered)).astype(np.intp), mode="clip")


def _centre(ordered: Floats) -> float:
    """The mean logarithm, without the extremes. Unlike a median, it does not jump between two common prices."""
    trimmed = len(ordered) // 10
    return float(np.log(ordered[trimmed : len(ordered) - trimmed]).mean())


def _rounded(factor: float) -> float:
    """The nearest power of ten if it is near, since the estimate is rough."""
    power = 10.0 ** round(math.log10(factor))
    return power if 1 / 1.45 < factor / power < 1.45 else float(f"{factor:.2g}")

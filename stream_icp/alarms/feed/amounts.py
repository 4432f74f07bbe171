"""Notice amounts in another unit before they are counted, since a profile would remember them for weeks."""

import numpy as np

from stream_icp.alarms.feed.faults import BLOCK
from stream_icp.alarms.feed.numbers import NumberCheck
from stream_icp.conformal.arrays import Floats, Mask


class AmountWatch:
    """The check of numbers, on the amounts of events that have yet to be scored. The reference is calibration's."""

    def __init__(self, reference: Floats) -> None:
        self._check = NumberCheck(np.abs(reference)[:, None], {"": 0})
        self._pending, self._is_broken = np.zeros(0), False

    def broken(self, amounts: Floats) -> Mask:
        """Which of the next events to count without their amounts.

        A fault begins and ends within a block, so the blocks beside a broken one go too, unless they have passed.
        """
        passed, values = len(self._pending), np.concatenate([self._pending, np.abs(amounts)])
        whole = len(values) - len(values) % BLOCK
        self._pending, broken = values[whole:], np.zeros(len(values), np.bool_)
        for start in range(0, len(values), BLOCK):
            broken[start : start + BLOCK] = self._is_broken
            with np.errstate(all="ignore"):  # Events may hold any number.
                block = values[start : start + BLOCK]
                for _, fault in self._check.examine(block[None, :, None]) if start < whole else ():
                    self._is_broken = fault is not None and fault.factor is not None
            if self._is_broken:
                broken[max(start - BLOCK, 0) : start + BLOCK] = True
        return broken[passed:]

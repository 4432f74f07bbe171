"""What any one threshold would have flagged, had it been kept for the whole time."""

from typing import NamedTuple

import numpy as np
import polars as pl

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.models.arithmetic import Indices
from stream_icp.screening.ranking import money_weights, usual_amount

SUSPICION, MONEY, AMOUNT = "suspicion", "money", "amount"
"""The two priorities, and the amount alone."""
_MOST_THRESHOLDS = 200


class Taken(NamedTuple):
    """The events that a threshold flags, and the cases that they make."""

    rows: Indices
    cases: int
    false_cases: int


class Hindsight:
    """Some outcomes, of which an entity's flags are one case if they are at most `span` seconds apart."""

    def __init__(self, outcomes: pl.DataFrame, span: float) -> None:
        self.p_values, self.fraud = outcomes["p_value"].to_numpy(), outcomes["fraud"].to_numpy()
        self._amounts = outcomes["amount"].to_numpy()
        count = len(outcomes)
        self._by_entity = self._recent_from = np.arange(count)
        """The events by entity and time, and for each the place there of its entity's first within the span."""
        if span and count and not outcomes["time"].null_count():
            by_time = np.argsort(outcomes["time"].to_numpy(), kind="stable")
            times, entities = outcomes["time"].to_numpy()[by_time], outcomes["entity"].to_numpy()[by_time]
            turns = np.argsort(entities, kind="stable")
            # Each entity gets a range of numbers of its own, in which its events are numbered by their turn in time.
            ranges = count * np.append(0, np.cumsum(np.diff(entities[turns]) != 0))
            self._by_entity = by_time[turns]
            self._recent_from = (ranges + turns).searchsorted(ranges + times.searchsorted(times - span)[turns])

    def worth(self, in_money: bool) -> Floats:
        """What there is to gain by flagging each event."""
        return np.where(self.fraud, np.nan_to_num(self._amounts) if in_money else 1.0, 0.0)

    def sweep(self, order: str, p_values: Floats | None = None) -> "Sweep":
        """The events by one of the three orders, with their own p-values or with others. Ties go to the earlier."""
        p_values, amounts = self.p_values if p_values is None else p_values, self._amounts
        if order == SUSPICION:
            priorities = 1 / p_values
        elif order == AMOUNT:
            priorities = np.nan_to_num(amounts)
        else:
            priorities = money_weights(amounts, usual_amount(amounts)) / p_values
        return Sweep(np.argsort(-priorities, kind="stable"), self._by_entity, self._recent_from, self.fraud)

    def best_recall(self, level: float) -> float:
        """The largest share of frauds that a threshold on p-values flags with at most `level` of its cases false."""
        sweep, frauds = self.sweep(SUSPICION), int(self.fraud.sum())
        counts = np.sort(self.p_values).searchsorted(np.unique(self.p_values[self.fraud]), "right")
        counts = counts[(1 - level) * sweep.cases[counts] <= frauds]
        for count in counts[:: -max(1, len(counts) // _MOST_THRESHOLDS)].tolist():
            if (taken := sweep.first(count)).false_cases <= level * taken.cases:
                return float(self.fraud[taken.rows].sum() / frauds)
        return 0.0


class Sweep:
    """Events in the `order` in which a falling threshold flags them."""

    def __init__(self, order: Indices, by_entity: Indices, recent_from: Indices, fraud: Mask) -> None:
        self.order, self._by_entity, self._fraud = order, by_entity, fraud[by_entity]
        turns = np.empty(len(order), np.int64)
        turns[order] = np.arange(len(order))
        self._turns = turns[by_entity]
        # An event opens a case from its own turn until that of any recent event of its entity.
        self._joins_from = np.maximum(self._turns, _least_before(self._turns, recent_from))
        joined = np.bincount(self._joins_from, minlength=len(order) + 1)[:-1].cumsum()
        self.cases = np.append(0, np.arange(1, len(order) + 1) - joined)
        """How many cases the first 0, 1, 2 and so on events make."""
        self._most_so_far = np.maximum.accumulate(self.cases)

    def count_within(self, cases: float) -> int:
        """How many events are flagged before one more would pass this number of cases."""
        return int(self._most_so_far.searchsorted(int(cases), "right")) - 1

    def first(self, count: int) -> Taken:
        flagged = np.flatnonzero(self._turns < count)
        case = np.cumsum(self._joins_from[flagged] >= count)
        cases = int(self.cases[count])
        return Taken(self._by_entity[flagged], cases, cases - len(np.unique(case[self._fraud[flagged]])))

    def within(self, cases: float) -> Taken:
        return self.first(self.count_within(cases))


def _least_before(values: Indices, starts: Indices) -> Indices:
    """For each place, the least of the values from its start up to the one before it, or the length if there is none.

    >>> _least_before(np.array([3, 0, 4, 2, 1]), np.array([0, 0, 0, 2, 2])).tolist()
    [5, 3, 0, 4, 2]
    """
    lengths, least = np.arange(len(values)) - starts, np.full(len(values), len(values))
    width, of_width = 1, values  # the least of so many values from each place on
    while width <= lengths.max(initial=0):
        at = np.flatnonzero((lengths >= width) & (lengths < 2 * width))
        least[at] = np.minimum(of_width[starts[at]], of_width[at - width])
        width, of_width = 2 * width, np.minimum(of_width[:-width], of_width[width:])
    return least

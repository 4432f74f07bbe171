"""Notice that almost no entity is known, as when ids are padded or tokenised anew.

Under their new ids, entities soon have profiles again, so the share of known ones recovers while the feed stays
broken. What lasts is a moment that no entity's past crosses: after it, every event's previous one is after it too.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import bdtr

from stream_icp.alarms.feed.faults import BLOCK, Fault, Verdict
from stream_icp.conformal.arrays import Floats
from stream_icp.features.decay import DAY
from stream_icp.features.derived import derived
from stream_icp.inputs.schema import Entities

_FAULT = Fault("has ids of which almost none is known from earlier events, as if they had changed their form")
_RECENT = 3 * BLOCK
_LEAST_KNOWN = 0.4
"""Where fewer events than this come from known entities, a run of new ones proves nothing."""
_HONEST_DILUTION = 3.0
"""New customers may make known entities this many times rarer than they were."""
_CHANCE = 1e-9
_ROUNDING = 1e-3
"""Seconds by which a time less a gap may miss the time of the event before."""
_OTHER_AMOUNTS = math.log(3.0)


class EntityCheck:
    """The check of the entity's column, which models do not see, through the features that come from its profiles."""

    def __init__(self, name: str, horizon: float, reference: Floats, columns: list[int], amount: int | None) -> None:
        """`columns` are those of the time, the gap since the entity's last event, and its longest count."""
        self._name, self._horizon = name, horizon
        self._columns = columns if amount is None else [*columns, amount]
        times, gaps, counts = reference[:, columns].T
        self._known_gaps = np.sort(gaps[counts > 0])
        self._new = len(reference) - len(self._known_gaps)
        self._known_share = len(self._known_gaps) / len(reference)
        self._after_warm_up = np.median(times)
        self._usual_amount = None if amount is None else _typical_size(reference[:, amount])
        self._recent = np.empty((0, len(self._columns)))
        self._broken_at: float | None = None

    @classmethod
    def of(cls, entities: Entities, reference: Floats, column_of: dict[str, int]) -> "EntityCheck | None":
        """The check for a model that has the features it needs."""
        features = [each for each in derived(entities) if each.key == entities.entity and each.name in column_of]
        gaps = [each for each in features if each.measure == "gap"]
        counts = sorted((each for each in features if each.measure == "count"), key=lambda each: each.span)
        if not (entities.entity and gaps and counts and entities.time in column_of and len(reference) >= BLOCK):
            return None
        columns = [column_of[name] for name in (entities.time, gaps[0].name, counts[-1].name)]
        return cls(entities.entity, entities.horizon, reference, columns, column_of.get(entities.amount or ""))

    def examine(self, blocks: Floats) -> Iterator[Verdict]:
        if self._known_share < _LEAST_KNOWN:
            return
        blocks = blocks.take(self._columns, axis=2)
        fewer_known = (blocks[:, :, 2] > 0).mean(axis=1) <= 0.9 * self._known_share
        events = np.concatenate([self._recent, *blocks])
        for at, suspect in enumerate(fewer_known.tolist()):
            if self._broken_at is not None:
                if self._is_mended(blocks[at], self._broken_at):
                    self._broken_at = None
                    yield self._name, None
            elif suspect:
                end = len(self._recent) + (at + 1) * BLOCK
                self._broken_at = self._find_break(events[max(0, end - _RECENT) : end], blocks[at])
                if self._broken_at is not None:
                    yield self._name, _FAULT
        self._recent = events[-_RECENT:]

    def _find_break(self, events: Floats, latest: Floats) -> float | None:
        """The moment that fewest pasts cross, if that is far fewer than new customers could explain."""
        events = events[events[:, 0] > self._after_warm_up]  # A replay of history begins with no entity known.
        if len(events) < BLOCK // 2:
            return None
        events = events[np.argsort(events[:, 0], kind="stable")]
        times, gaps, known = events[:, 0], events[:, 1], events[:, 2] > 0
        # The pasts that cross a moment are those that began before it, less those that also ended before it.
        crossing = np.sort((times - gaps)[known]).searchsorted(times - _ROUNDING) - times[known].searchsorted(times)
        later = len(times) - times.searchsorted(times)
        moment = float(times[np.argmin((np.maximum(crossing, 0) + 1) / later)])

        crossed, firsts, expected = self._first_events(events, moment)
        almost_none = crossed <= expected / 20
        if not (almost_none and bdtr(crossed, firsts, expected / max(firsts, 1) / _HONEST_DILUTION) < _CHANCE):
            return None
        # Card testing brings nothing but new cards too, but it changes their amounts, which new ids leave alone.
        if self._usual_amount is not None:
            new = events[(times >= moment) & ~known]
            if abs(_typical_size(new[:, 3]) - self._usual_amount) > _OTHER_AMOUNTS:
                return None
        return None if self._is_mended(latest, moment) else moment

    def _is_mended(self, block: Floats, moment: float) -> bool:
        """Whether entities from before the break are back, or the new ids have as long a past as features look at."""
        crossed, _, expected = self._first_events(block, moment)
        are_back = crossed >= max(10, expected / _HONEST_DILUTION / 2)
        elapsed = np.median(block[:, 0]) - moment
        had_a_wrong_time = elapsed < -DAY  # the events that made the break did, since the stream has not got there
        return are_back or bool(elapsed >= self._horizon or had_a_wrong_time)

    def _first_events(self, events: Floats, moment: float) -> tuple[int, int, float]:
        """Of entities' first events since a moment: those with a past, their number, and how many should have one."""
        elapsed, gaps, known = events[:, 0] - moment, events[:, 1], events[:, 2] > 0
        crosses = known & (gaps > elapsed + _ROUNDING) & (elapsed >= 0)
        first = crosses | (~known & (elapsed >= 0))
        longer_gaps = len(self._known_gaps) - self._known_gaps.searchsorted(elapsed[first], "right")
        chances = longer_gaps / np.maximum(longer_gaps + self._new, 1)
        return int(crosses.sum()), int(first.sum()), float(chances.sum())


def _typical_size(amounts: Floats) -> float:
    sizes = np.abs(amounts[np.abs(amounts) > 0])
    return math.log(np.median(sizes)) if len(sizes) else math.nan

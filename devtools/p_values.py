"""Drive `online` with p-values alone, without a model, for tests and benchmarks of the rule itself."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.screening.forecast import Forecast
from stream_icp.screening.queue import CaseQueue
from stream_icp.screening.ranking import Ranked
from stream_icp.screening.rule import SlowRule, WindowCounts
from stream_icp.screening.tally import GroupTally
from stream_icp.screening.terms import OnlineProgress, OnlineTerms
from stream_icp.screening.triage import Alert

_HOUR = 3_600


class Outcome(NamedTuple):
    """Each event's flag and threshold, each flag's alert by the event's index, and what each window decided."""

    flagged: Mask
    thresholds: Floats
    alerts: dict[int, Alert]
    windows: list[OnlineProgress]

    def cases_and_false(self, fraud: Mask) -> tuple[int, int]:
        cases = {alert.case.offset for alert in self.alerts.values()}
        return len(cases), len(cases - {alert.case.offset for row, alert in self.alerts.items() if fraud[row]})


def ranked(p_values: Floats, times: Any = None, entities: Any = None, amounts: Any = None) -> Ranked:
    """Without `times` the events come at once, and without `amounts` they are ranked by suspicion."""
    size = len(p_values)
    weights = np.ones(size) if amounts is None else np.asarray(amounts, np.float64)
    times = np.zeros(size) if times is None else np.asarray(times, np.float64)
    entities = np.zeros(size, np.uint64) if entities is None else np.asarray(entities, np.uint64)
    return Ranked(p_values, weights / p_values, weights, times, entities)


def uniform_forecast(size: int, events_per_day: float | None = None) -> Forecast:
    """That of `size` calibration inliers which have nothing to do with each other."""
    return Forecast(ranked(np.arange(1, size + 1) / (size + 1)), 0.0, events_per_day)


def screen_p_values(
    events: Ranked,
    forecast: Forecast,
    *,
    window: int = 1_000,
    partitions: int = 1,
    batch: int = 1_000,
    price: Callable[[int, Mask], float] = lambda start, flagged: 1.0,
    **settings: Any,
) -> Outcome:
    """Screen events as a group would that takes its partitions in turn, within each `batch` of the whole stream.

    Windows span an hour at most. `price` is asked as each opens, with its first index and the flags so far.
    """
    terms, size = replace(OnlineTerms(0.1, None, 100.0, 1.0), **settings), len(events.p_values)
    group, rule = GroupTally(), SlowRule(terms, forecast)
    queues = [CaseQueue(group, number) for number in range(partitions)]
    home = np.where(events.entities != 0, events.entities, np.arange(size, dtype=np.uint64)) % np.uint64(partitions)
    outcome, batch = Outcome(np.zeros(size, np.bool_), np.zeros(size), {}, []), batch if partitions > 1 else size
    for start in range(0, size, batch):
        group.behind = np.unique(home[start : start + batch]).tolist()
        for number, queue in enumerate(queues):
            for rows in _windows(start + np.flatnonzero(home[start : start + batch] == number), events.times, window):
                if (now := price(int(rows[0]), outcome.flagged)) != rule.terms.price:
                    rule = SlowRule(replace(terms, price=now), forecast)
                part, names = Ranked._make(column[rows] for column in events), (rows.tolist(), rows.tolist())
                triaged, progress, counts = queue.decide(rule, queue.open(rule), WindowCounts(), part, names)
                queue.close(rule, progress, counts, part.times)
                outcome.flagged[rows], outcome.thresholds[rows] = triaged.flagged, triaged.thresholds
                outcome.alerts.update(zip(rows[triaged.flagged].tolist(), triaged.alerts, strict=True))
                outcome.windows.append(progress)
    return outcome


def _windows(rows: Any, times: Floats, window: int) -> Iterator[Any]:
    while len(rows):
        late = times[rows[:window]] >= times[rows[0]] + _HOUR
        count = int(late.argmax()) if late.any() else window
        yield rows[:count]
        rows = rows[count:]

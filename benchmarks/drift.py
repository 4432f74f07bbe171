"""The drift alarm's false alarms and delay, and what watching costs, on simulated scores.

    python -m benchmarks.drift

Times are CPU times on one thread. The exit code is 1 if a target is missed.
"""

import itertools
import logging
import math
import sys
import time
from collections.abc import Callable

import numpy as np
from scipy.stats import norm

from stream_icp.alarms.columns import ColumnWatch
from stream_icp.alarms.drift import BLOCK, SMALL, DriftMonitor, DriftState
from stream_icp.conformal.arrays import Floats
from stream_icp.features.column_summary import summarise
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema
from stream_icp.monitoring.metrics import Metrics
from stream_icp.observer import Name
from stream_icp.streaming.connector import Status

SCHEMA = Schema((Field("score", "number"),))
TEN_WINDOWS = 10_000
TIES: dict[str, Callable[[Floats], Floats]] = {
    "none": lambda scores: scores,
    "coarse": np.round,
    "mostly one value": lambda scores: np.minimum(scores, -2.0),
    "all": np.zeros_like,
}
DAY = 86_400
CYCLES: dict[str, Callable[[Floats], Floats]] = {
    "nights": lambda times: np.where((times - 4000) % DAY < 5 * 3600, -1.5, 0.0),
    "weekends": lambda times: np.where(times // DAY % 7 >= 5, -0.8, 0.0),
    "a daily wave": lambda times: 0.7 * np.sin(math.tau * times / DAY),
}
"""How far inliers' scores have moved at each time."""


def shift_for(ratio: float) -> float:
    """The move of inliers' scores that makes their small p-values `ratio` times as frequent."""
    return float(norm.ppf(SMALL) - norm.ppf(ratio * SMALL))


class Stream:
    """Gaussian conformity scores, ranked against one finite calibration set."""

    def __init__(self, size: int, seed: int, ties: str = "none") -> None:
        self.random = np.random.default_rng([size, seed])
        self.tie = TIES[ties]
        self.calibration = np.sort(self.tie(self.random.normal(size=size)))
        self.monitor = DriftMonitor(*self.score(self.calibration), SCHEMA)

    def score(self, scores: Floats) -> tuple[Floats, Rows]:
        p_values = (1 + self.calibration.searchsorted(scores, "right")) / (len(self.calibration) + 1)
        return p_values, Rows(scores[:, None], np.empty((len(scores), 0), dtype=object))

    def draw(self, count: int, shift: float = 0.0, outliers: float = 0.02) -> tuple[Floats, Rows]:
        scores = self.tie(self.random.normal(shift, size=count))
        scores[self.random.random(count) < outliers] = -10
        return self.score(scores)

    def send(self, count: int, shift: float = 0.0, outliers: float = 0.02) -> DriftState:
        self.monitor.update(*self.draw(count, shift, outliers))
        return self.monitor.state

    def events_until(self, alarm: bool, shift: float, limit: int, batch: int = BLOCK) -> float:
        """How many events are sent until the alarm is in the given state; infinite past `limit`."""
        sent = range(batch, limit + 1, batch)
        return next((count for count in sent if self.send(batch, shift).alarm == alarm), math.inf)


class CyclicStream:
    """Scores with a cycle. Four weeks of history have it too, and half of their events calibrate.

    The time is a field only with `clock`. A history that is not `ordered` and has no clock cannot show its cycle.
    """

    def __init__(self, cycle: str, seed: int, clock: bool, ordered: bool = True, daily: int = 5000) -> None:
        self.random = np.random.default_rng([daily, seed])
        self.cycle, self.clock, self.daily, self.now = CYCLES[cycle], clock, daily, 0.0
        rows = self.draw(28, daily // 2)
        rows = rows if ordered else rows.take(self.random.permutation(len(rows)))
        self.calibration = np.sort(rows.numbers[:, 0])
        schema = Schema((*SCHEMA.fields, *[Field("time", "timestamp")] * clock))
        self.monitor = DriftMonitor(self.p_values(rows), rows, schema, thinning=2)

    def draw(self, days: float, daily: int, shift: float = 0.0, outliers: float = 0.0) -> Rows:
        times = np.sort(self.random.uniform(self.now, self.now + days * DAY, int(days * daily)))
        self.now += days * DAY
        scores = self.random.normal(self.cycle(times) + shift)
        scores[self.random.random(len(times)) < outliers] = -10
        return Rows(np.column_stack([scores, times])[:, : 1 + self.clock], np.empty((len(times), 0), dtype=object))

    def p_values(self, rows: Rows) -> Floats:
        return (1 + self.calibration.searchsorted(rows.numbers[:, 0], "right")) / (len(self.calibration) + 1)

    def events_until_alarm(self, days: float, shift: float = 0.0, growth: float = 1.0) -> float:
        """Infinite if these days, with `growth` times history's traffic, raise none."""
        rows = self.draw(days, int(growth * self.daily), shift, outliers=0.02)
        p_values = self.p_values(rows)
        for stop in range(5 * BLOCK, len(rows), 5 * BLOCK):
            part = slice(stop - 5 * BLOCK, stop)
            self.monitor.update(p_values[part], rows.take(part))
            if self.monitor.state.alarm:
                return stop
        return math.inf


def cycle_table(runs: int = 20) -> bool:
    """Print a row for each cycle, and return whether none that history shows raised an alarm."""
    print("| cycle | history | streams with a false alarm | drift caught |\n|---|---|---|---|")
    met = True
    histories = {"has the time": (True, False), "is in order": (False, True), "neither": (False, False)}
    for cycle, (history, (clock, ordered)) in itertools.product(CYCLES, histories.items()):
        streams = [CyclicStream(cycle, seed, clock, ordered) for seed in range(runs)]
        quiet = [stream for stream in streams if stream.events_until_alarm(28) == math.inf]
        caught = ""
        if clock or ordered:
            for stream in quiet:
                stream.events_until_alarm(stream.random.uniform(0, 7))
            delays = [stream.events_until_alarm(14, shift_for(2)) for stream in quiet]
            caught = f"{np.isfinite(delays).mean():.0%}, {np.median(delays):,.0f}"
            met &= len(quiet) == runs and bool(np.isfinite(delays).all())
        print(f"| {cycle} | {history} | {runs - len(quiet)} of {runs} | {caught} |", flush=True)
    return met


def alarm_table(quiet_runs: int = 20, drifted_runs: int = 200) -> bool:
    """Print a row for each calibration size, and return whether those from 500 up meet the targets."""
    print("| calibration inliers | streams with a false alarm | ratio 1.5 | ratio 2 | ratio 3 |\n|---|---|---|---|---|")
    met = True
    for size in (100, 200, 500, 2000, 5000, 50_000):
        # An alarm takes several blocks to clear, so looking after every fifth misses none.
        false = sum(Stream(size, seed).events_until(True, 0, 10**6, 5 * BLOCK) < math.inf for seed in range(quiet_runs))
        cells = [f"{size:,}", f"{false} of {quiet_runs}"]
        for ratio in (1.5, 2, 3):
            delays = [
                Stream(size, run).events_until(True, shift_for(ratio), TEN_WINDOWS) for run in range(drifted_runs)
            ]
            seen, median = np.isfinite(delays).mean(), np.quantile(delays, 0.5, method="higher")
            cells.append(f"{seen:.1%}" + (f", {median:,.0f}" if median < math.inf else ""))
            met &= size < 500 or ratio < 2 or bool(seen == 1)
        met &= size < 500 or not false
        print(f"| {' | '.join(cells)} |", flush=True)
    return met


def cost_table(batch: int = 5000, repeats: int = 100) -> None:
    """Print the microseconds for each event that the watch for drift and the metrics take."""
    print("| number fields | category fields | drift | metrics |\n|---|---|---|---|")
    random = np.random.default_rng(0)
    words = np.array([f"word {number}" for number in range(12)], dtype=object)
    for numbers, categories in ((9, 2), (30, 0), (10, 20), (400, 0)):
        fields = [Field(str(at), "number" if at < numbers else "category") for at in range(numbers + categories)]
        rows = Rows(random.normal(size=(batch, numbers)), random.choice(words, (batch, categories)))
        p_values = random.random(batch)
        monitor, metrics = DriftMonitor(p_values, rows, Schema(tuple(fields))), Metrics(Status, 0.1, 1000)
        missing = {field.name: 1 for field in fields}
        columns = ColumnWatch(Schema(tuple(fields)), summarise(Schema(tuple(fields)), rows, None), batch)
        marks = [time.process_time()]
        for _ in range(repeats):
            columns.update(rows, None, [None] * batch)
            monitor.update(p_values, rows)
        marks.append(time.process_time())
        for _ in range(repeats):
            metrics.scored(p_values, 0.1)
            metrics.by_field(Name.MISSING_VALUES_TOTAL, missing)
            metrics.by_field(Name.FIELD_DRIFT, columns.moved)
            metrics.stepped()
        marks.append(time.process_time())
        drift, counting = np.diff(marks) * 1e6 / (batch * repeats)
        print(f"| {numbers} | {categories} | {drift:.2f} | {counting:.2f} |")


def main() -> int:
    logging.disable()
    met = alarm_table()
    print()
    met &= cycle_table()
    print()
    cost_table()
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

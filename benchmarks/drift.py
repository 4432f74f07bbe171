"""The drift alarm's false alarms and delay, and what watching costs, on simulated scores.

    python -m benchmarks.drift

Times are CPU times on one thread. The exit code is 1 if a target is missed.
"""

import logging
import math
import sys
import time
from collections.abc import Callable

import numpy as np
from scipy.stats import norm

from stream_icp.conformal.arrays import Floats
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema
from stream_icp.monitoring.drift import BLOCK, SMALL, DriftMonitor, DriftState
from stream_icp.monitoring.metrics import Metrics
from stream_icp.streaming.connector import Status

SCHEMA = Schema((Field("score", "number"),))
TEN_WINDOWS = 10_000
TIES: dict[str, Callable[[Floats], Floats]] = {
    "none": lambda scores: scores,
    "coarse": np.round,
    "mostly one value": lambda scores: np.minimum(scores, -2.0),
    "all": np.zeros_like,
}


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
    """Print the microseconds for each event that the drift monitor and the metrics take."""
    print("| number fields | category fields | drift | metrics |\n|---|---|---|---|")
    random = np.random.default_rng(0)
    words = np.array([f"word {number}" for number in range(12)], dtype=object)
    for numbers, categories in ((9, 2), (30, 0), (10, 20), (400, 0)):
        fields = [Field(str(at), "number" if at < numbers else "category") for at in range(numbers + categories)]
        rows = Rows(random.normal(size=(batch, numbers)), random.choice(words, (batch, categories)))
        p_values = random.random(batch)
        monitor, metrics = DriftMonitor(p_values, rows, Schema(tuple(fields))), Metrics(Status, 0.1, 1000)
        missing = {field.name: 1 for field in fields}
        marks = [time.process_time()]
        for _ in range(repeats):
            monitor.update(p_values, rows)
        marks.append(time.process_time())
        for _ in range(repeats):
            metrics.scored(p_values, 0.1)
            metrics.fields_seen(missing, {})
            metrics.drift_checked(*monitor.state)
            metrics.stepped()
        marks.append(time.process_time())
        drift, counting = np.diff(marks) * 1e6 / (batch * repeats)
        print(f"| {numbers} | {categories} | {drift:.2f} | {counting:.2f} |")


def main() -> int:
    logging.disable()
    met = alarm_table()
    print()
    cost_table()
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

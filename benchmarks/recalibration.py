"""The false share of all flags on a simulated stream that drifts steadily, with and without `--recalibrate-every`.

    python -m benchmarks.recalibration [--streams N]

The exit code is 1 if the fixed calibration set does not double the level, or recalibration leaves over 1.25 times it.
"""

import argparse
import json
import logging
import math
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
import polars as pl

from benchmarks.feedback import Simulated
from stream_icp.conformal.procedures import Procedure
from stream_icp.feedback.clocks import EventClock
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings
from stream_icp.observer import Name, Observer
from stream_icp.streaming.connector import Batch, Commit, Output, Polled
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.fit import fit_table

DAY, DAYS, A_DAY, HISTORY = 86_400, 40, 5_000, 30_000
FRAUD_RATE, DRIFT, DELAY_DAYS = 0.02, 0.6, 2
FIXED = StreamSettings(procedure=Procedure.ONLINE, refit_after=10**9, refit_seconds=1e12)
UNATTENDED = FIXED.model_copy(
    update={"keep_events": 5 * DAY, "recalibrate_every": 2 * DAY, "label_delay": DELAY_DAYS * DAY}
)


def simulate(random: np.random.Generator, count: int, drift: float) -> pl.DataFrame:
    """Standard normal inliers whose `x` moves by `drift` in all. Of the frauds, 60% lie 5 beyond and the rest 2.5."""
    fraud = random.random(count) < FRAUD_RATE
    x, y = random.normal(size=(2, count))
    x += np.linspace(0, drift, count) + fraud * np.where(random.random(count) < 0.6, 5, 2.5)
    return pl.DataFrame({"x": x, "y": y, "fraud": fraud})


class Days(Simulated):
    """A connector that sends a day for each poll, with the ids of the frauds whose label delay ends that day."""

    def __init__(self, stream: pl.DataFrame) -> None:
        self._days = list(stream.with_row_index("id").iter_slices(A_DAY))
        self._sent = 0
        self.flagged: list[int] = []

    def clock(self) -> float:
        return self._sent * DAY

    def poll(self, max_messages: int, timeout: float) -> Polled:
        polled = Polled(assigned={} if self._sent else {0: None}, events=[_batch(self._days[self._sent].drop("fraud"))])
        if self._sent >= DELAY_DAYS:
            polled.labels = [_batch(self._days[self._sent - DELAY_DAYS].filter("fraud").select("id", "fraud"))]
        self._sent += 1
        polled.exhausted = self._sent == len(self._days)
        return polled

    def commit(self, commit: Commit) -> None:
        for output, _, records in commit.records:
            self.flagged += [json.loads(each)["id"] for each in records] if output is Output.FLAGS else []


class Recalibrations(Observer):
    def __init__(self) -> None:
        self.outcomes: Counter[str] = Counter()

    def count(self, name: Name, amount: float = 1, *labels: str) -> None:
        if name is Name.RECALIBRATIONS_TOTAL:
            self.outcomes.update(labels)


def _batch(frame: pl.DataFrame) -> Batch:
    return Batch("simulation", 0, frame["id"].to_list(), list(map(msgspec.json.encode, frame.to_dicts())))


def run_stream(seed: int) -> list[tuple[float, float, int, int]]:
    """For the fixed set and for recalibration: the false share, recall, and the versions activated and held."""
    random, outcomes = np.random.default_rng(seed), []
    history, stream = simulate(random, HISTORY, 0), simulate(random, DAYS * A_DAY, DRIFT)
    with TemporaryDirectory() as scratch:
        history.with_columns(id=pl.format("old-{}", pl.int_range(HISTORY))).write_parquet(
            path := f"{scratch}/old.parquet"
        )
        fitted = fit_table(read_table(path), "fraud", FitSettings.model_validate({"toolbox": ["logistic"]}), "id")
        for name, settings in [("fixed", FIXED), ("unattended", UNATTENDED)]:
            store, days, notes = Store(Path(scratch) / name), Days(stream), Recalibrations()
            store.publish(fitted)
            Processor(store, days, settings, notes, EventClock(days.clock, background=False)).run()
            true = stream["fraud"].to_numpy()[days.flagged]
            recall = true.sum() / stream["fraud"].sum()
            outcomes.append((1 - true.mean(), recall, notes.outcomes["published"], notes.outcomes["held"]))
    print(f"stream {seed}:", np.round(outcomes, 3).tolist(), flush=True)
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--streams", type=int, default=4)
    logging.disable(logging.WARNING)
    results = np.array([run_stream(seed) for seed in range(parser.parse_args().streams)])
    means, errors = results.mean(axis=0), results[:, :, 0].std(axis=0, ddof=1) / math.sqrt(len(results))
    print("calibration  false share  standard error  recall  activated  held")
    for name, (false, recall, activated, held), error in zip(("fixed", "unattended"), means, errors, strict=True):
        print(f"{name:11}  {false:11.3f}  {error:14.3f}  {recall:6.2f}  {activated:9.1f}  {held:4.1f}")
    return int(means[0, 0] < 2 * FIXED.alpha or means[1, 0] > 1.25 * FIXED.alpha)


if __name__ == "__main__":
    sys.exit(main())

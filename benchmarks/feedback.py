"""The false discovery rate when only flagged events get labels, and those labels start refit after refit.

    python -m benchmarks.feedback [--streams N]

Each simulated stream has a history, and so a calibration set, of its own. The exit code is 1 if the rate is too high.
"""

import argparse
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from devtools.feature_tables import TIME_FIELD, simulate
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, Transaction, write_history
from stream_icp.feedback.clocks import EventClock
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings
from stream_icp.streaming.connector import Batch, Commit, Output, Polled, Status
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.fit import fit_table

HISTORY = 3_000
SETTINGS = StreamSettings(window=500, refit_after=25, refit_interval=0)
FRAUD_RATE = 0.05
TOOLBOX = ["gaussian", "logistic", {"model": "random-forest", "params": {"n_estimators": 20}}]


class Simulated:
    """The parts of a connector that a simulation has no use for."""

    scope = None
    partitioned = False

    def record_limit(self, output: Output) -> None:
        return None

    def status(self) -> Status:
        return Status()

    def close(self) -> None:
        pass


class Outcome(NamedTuple):
    """Of one stream: the means over its windows after the first refit, and how many refits it had."""

    false_discovery_proportion: float
    recall: float
    refits: int


class Analysts(Simulated):
    """A connector that sends a window for each poll, with the true labels of the last window's flags."""

    def __init__(self, stream: list[Transaction]) -> None:
        self.refitted: list[tuple[float, float]] = []
        self._stream = stream
        self._sent = 0
        self._flagged: list[int] = []

    def poll(self, max_messages: int, timeout: float) -> Polled:
        polled = Polled(assigned={} if self._sent else {0: None})
        positions = list(range(self._sent, self._sent + SETTINGS.window))
        self._sent += SETTINGS.window
        polled.events = [self._batch(positions, lambda each: each.event)]
        polled.labels = [self._batch(self._flagged, Transaction.labelled)] if self._flagged else []
        polled.exhausted = self._sent == len(self._stream)
        return polled

    def commit(self, commit: Commit) -> None:
        records = {output: [json.loads(each) for each in values] for output, _, values in commit.records}
        self._flagged = [flag["position"] for flag in records.get(Output.FLAGS, [])]
        if records[Output.WINDOWS][0]["model"] > 1:
            found = sum(self._stream[position].fraud for position in self._flagged)
            frauds = sum(each.fraud for each in self._stream[self._sent - SETTINGS.window : self._sent])
            self.refitted.append(((len(self._flagged) - found) / max(len(self._flagged), 1), found / max(frauds, 1)))

    def _batch(self, positions: list[int], content: Callable[[Transaction], object]) -> Batch:
        return Batch("simulation", 0, positions, [json.dumps(content(self._stream[at])).encode() for at in positions])


def run_stream(seed: int, windows: int, settings: FitSettings) -> Outcome:
    with TemporaryDirectory() as scratch:
        history, store = Path(scratch) / "history.csv", Store(Path(scratch) / "store")
        write_history(history, simulate(HISTORY, seed))
        store.publish(fit_table(read_table(history), LABEL_FIELD, settings, ID_FIELD, [TIME_FIELD]))
        analysts = Analysts(list(simulate(windows * SETTINGS.window, seed, first=HISTORY, fraud_rate=FRAUD_RATE)))
        Processor(store, analysts, SETTINGS, clock=EventClock(background=False)).run()
        false, recall = np.mean(analysts.refitted, axis=0)
        return Outcome(float(false), float(recall), store.pointer().version - 1)


def simulate_streams(streams: int, windows: int) -> tuple[Outcome, float]:
    """The mean outcome, and the standard error of its false discovery proportion."""
    settings = [FitSettings.model_validate({"seed": seed, "toolbox": TOOLBOX}) for seed in range(streams)]
    false, recall, refits = np.array([run_stream(each.seed, windows, each) for each in settings]).T
    return Outcome(false.mean(), recall.mean(), round(refits.mean())), false.std(ddof=1) / math.sqrt(streams)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--streams", type=int, default=60)
    streams = parser.parse_args().streams
    (rate, recall, refits), error = simulate_streams(streams, windows=12)
    print(f"{streams} streams, about {refits} refits each; level {SETTINGS.alpha}")
    print(f"After the first refit: FDR {rate:.3f} (standard error {error:.3f}), recall {recall:.2f}")
    return int(rate > SETTINGS.alpha + 2 * error)


if __name__ == "__main__":
    sys.exit(main())

"""A store with millions of kept events and a full pool. Events are written directly, with few columns, to save time."""

import shutil
import time
from pathlib import Path

import msgspec
import numpy as np
import polars as pl

from devtools.worker import run_command
from stream_icp.demo.payments import START, simulate_payments
from stream_icp.demo.simulation import write_history
from stream_icp.feedback.clocks import Due, WallClock
from stream_icp.feedback.events.columns import FEATURE, layout, no_events
from stream_icp.feedback.labels.intake import LabelIntake
from stream_icp.feedback.leader import LeaderWork
from stream_icp.feedback.store import Store
from stream_icp.inputs.options import AUTOMATIC
from stream_icp.observer import Observer
from stream_icp.streaming.settings import StreamSettings

HISTORY_DAYS, KEPT_DAYS = 40, 30
_DAY = 86_400
_IN_A_FILE = 125_000


def fit(folder: Path, **columns: str) -> Path:
    """A quick model on simulated payments, with reports on terminals."""
    folder.mkdir()
    write_history(folder / "history.csv", simulate_payments(HISTORY_DAYS))
    columns |= {"label": "is_fraud", "id": "id", "time": "time", "watch": "terminal", "label_delay": "1d"}
    run_command("fit", folder / "history.csv", store=folder / "store", toolbox='["gaussian", "logistic"]', **columns)
    return folder / "store"


class LargeStore:
    """A copy of a fitted store with so many kept events and fraud labels, and the leader that works on it."""

    def __init__(self, fitted: Path, folder: Path, events: int, labels: int) -> None:
        self.store, self.events = Store(shutil.copytree(fitted, folder)), events
        self.settings = StreamSettings(keep_events=2 * KEPT_DAYS * _DAY, max_labels=labels, window=100)
        self.store.refitted.write_text(repr(time.time()))  # so the next refit is a day away
        self._schema = self.store.active().manifest().schema
        self._random = np.random.default_rng(0)
        self._unlabelled = np.ones(events, np.bool_)
        self._unknown = 0
        self._leader = LeaderWork(self.store, self.settings, Observer(), WallClock(background=False))
        for first in range(0, events, _IN_A_FILE):
            self._keep(np.arange(first, min(first + _IN_A_FILE, events)))
        self.join([])
        self.join(self.labels("old", labels))

    def labels(self, kind: str, count: int) -> list[bytes]:
        """Chargebacks on the `recent` hundredth of the events, on `old` ones of any age, or on `unknown` ids."""
        if kind == "unknown":
            self._unknown += count
            numbers = self.events + np.arange(self._unknown - count, self._unknown)
        else:
            first = self.events * 99 // 100 if kind == "recent" else 0
            numbers = first + self._random.choice(np.flatnonzero(self._unlabelled[first:]), count, replace=False)
            self._unlabelled[numbers] = False
        return [msgspec.json.encode({"id": f"payment-{number}", "is_fraud": 1}) for number in numbers.tolist()]

    def join(self, labels: list[bytes]) -> tuple[float, float]:
        """The CPU and wall seconds of the leader's pass that takes these labels, up to the published snapshot."""
        self.store.inbox.put(LabelIntake(self._schema, AUTOMATIC).read(labels).delivery(time.time()))
        cpu, wall = time.process_time(), time.perf_counter()
        self._leader.run(True, Due())
        if self._leader.failure:
            raise RuntimeError(self._leader.failure)
        return time.process_time() - cpu, time.perf_counter() - wall

    def _keep(self, numbers: np.ndarray) -> None:
        share, count, random = numbers / self.events, len(numbers), self._random
        times = np.floor(START.timestamp() + (HISTORY_DAYS + KEPT_DAYS * share) * _DAY)
        kept_at = time.time() - KEPT_DAYS * _DAY * (1 - share[-1])
        values = {
            "id": pl.select(pl.format("payment-{}", pl.Series(numbers))).to_series(),
            "kept_at": np.full(count, kept_at),
            "time": times,
            f"{FEATURE}time": times,
            f"{FEATURE}amount": random.lognormal(3, 1, count),
            "key.0": random.integers(1, 200_000, count).astype(np.uint64) * np.uint64(40_503_000_001),
            "p_value": random.random(count),
        }
        rest = {name: kind for name, kind in no_events(self._schema).schema.items() if name not in values}
        blanks = (pl.lit(None if name == "mark" else 0).cast(kind).alias(name) for name, kind in rest.items())
        self.store.kept.write(pl.DataFrame(values).with_columns(*blanks, model=1), layout(self._schema), kept_at)

"""How long a leader's loop stops scoring while labels arrive, are joined, and reach its reports."""

import gc
import sys
import time
from itertools import islice
from typing import NamedTuple

import msgspec

from benchmarks.scale.large_store import HISTORY_DAYS, KEPT_DAYS, LargeStore
from stream_icp.demo.payments import simulate_payments
from stream_icp.feedback.store import Store
from stream_icp.streaming.connector import Batch, Commit, Output, Polled, Status
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.settings import StreamSettings

_EVENTS_IN_A_STEP = 10
_PAUSE_SECONDS = 0.02
_PATIENCE = 120


class Stall(NamedTuple):
    """The longest step of the loop, in seconds."""

    cpu: float
    """Of the loop's own thread."""
    wall: float


class _Source:
    """A connector that leads, with a few events for each poll and whatever labels it has been given."""

    scope, partitioned = "benchmark", True

    def __init__(self) -> None:
        self.labels: list[bytes] = []
        self._offset = 0
        payments = islice(simulate_payments(1, first_day=HISTORY_DAYS + KEPT_DAYS), _EVENTS_IN_A_STEP)
        self._events: list[bytes | None] = [msgspec.json.encode(each.event) for each in payments]

    def poll(self, max_messages: int, timeout: float) -> Polled:
        polled = Polled(assigned={} if self._offset else {0: None}, restoring=[] if self._offset else [0])
        offsets = list(range(self._offset, self._offset + len(self._events)))
        polled.events.append(Batch("events", 0, offsets, self._events))
        if self.labels:
            polled.labels.append(Batch("labels", 0, list(range(len(self.labels))), list(self.labels)))
        self._offset, self.labels = offsets[-1] + 1, []
        return polled

    def keep_profiles(self) -> int:
        return 1

    def record_limit(self, output: Output) -> None:
        return None

    def commit(self, commit: Commit) -> None:
        """The outputs go nowhere."""

    def status(self) -> Status:
        return Status(leads=True)

    def close(self) -> None:
        """Nothing is open."""


def start_worker(store: Store, settings: StreamSettings) -> tuple[Processor, _Source]:
    source = _Source()
    processor = Processor(store, source, settings)
    gc.freeze()  # as `stream-icp run` does
    gc.set_threshold(4 * settings.batch_size + 700)
    sys.setswitchinterval(0.0005)
    for _ in range(30):
        step(processor)
    return processor, source


def stalls(large: LargeStore, labels: int, rounds: int) -> tuple[list[Stall], list[Stall]]:
    """For each round: from the labels' arrival until scoring counts them, and for as many steps without labels."""
    processor, source = start_worker(large.store, large.settings)
    with_labels, without = [], []
    for _ in range(rounds):
        snapshots = processor._feedback.snapshots
        source.labels, reports = large.labels("old", labels), len(snapshots.latest.reports)
        steps, deadline = [step(processor)], time.monotonic() + _PATIENCE
        while len(snapshots.latest.reports) < reports + labels:
            if time.monotonic() > deadline:
                raise TimeoutError("The labels never became reports.")
            steps.append(step(processor))
        steps += [step(processor) for _ in range(20)]
        with_labels.append(longest(steps))
        without.append(longest([step(processor) for _ in steps]))
    processor._feedback.close(large.store.load())
    return with_labels, without


def step(processor: Processor) -> Stall:
    """The pause stands for a poll. Any wait to run again after it counts."""
    cpu, wall = time.thread_time(), time.perf_counter()
    time.sleep(_PAUSE_SECONDS)
    processor.step()
    return Stall(time.thread_time() - cpu, time.perf_counter() - wall - _PAUSE_SECONDS)


def longest(steps: list[Stall]) -> Stall:
    return Stall(*map(max, zip(*steps, strict=True)))

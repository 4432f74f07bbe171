"""`python -m benchmarks.scale.results`: what `report` and `explain` cost on a large store, and what a worker feels.

The exit status is 1 if a bound is passed.
"""

import argparse
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

import msgspec

from benchmarks.scale.stalls import Stall, longest, start_worker, step
from devtools.worker import COMMAND, environment, run_command
from stream_icp.demo.payments import simulate_payments
from stream_icp.demo.simulation import write_history
from stream_icp.feedback.store import Store
from stream_icp.monitoring.metrics import Metrics
from stream_icp.monitoring.results import exported
from stream_icp.streaming.connector import Status
from stream_icp.streaming.settings import StreamSettings

HISTORY_DAYS, KEPT_DAYS, EVENTS_FOR_A_CARD = 20, 60, 150
MOST_CPU, MOST_BYTES, MOST_BEYOND_START, LONGEST_STALL = 30.0, 1e9, 1.0, 0.25
COLUMNS = {"label": "is_fraud", "id": "id", "time": "time", "entity": "card", "amount": "amount", "watch": "terminal"}
_TIMED = """
import time, skops.io, stream_icp.cli.main, stream_icp.evaluation.explanation
started = time.perf_counter()
try:
    stream_icp.cli.main.main()
finally:
    print(time.perf_counter() - started)
"""
_ROUNDS = 5


class Used(NamedTuple):
    cpu: float
    peak_bytes: float


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure `report` and `explain` on a store that `run` has filled.")
    parser.add_argument("--events", type=int, default=2_000_000, help="how many events to keep")
    parser.add_argument("--folder", type=Path, help="keep the store here, and use it again")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory(prefix="stream-icp-results-") as scratch:
        folder = arguments.folder or Path(scratch)
        if not (folder / "flags.jsonl").exists():
            _fill(folder, arguments.events)
        store = Store(folder / "store")
        holds = [_report(store, folder), _explain(store, folder), _stalls(store, Path(scratch))]
    return int(not all(holds))


def _fill(folder: Path, events: int) -> None:
    """With profiles, the default models, a budget and a challenger."""
    folder.mkdir(exist_ok=True)
    cards, store = events // EVENTS_FOR_A_CARD, folder / "store"
    write_history(folder / "history.csv", simulate_payments(HISTORY_DAYS, cards=cards))
    run_command("fit", folder / "history.csv", store=store, label_delay="2d", **COLUMNS)
    run_command("fit", folder / "history.csv", store=store, label_delay="2d", **COLUMNS, hold=True, seed=1)
    payments = simulate_payments(3 * KEPT_DAYS, first_day=HISTORY_DAYS, cards=cards)
    with (folder / "events.jsonl").open("wb") as stream, (folder / "labels.jsonl").open("wb") as labels:
        for _, each in zip(range(events), payments, strict=False):
            stream.write(msgspec.json.encode(each.event) + b"\n")
            if each.fraud:
                labels.write(msgspec.json.encode({"id": each.event["id"], "is_fraud": 1}) + b"\n")
    files = {"input": folder / "events.jsonl", "labels": folder / "labels.jsonl", "output": folder}
    queue = {"budget": 200, "priority": "money", "keep_events": "3650d"}
    run_command("run", store=store, **files, **queue, refit_after=10**9, refit_seconds=1e12)


def _report(store: Store, folder: Path) -> bool:
    command = [*COMMAND, "report", "--store", str(store.path), "--report", str(folder / "report.html")]
    plain, compared = _measure(command), _measure([*command, "--compare", "2"])
    for name, used in (("report", plain), ("report --compare", compared)):
        print(f"{name}: {used.cpu:.1f} s of CPU and {used.peak_bytes / 1e6:.0f} MB.", flush=True)
    return plain.cpu < MOST_CPU and plain.peak_bytes < MOST_BYTES


def _explain(store: Store, folder: Path) -> bool:
    with (folder / "flags.jsonl").open("rb") as flags, (folder / "scores.jsonl").open("rb") as scores:
        ids = {"a flag": msgspec.json.decode(next(flags))["id"], "an unflagged event": _unflagged(scores)}
    beyond = {}
    for name, id_ in ids.items():
        command = [sys.executable, "-c", _TIMED, "explain", id_, "--store", str(store.path)]
        runs = (subprocess.run(command, env=environment({}), capture_output=True, check=True) for _ in range(_ROUNDS))
        beyond[name] = median(float(run.stdout.splitlines()[-1]) for run in runs)
        print(f"explain, of {name}: {beyond[name]:.2f} s beyond its imports.", flush=True)
    return max(beyond.values()) < MOST_BEYOND_START


def _unflagged(scores: Iterable[bytes]) -> str:
    return next(str(score["id"]) for score in map(msgspec.json.decode, scores) if not score["flagged"])


def _stalls(store: Store, folder: Path) -> bool:
    """The worker leads, and keeps its events in the same copy of the store."""
    store = Store(shutil.copytree(store.path, folder / "copy"))
    settings = StreamSettings(keep_events=1e9, window=100, refit_after=10**9, refit_seconds=1e12, budget=200)
    store.refitted.write_text(repr(time.time()))
    processor, _ = start_worker(store, settings)

    def longest_until(done: Callable[[], object]) -> Stall:
        steps = [step(processor)]
        while not done():
            steps.append(step(processor))
        return longest(steps)

    started = time.monotonic()
    found = {"alone": longest_until(lambda: time.monotonic() > started + 10)}
    for name, *arguments in (("report", "--report", str(folder / "report.html")), ("explain", "tx-020-00000")):
        command = [*COMMAND, name, *arguments, "--store", str(store.path)]
        with subprocess.Popen(command, env=environment({}), stdout=subprocess.DEVNULL) as child:
            found[f"during {name}"] = longest_until(lambda: child.poll() is not None)
        if child.returncode:
            raise RuntimeError(f"{name} failed beside a worker.")
    metrics = Metrics(Status, settings.alpha, settings.window)
    with exported(store, metrics, lambda: True, settings):
        labels = {"weeks": "settled"}
        found["while it exports the results"] = longest_until(
            lambda: metrics.registry.get_sample_value("stream_icp_result_days", labels)
        )
    half = sum(file.path.stat().st_size for file in store.kept.files()) / 2e6
    processor, _ = start_worker(store, settings.model_copy(update={"max_kept_megabytes": half}))
    found["while half of the events expire"] = longest_until(lambda: store.kept.some_expired)
    for name, stall in found.items():
        print(
            f"The worker's longest step {name}: {1000 * stall.cpu:.0f} ms of CPU, {1000 * stall.wall:.0f} by the wall."
        )
    return max(stall.wall for stall in found.values()) < found["alone"].wall + LONGEST_STALL


def _measure(command: Sequence[str | Path]) -> Used:
    with subprocess.Popen(command, env=environment({}), stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command[3:]} failed.")
    return Used(usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss)


if __name__ == "__main__":
    sys.exit(main())

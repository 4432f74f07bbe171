"""`python -m benchmarks.scale`: a store at two sizes, tenfold apart. The exit status is 1 if a bound is passed."""

import argparse
import logging
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median

from benchmarks.faults.undisturbed import kept_frame
from benchmarks.scale.large_store import HISTORY_DAYS, LargeStore, fit
from benchmarks.scale.stalls import stalls
from devtools.worker import run_command
from stream_icp.demo.payments import simulate_payments
from stream_icp.demo.simulation import write_history
from stream_icp.feedback.events.files import save_frame
from stream_icp.feedback.events.index import find
from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.store import Store
from stream_icp.store.examples import Examples
from stream_icp.store.version import CALIBRATION, HISTORY, LABELLED, ROW_FILES, TRAFFIC
from stream_icp.training.updates import refit

LABELS, ROUNDS = 1000, 5
KINDS = ("recent", "old", "unknown")
MOST_GROWTH, LONGEST_STALL = 3.0, 0.05


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure joins, stalls and the disk that a refit adds.")
    parser.add_argument("--events", type=int, default=20_000_000, help="kept events in the larger store")
    parser.add_argument("--labels", type=int, default=200_000, help="labels in the larger store")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory(prefix="stream-icp-scale-") as scratch:
        folder = Path(scratch)
        _kept_bytes(folder / "profiles")
        fitted = fit(folder / "fitted", ignore="card")
        small = LargeStore(fitted, folder / "small", arguments.events // 10, arguments.labels // 10)
        large = LargeStore(fitted, folder / "large", arguments.events, arguments.labels)
        holds = [_joins(small, large), _stalls(large), _refit_disk(large)]
    return int(not all(holds))


def _kept_bytes(folder: Path) -> None:
    store = Store(fit(folder, entity="card", amount="amount"))
    write_history(folder / "events.csv", simulate_payments(30, first_day=HISTORY_DAYS))
    run_command("run", store=store.path, input=folder / "events.csv", output=folder, keep_events="30d")
    schema, events = store.active().manifest().schema, len((folder / "scores.jsonl").read_bytes().splitlines())
    row, _ = find(schema, store.kept.files(), [f"id:tx-{HISTORY_DAYS:03}-00000"])
    files = sum(file.path.stat().st_size for file in store.kept.files())
    save_frame(kept_frame(store), folder / "tight.parquet", tightly=True)
    index = sum(path.stat().st_size for path in (store.kept.folder / "index").iterdir())
    print(
        f"With profiles, a kept event of {row.rows.numbers.size + row.rows.categories.size} features takes "
        f"{files / events:.0f} bytes, or {(folder / 'tight.parquet').stat().st_size / events:.0f} compressed "
        f"tightly, and {index / events:.0f} in the index.",
        flush=True,
    )


def _joins(small: LargeStore, large: LargeStore) -> bool:
    growths: list[float] = []
    for kind in KINDS:
        rounds = [[each.join(each.labels(kind, LABELS)) for each in (small, large)] for _ in range(ROUNDS)]
        (cpu, wall), (large_cpu, large_wall) = (
            map(median, zip(*size, strict=True)) for size in zip(*rounds, strict=True)
        )
        growths.append(large_cpu / cpu)
        print(
            f"Joining {LABELS:,} labels with {kind} ids: {cpu:.2f} s of CPU, then {large_cpu:.2f} s, which is "
            f"{growths[-1]:.1f} times as much. By the wall: {wall:.2f} s, then {large_wall:.2f} s.",
            flush=True,
        )
    return max(growths) <= MOST_GROWTH


def _stalls(large: LargeStore) -> bool:
    with_labels, without = stalls(large, LABELS, ROUNDS)
    for name, rounds in ((f"with {LABELS:,} labels at once", with_labels), ("without labels", without)):
        walls = ", ".join(f"{1000 * each.wall:.0f}" for each in rounds)
        cpu = 1000 * max(each.cpu for each in rounds)
        print(f"The longest step {name}: {cpu:.0f} ms of its thread's CPU. By the wall, in each round: {walls} ms.")
    return max(each.cpu for each in with_labels) <= LONGEST_STALL


def _refit_disk(large: LargeStore) -> bool:
    store = large.store
    started = time.process_time()
    with unchanging(store):
        print(f"To sample kept events, a refit holds the pool's lock for {time.process_time() - started:.3f} s of CPU.")
    refit(store)
    large.join(large.labels("recent", LABELS))
    folder = store.folder(refit(store))
    added: Counter[str] = Counter()
    for path in folder.path.iterdir():
        if path.stat().st_nlink == 1:
            name = path.name.partition(".")[0]
            added[name if f"{name}.npz" in ROW_FILES else "models"] += path.stat().st_size
    whole = sum(path.stat().st_size for path in folder.path.iterdir())
    parts = ", ".join(f"{name} {size / 1e6:.2f}" for name, size in added.most_common())
    print(f"A refit after {LABELS:,} more labels adds {added.total() / 1e6:.1f} of its {whole / 1e6:.1f} MB: {parts}.")
    written = [len(Examples.load(folder.path / file)) for file in (LABELLED, CALIBRATION)]
    earlier, stored = store.folder(folder.manifest().parent or 0).traffic(), Examples.load(folder.path / TRAFFIC)
    assert earlier is not None
    again = int(stored.with_ids_of(earlier.inliers).sum())
    print(f"Of the {len(stored):,} rows of traffic that it wrote, {again:,} were in its parent.")
    return not again and written == [LABELS, 0] and (folder.path / HISTORY).stat().st_nlink > 1


if __name__ == "__main__":
    sys.exit(main())

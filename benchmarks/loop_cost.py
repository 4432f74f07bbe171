"""The CPU time of a refit and of two backtests with learning on, beside an earlier release on the same files."""

import argparse
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl

from devtools.worker import environment
from stream_icp.demo.payments import TIME, simulate_payments, timestamp
from stream_icp.demo.simulation import write_history

HERE = Path(__file__).resolve().parent.parent
HISTORY_DAYS, CARDS, MEDIAN_DELAY = 77, 800, 4.0
"""Those of the demo."""
SIMULATED = (
    "--label is_fraud --id id --time time --entity card --amount amount --watch terminal --label-time reported_at"
)
SPARKOV = (
    "--label is_fraud --id trans_num --time trans_date_trans_time --entity cc_num --amount amt --watch merchant "
    "--label-time reported_at"
)
MOST_FOR_A_REFIT, MOST_FOR_A_BACKTEST, MOST_RECALL_LOST = 1 / 2, 1 / 3, 0.01


class Cost(NamedTuple):
    """The CPU seconds of some commands and, if they were backtests, their counts of payments."""

    seconds: float
    caught: float = 0
    frauds: float = 0
    false_flags: float = 0


def run(checkout: Path, *arguments: str | Path) -> Cost:
    variables = environment({}) | {"PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'connectors'}"}
    command = [sys.executable, "-P", "-m", "stream_icp", *arguments]
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as child:
        assert child.stdout is not None
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"stream-icp {arguments[0]} failed:\n{printed[-3000:]}")
    seconds, printed = usage.ru_utime + usage.ru_stime, printed.replace(",", "")
    if arguments[0] != "evaluate":
        return Cost(seconds)
    [(caught, frauds)] = re.findall(r"[Cc]aught (\d+) of (\d+) (?:outliers|frauds)", printed)
    [flags] = re.findall(r"with online: (\d+) flags", printed)
    return Cost(seconds, int(caught), int(frauds), int(flags) - int(caught))


def demo_history(folder: Path, seed: int) -> Path:
    payments = simulate_payments(HISTORY_DAYS, seed, cards=CARDS, median_delay=MEDIAN_DELAY)
    write_history(path := folder / f"history-{seed}.csv", payments, timestamp(HISTORY_DAYS))
    return path


def sparkov_history(folder: Path, data: Path) -> Path:
    """With simulated label times, of median 7 days. A fraud that is reported after the end looks legitimate."""
    time = pl.col("trans_date_trans_time")
    table = pl.read_parquet(data / "sparkov.parquet").sort(time, maintain_order=True)
    delays = np.random.default_rng(0).lognormal(np.log(7 * 86_400), 0.8, len(table)).round().astype(np.int64)
    reported = time + pl.duration(seconds=pl.lit(pl.Series(delays)))
    known = (pl.col("is_fraud") == 1) & (reported <= time.max())
    table = table.with_columns(reported_at=pl.when(known).then(reported), is_fraud=known.cast(pl.Int8))
    table.write_parquet(path := folder / "sparkov.parquet")
    return path


def refit_costs(folder: Path, earlier: Path) -> list[Cost]:
    """Each release refits its own copy of one store, which has a week of kept events and that week's chargebacks."""
    store, events, labels = (folder / name for name in ("store", "events.jsonl", "labels.jsonl"))
    start, end, encode = timestamp(HISTORY_DAYS), timestamp(HISTORY_DAYS + 7), msgspec.json.Encoder().encode_lines
    payments = list(simulate_payments(HISTORY_DAYS + 7, cards=CARDS, median_delay=MEDIAN_DELAY))
    events.write_bytes(encode([each.event for each in payments if each.event[TIME] >= start]))
    labels.write_bytes(encode([each.chargeback() for each in payments if start < (each.reported_at or "") <= end]))
    run(earlier, "fit", folder / "history-0.csv", *SIMULATED.split(), "--store", store)
    run(earlier, "run", "--store", store, "--input", events, "--output", folder / "output", "--keep-events", "60d")
    copies = {checkout: shutil.copytree(store, folder / f"store-{at}") for at, checkout in enumerate((earlier, HERE))}
    return [run(checkout, "refit", "--store", copy, "--labels", labels) for checkout, copy in copies.items()]


def meets_targets(name: str, then: Cost, now: Cost, most: float) -> bool:
    """Print a row of the table too."""
    cells = [name, f"{then.seconds:.0f} s", f"{now.seconds:.0f} s", f"{now.seconds / then.seconds:.2f}"]
    for cost in (then, now):
        false_share = cost.false_flags / max(cost.false_flags + cost.caught, 1)
        cells.append(f"{cost.caught / cost.frauds:.3f} / {false_share:.3f}" if cost.frauds else "")
    print(f"| {' | '.join(cells)} |")
    return now.seconds <= most * then.seconds and then.caught - now.caught <= MOST_RECALL_LOST * then.frauds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path, required=True, help="a checkout of the other release")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seeds", type=int, default=3, help="of the demo's history")
    options = parser.parse_args()
    earlier = options.earlier.resolve()
    with TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        folder = Path(scratch)
        backtests: list[list[str | Path]] = [[sparkov_history(folder, options.data), *SPARKOV.split()]]
        for seed in range(options.seeds):
            backtests.append([demo_history(folder, seed), *SIMULATED.split(), "--report", folder / f"{seed}.html"])
        jobs = [
            [pool.submit(run, checkout, "evaluate", *each, "--procedure", "online") for checkout in (earlier, HERE)]
            for each in backtests
        ]
        refit = pool.submit(refit_costs, folder, earlier).result()
        sparkov, *demos = ([job.result() for job in pair] for pair in jobs)
    for seed, pair in enumerate(demos):
        print(f"The demo's history with seed {seed}: {pair}", file=sys.stderr)
    demo = [Cost(*np.mean([pair[at] for pair in demos], axis=0).tolist()) for at in (0, 1)]
    print("| work | CPU, earlier | CPU, now | ratio | recall / false share, earlier | now |\n" + "|---" * 6 + "|")
    rows = [
        ("a refit", refit, MOST_FOR_A_REFIT),
        ("backtest of the demo's history, with `--report`", demo, MOST_FOR_A_BACKTEST),
        ("backtest of Sparkov", sparkov, MOST_FOR_A_BACKTEST),
    ]
    if missed := [name for name, (then, now), most in rows if not meets_targets(name, then, now, most)]:
        sys.exit(f"Missed a target: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()

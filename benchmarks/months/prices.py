"""Replay nine weeks of the handbook's payments, in which prices rise by a fifth, with and without learning.

Usage: python -m benchmarks.months.prices [--data FOLDER] [--seed N] [--refit-days N]

The exit status is 1 if, with learning, some week's recall is under three quarters of that before the rise.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.months.deployment import LEARNING, ROLES, TOOLBOX, Outcome, Stream, deploy
from benchmarks.transactions.cases import DAY, define
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings
from stream_icp.training.fit import fit_table

WEEKS, WEEKS_BEFORE, RISE, LEAST_OF_BEFORE = 9, 2, 1.2, 0.75


def prepare(data: Path, seed: int, folder: Path) -> Stream:
    """Fit a store in the folder on all but the last nine weeks, and write those as a stream."""
    case = define("handbook", data)
    day = pl.col("time").dt.epoch("s") // DAY
    week = (day - day.max() - 1) // 7 + WEEKS
    amount = pl.when(week >= WEEKS_BEFORE).then((RISE * pl.col("amount")).round(2)).otherwise("amount")
    events = case.events.with_columns(amount=amount)
    weeks = events.select(week).to_series().to_numpy()
    case = replace(case, events=events, history_size=int((weeks < 0).sum()))
    case.history.write_parquet(folder / "history.parquet")
    case.stream.drop("is_fraud").write_parquet(folder / "events.parquet")
    case.labels.select("id", "is_fraud").write_parquet(folder / "labels.parquet")
    settings, roles = FitSettings(seed=seed, toolbox=TOOLBOX), replace(ROLES, label_time=None, label_delay=7 * DAY)
    fitted = fit_table(read_table(folder / "history.parquet"), "is_fraud", settings, "id", roles=roles)
    Store(folder / "store").publish(fitted)
    fraud = case.stream["is_fraud"].to_numpy() == 1
    return Stream(folder / "events.parquet", folder / "labels.parquet", weeks[weeks >= 0], fraud, np.zeros_like(fraud))


def _row(name: str, outcome: Outcome) -> str:
    weeks = " | ".join(f"{recall:.2f}" for recall in np.divide(outcome.caught, outcome.frauds))
    recall, false_share = sum(outcome.caught) / sum(outcome.frauds), sum(outcome.false_cases) / sum(outcome.cases)
    return f"| {name} | {weeks} | {recall:.2f} / {false_share:.3f} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--refit-days", type=float, default=1)
    options = parser.parse_args()
    settings = LEARNING.model_copy(update={"refit_interval": options.refit_days * DAY})
    with TemporaryDirectory() as scratch, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        stream, store = prepare(options.data, options.seed, Path(scratch)), Path(scratch, "store")
        jobs = [pool.submit(deploy, store, stream, True, learns, settings) for learns in (True, False)]
        learning, never = (job.result() for job in jobs)
    print(f"| week | {' | '.join(map(str, range(1, WEEKS + 1)))} | all |\n{'|---' * (WEEKS + 2)}|")
    print(_row("learning", learning), _row("never refitting", never), sep="\n")
    before = sum(learning.caught[:WEEKS_BEFORE]) / sum(learning.frauds[:WEEKS_BEFORE])
    worst = min(np.divide(learning.caught, learning.frauds)[WEEKS_BEFORE:]) / before
    print(f"The worst week has {worst:.2f} of the recall before the rise.")
    return int(worst < LEAST_OF_BEFORE)


if __name__ == "__main__":
    sys.exit(main())

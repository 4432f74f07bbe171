"""Replay six simulated months for each scenario, with and without verdicts, learning and never refitting.

Usage: python -m benchmarks.months [--seeds N] [--processes N] [--cache FOLDER]
"""

import argparse
import math
import os
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.months.deployment import MODES, Outcome, fit_once, outcomes
from benchmarks.months.scenarios import Scenario

MOST_FALSE, MOST_FALSE_IN_A_WEEK, LEAST_OF_UNCHANGED = 0.12, 0.25, 0.9


class Figures:
    """The results of one row over all seeds. Recall counts payments, and false shares count cases."""

    def __init__(self, runs: list[Outcome]) -> None:
        frauds, caught, cases, false = (np.array([each[column] for each in runs]) for column in range(4))
        self.recalls = caught.sum(axis=1) / frauds.sum(axis=1)
        self.false_shares = false.sum(axis=1) / cases.sum(axis=1)
        self.worst_week = float((false / np.maximum(cases, 1)).max())
        found, added = np.sum([each.added for each in runs], axis=0)
        self.added = f"{found / added:.2f}" if added else ""
        self.warned = sum(each.warned for each in runs)

    def __str__(self) -> str:
        return f"{self.recalls.mean():.2f} / {self.false_shares.mean():.3f} | {self.worst_week:.2f}"


def _error(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def _misses(learning: Figures, never: Figures, unchanged: Figures, has_targets: bool) -> list[str]:
    """Learning is worse if it finds less, or if its false share is both higher and above the level."""
    gain, dirtier = learning.recalls - never.recalls, learning.false_shares - np.maximum(never.false_shares, 0.1)
    bought_with_false_flags = never.false_shares.mean() > max(MOST_FALSE, learning.false_shares.mean())
    checks = {
        "less recall than never refitting": gain.mean() < -_error(gain) and not bought_with_false_flags,
        "more false cases than never refitting": dirtier.mean() > _error(dirtier),
        "false share": has_targets and learning.false_shares.mean() > MOST_FALSE,
        "worst week": has_targets and learning.worst_week > MOST_FALSE_IN_A_WEEK,
        "recall": has_targets and learning.recalls.mean() < LEAST_OF_UNCHANGED * unchanged.recalls.mean(),
    }
    return [name for name, missed in checks.items() if missed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--cache", type=Path, help="keep results here, and use those that are there")
    options = parser.parse_args()
    seeds, rows = range(options.seeds), {}
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    with TemporaryDirectory() as scratch, ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        (cache := options.cache or Path(scratch)).mkdir(exist_ok=True)
        list(pool.map(fit_once, [cache] * len(seeds), seeds))
        jobs = {(each, seed): pool.submit(outcomes, cache, each, seed) for seed in seeds for each in Scenario}
        for scenario, (at, mode) in product(Scenario, enumerate(MODES)):
            rows[scenario, *mode] = Figures([jobs[scenario, seed].result()[at] for seed in seeds])

    for verdicts in (True, False):
        print("\nWith verdicts after 4 hours\n" if verdicts else "\nWith chargebacks only\n")
        print(
            "| scenario | learning | worst week | never refitting | worst week | gain in recall | added fraud, ", end=""
        )
        print("learning and not | seeds that warned | missed |\n" + "|---" * 9 + "|")
        for scenario in Scenario:
            learning, never = rows[scenario, verdicts, True], rows[scenario, verdicts, False]
            has_targets = verdicts or scenario in (Scenario.NO_CHANGE, Scenario.ROLLOUT)
            misses = _misses(learning, never, rows[Scenario.NO_CHANGE, verdicts, True], has_targets)
            gain, added = learning.recalls - never.recalls, learning.added and f"{learning.added}, {never.added}"
            print(
                f"| {scenario} | {learning} | {never} | {gain.mean():+.3f} ± {_error(gain):.3f} | {added} | "
                f"{learning.warned} | {', '.join(misses)} |"
            )


if __name__ == "__main__":
    main()

"""What the cascade costs in recall and saves in time: each fit is measured with it and without.

    python -m benchmarks.power_cascade DATA_FOLDER [--splits 5] [--sets cards]

The exit code is 1 if mean recall falls by more than 0.001 and two standard errors. Some loss is by design.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import lightgbm
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.power import FIRST_SEED, LABELS, SETS, Split, draw, estimate, read, screen
from stream_icp.conformal.arrays import Floats
from stream_icp.models.calibrated import calibrate
from stream_icp.models.settings import FitSettings
from stream_icp.training.history.split import split_inliers
from stream_icp.training.selection.presets import train

_NEGLIGIBLE = 0.001


def seconds(score: Callable[[Floats], object], rows: Floats) -> float:
    """The least CPU time of a few calls."""
    times = []
    for _ in range(9):
        start = time.process_time()
        score(rows)
        times.append(time.process_time() - start)
    return min(times)


def measure(split: Split, seed: int) -> list[float]:
    """Whether there is a cascade; then with it and without: recall, FDR and time over that of 100 LightGBM trees."""
    settings = FitSettings(seed=seed)
    training, calibration = (split.inliers[part] for part in split_inliers(len(split.inliers), settings))
    ensemble = train(training, split.outliers, settings)
    labelled = lightgbm.Dataset(
        np.vstack([split.inliers, split.outliers]), np.repeat([0, 1], [len(split.inliers), len(split.outliers)])
    )
    trees = lightgbm.train({"objective": "binary", "lambda_l2": 1, "verbosity": -1, "num_threads": 1}, labelled, 100)
    rng = np.random.default_rng(seed)
    batch = np.vstack([rng.choice(split.test_inliers, 4_900), rng.choice(split.test_outliers, 100)])
    found = [float(ensemble.cascade is not None)]
    for models in (ensemble, replace(ensemble, cascade=None)):
        model = calibrate(models, calibration)
        (recall,), fdr = screen(model, split.test_inliers, [split.test_outliers], seed)
        found += [recall, fdr, seconds(model.score, batch) / seconds(partial(trees.predict, num_threads=1), batch)]
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the data sets")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    options = parser.parse_args()
    print("| set | fits with a cascade | recall | FDR | recall gained by it | time | time without it |")
    print("|---" * 7 + "|")
    gains = []
    for name in options.sets:
        rows, seeds = read(options.data, name), range(FIRST_SEED, FIRST_SEED + options.splits)
        runs = np.array([measure(draw(*rows, max(LABELS), seed), seed) for seed in seeds])
        has, recall, fdr, cost, plain_recall, _, plain_cost = runs.T
        gains.append(recall - plain_recall)
        estimates = " | ".join(map(estimate, (recall, fdr, gains[-1])))
        print(f"| {name} | {has.sum():.0f} | {estimates} | {cost.mean():.2f} | {plain_cost.mean():.2f} |", flush=True)
    gain = np.mean(gains, axis=0)
    print(f"Recall gained over all sets: {gain.mean():.5f} ± {gain.std(ddof=1) / np.sqrt(len(gain)):.5f}")
    return int(gain.mean() < -_NEGLIGIBLE - 2 * gain.std(ddof=1) / np.sqrt(len(gain)))


if __name__ == "__main__":
    with threadpool_limits(limits=1):
        sys.exit(main())

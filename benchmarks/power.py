"""Recall and false discovery rate of the default preset on public data, beside the alternatives.

    python -m benchmarks.power DATA_FOLDER [--splits 5] [--results FILE]

The exit code is 1 if a target is missed.
"""

import argparse
import json
import logging
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.conformal.calibration import Calibration
from stream_icp.conformal.procedures import Seed
from stream_icp.models.calibrated import Model, calibrate
from stream_icp.models.settings import FitSettings, Preset
from stream_icp.models.toolbox import candidates
from stream_icp.training.history.split import split_inliers
from stream_icp.training.selection.presets import train

SETS = ("cards", "annthyroid", "mammography", "satellite", "pendigits", "wilt", "cover")
LABELS = (30, 200)
WINDOWS, WINDOW, OUTLIERS, ALPHA = 200, 1_000, 20, 0.1
FIRST_SEED = 1_000
FOREST = "plain random-forest"
PLAIN = {FOREST: "random-forest", "plain isolation-forest": "isolation-forest"}
SINGLES = {model.name: model for model in (*candidates(PLAIN, Preset.PAPER), *candidates(None, Preset.DEFAULT))}
METHODS = (*Preset, *SINGLES)


class Run(NamedTuple):
    data: str
    labels: int
    seed: int
    method: str
    recall: float
    fdr: float


class Split(NamedTuple):
    inliers: Floats
    outliers: Floats
    test_inliers: Floats
    test_outliers: Floats


class Single:
    """One model's own scores, conformalised, with the default's split and all the labelled outliers."""

    def __init__(self, inliers: Floats, outliers: Floats, name: str, seed: int) -> None:
        training, calibration = split_inliers(len(inliers), FitSettings(seed=seed))
        self.score = SINGLES[name].fit(inliers[training], outliers, seed).score
        self._calibration = Calibration(self.score(inliers[calibration]))

    def select(self, scores: Floats, alpha: float, procedure: str, random_state: Seed) -> Mask:
        return self._calibration.select(scores, None, alpha, procedure, random_state)


def read(folder: Path, name: str) -> tuple[Floats, Floats]:
    table = pl.read_csv(folder / f"{name}.csv.gz", infer_schema_length=None)
    label = "Class" if name == "cards" else "label"
    rows, outlier = table.drop(label, "Time", strict=False).to_numpy().astype(float), table[label].to_numpy() == 1
    return rows[~outlier], rows[outlier]


def draw(inliers: Floats, outliers: Floats, labels: int, seed: int) -> Split:
    """70% of the inliers are history, with `labels` outliers but no more than 70% of them."""
    rng = np.random.default_rng(seed)
    inliers, outliers = rng.permutation(inliers), rng.permutation(outliers)
    history, labels = int(0.7 * len(inliers)), min(labels, int(0.7 * len(outliers)))
    return Split(inliers[:history], outliers[:labels], inliers[history:], outliers[labels:])


def fit(inliers: Floats, outliers: Floats, settings: FitSettings) -> Model:
    training, calibration = split_inliers(len(inliers), settings)
    return calibrate(train(inliers[training], outliers, settings), inliers[calibration])


def screen(model: Model | Single, inliers: Floats, kinds: list[Floats], seed: int) -> tuple[list[float], float]:
    """The recall of each kind of outlier, which are equally common, and the mean false discovery proportion."""
    rng = np.random.default_rng(seed)
    pools = [model.score(rows) for rows in (*kinds, inliers)]
    sizes = [OUTLIERS // len(kinds)] * len(kinds) + [WINDOW - OUTLIERS]
    flags = np.empty((WINDOWS, WINDOW), dtype=bool)
    for flagged in flags:
        window = [rng.choice(pool, size, replace=False) for pool, size in zip(pools, sizes, strict=True)]
        flagged[:] = model.select(np.concatenate(window), ALPHA, "conditional", rng)
    false = flags[:, OUTLIERS:].sum(axis=1) / np.maximum(flags.sum(axis=1), 1)
    return [float(kind.mean()) for kind in np.split(flags[:, :OUTLIERS], len(kinds), axis=1)], float(false.mean())


def measure(split: Split, method: str, seed: int) -> tuple[float, float]:
    model: Model | Single
    if method in SINGLES:
        model = Single(split.inliers, split.outliers, method, seed)
    else:
        model = fit(split.inliers, split.outliers, FitSettings(preset=Preset(method), seed=seed))
    (recall,), fdr = screen(model, split.test_inliers, [split.test_outliers], seed)
    return recall, fdr


def run_all(folder: Path, splits: int, methods: list[str], done: list[Run]) -> Iterator[Run]:
    finished = {run[:4] for run in done}
    for name in SETS:
        inliers, outliers = read(folder, name)
        for labels, seed, method in product(LABELS, range(FIRST_SEED, FIRST_SEED + splits), methods):
            if (name, labels, seed, method) not in finished:
                yield Run(name, labels, seed, method, *measure(draw(inliers, outliers, labels, seed), method, seed))


def estimate(values: Floats) -> str:
    """The mean over splits and its standard error."""
    return f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"


def report(runs: list[Run], splits: int) -> bool:
    """Print the tables, and say whether the targets are met."""
    found = {run[:4]: run[4:] for run in runs}
    seeds = range(FIRST_SEED, FIRST_SEED + splits)
    cells = list(product(LABELS, SETS))
    table = np.array([[[found[name, k, seed, method] for seed in seeds] for k, name in cells] for method in METHODS])
    recall, fdr = (dict(zip(METHODS, table[..., part], strict=True)) for part in range(2))
    best = [max(SINGLES, key=lambda method: recall[method][row].mean()) for row in range(len(cells))]
    hindsight = np.array([recall[method][row] for row, method in enumerate(best)])
    default, paper, forest = recall["default"], recall["paper"], recall[FOREST]
    columns = (default, paper, forest, hindsight, fdr["default"])

    print("| set | labels | default | paper preset | random forest | best single model | default's FDR | best is |")
    print("|---" * 8 + "|")
    for row, (labels, name) in enumerate(cells):
        print(f"| {name} | {labels} | {' | '.join(estimate(column[row]) for column in columns)} | {best[row]} |")
    print(f"| **mean** | | {' | '.join(estimate(column.mean(axis=0)) for column in columns)} | |\n")
    for name, other in (("paper preset", paper), ("random forest", forest), ("best single model", hindsight)):
        print(f"Recall of the default minus the {name}: {estimate((default - other).mean(axis=0))}")
    worst = (default - forest).mean(axis=1).min()
    print(f"Against the forest, in the default's worst row: {worst:+.3f}")
    for method in ("paper", FOREST):
        print(f"FDR of {method}: {estimate(fdr[method].mean(axis=0))}")
    rates = fdr["default"].mean(axis=0)
    valid = rates.mean() <= ALPHA + rates.std(ddof=1) / np.sqrt(splits)
    return bool(valid and (default - paper).mean() >= 0.06 and default.mean() > forest.mean() and worst >= -0.05)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the data sets")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--results", type=Path, help="keep each run in this file, and skip those already there")
    parser.add_argument("--only", nargs="+", choices=list(map(str, METHODS)), help="run these and print no table")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    kept = options.results.read_text().splitlines() if options.results and options.results.exists() else []
    runs = [Run(*json.loads(line)) for line in kept]
    with threadpool_limits(limits=1):
        for run in run_all(options.data, options.splits, options.only or list(METHODS), runs):
            runs.append(run)
            if options.results:
                with options.results.open("a") as file:
                    print(json.dumps(run), file=file)
    return 0 if options.only or report(runs, options.splits) else 1


if __name__ == "__main__":
    sys.exit(main())

"""The online procedure beside Benjamini-Hochberg: on simulated streams, under drift, and on the cards in time order.

    python -m benchmarks.online DATA_FOLDER [--deployments 200] [--seeds 5] [--only PART]

The exit code is 1 if the rule misses the level or loses recall on the simulated streams. The cards are only reported.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from devtools.p_values import ranked, screen_p_values, uniform_forecast
from stream_icp import OnlineSelector
from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.conformal.procedures import benjamini_hochberg
from stream_icp.inputs.files.history import read_labels, read_table, read_times, to_rows
from stream_icp.models.settings import FitSettings
from stream_icp.policy import next_price
from stream_icp.training.fit import fit_table

ALPHA, EVENTS, CALIBRATION, WINDOW, LATE = 0.1, 200_000, 100_000, 1_000, 2_000
SHIFT = 0.6
HINDSIGHT, WINDOWS, ONLINE, CONFIDENT = "BH in hindsight", "BH, windows of 1,000", "online", "confidence 0.95"
SELECTOR = "`OnlineSelector`"
BURSTS = "0.05%, with bursts of 20%"
ROWS = {"2%": 0.02, "0.5%": 0.005, "0.17%": 0.0017, BURSTS: 0.0005}

_forecast = cache(uniform_forecast)

Targets = Iterator[tuple[str, bool]]


class Pooled(NamedTuple):
    """Deployments' flags taken together."""

    recall: float
    false_share: float
    error: float
    """The standard error of the false share."""
    under: float
    """The share of deployments whose own false share is within the level."""

    def __str__(self) -> str:
        return f"{self.recall:.3f} / {self.false_share:.3f} ± {self.error:.3f}"


class Results:
    """Each method's false flags, flags and outliers, one row for each deployment."""

    def __init__(self) -> None:
        self._counts: dict[str, list[tuple[int, int, int]]] = defaultdict(list)

    def add(self, method: str, flagged: Mask, outlier: Mask) -> None:
        self._counts[method].append((int((flagged & ~outlier).sum()), int(flagged.sum()), int(outlier.sum())))

    def __getitem__(self, method: str) -> Pooled:
        false, flags, outliers = np.array(self._counts[method]).T
        share = false.sum() / max(flags.sum(), 1)
        error = np.std(false - share * flags, ddof=1) * np.sqrt(len(flags)) / max(flags.sum(), 1)
        return Pooled((flags - false).sum() / outliers.sum(), share, error, float(np.mean(false <= ALPHA * flags)))


def deployment(seed: list[int], row: str, size: int = CALIBRATION, drift: float = 0.0) -> tuple[Floats, Mask]:
    """The p-values and the truth of one stream, with its own calibration set. A high score is suspicious."""
    random = np.random.default_rng(seed)
    rate = np.full(EVENTS, ROWS[row])
    for start in random.integers(EVENTS - WINDOW, size=5) if row == BURSTS else ():
        rate[start : start + WINDOW] = 0.2
    outlier = random.random(EVENTS) < rate
    scores = random.normal(size=EVENTS) + np.where(outlier, np.where(random.random(EVENTS) < 0.6, 5, 2.5), drift)
    return (size + 1 - np.sort(random.normal(size=size)).searchsorted(scores)) / (size + 1), outlier


def windows(p_values: Floats) -> Mask:
    starts = range(0, len(p_values), WINDOW)
    return np.concatenate([benjamini_hochberg(p_values[at : at + WINDOW], ALPHA) for at in starts])


def online(p_values: Floats, size: int, confidence: float | None = None) -> Mask:
    return screen_p_values(ranked(p_values), _forecast(size), alpha=ALPHA, confidence=confidence).flagged


def reviewed(p_values: Floats, outlier: Mask, size: int) -> Mask:
    """Every flag gets its verdict `LATE` events later. As in a worker, a window keeps the price that it opened with."""
    price, judged = 1.0, 0

    def price_at(start: int, flagged: Mask) -> float:
        nonlocal price, judged
        due = max(start - LATE, 0)
        for flag in (judged + np.flatnonzero(flagged[judged:due])).tolist():
            price = next_price(price, not outlier[flag], ALPHA)
        judged = due
        return price

    return screen_p_values(ranked(p_values), _forecast(size), alpha=ALPHA, price=price_at).flagged


def steady(deployments: int) -> Targets:
    methods = (HINDSIGHT, WINDOWS, SELECTOR, ONLINE, CONFIDENT)
    print(f"| outliers | {' | '.join(methods)} | under the level: online, with confidence |\n" + "|---" * 7 + "|")
    for number, row in enumerate(ROWS):
        results = Results()
        for seed in range(deployments):
            p_values, outlier = deployment([number, seed], row)
            results.add(HINDSIGHT, benjamini_hochberg(p_values, ALPHA), outlier)
            results.add(WINDOWS, windows(p_values), outlier)
            results.add(SELECTOR, OnlineSelector(CALIBRATION, ALPHA).select(p_values), outlier)
            results.add(ONLINE, online(p_values, CALIBRATION), outlier)
            results.add(CONFIDENT, online(p_values, CALIBRATION, 0.95), outlier)
        confident, rival = results[CONFIDENT], WINDOWS if row == BURSTS else HINDSIGHT
        cells = " | ".join(str(results[method]) for method in methods)
        print(f"| {row} | {cells} | {results[ONLINE].under:.1%}, {confident.under:.1%} |", flush=True)
        for method in (SELECTOR, ONLINE):
            plain = results[method]
            yield f"{row}, {method}: false share within the level", plain.false_share <= ALPHA + plain.error
            if (method, row) != (ONLINE, BURSTS):  # it ignores a burst inside one window, as it must an honest one
                yield f"{row}, {method}: 95% of the recall of {rival}", plain.recall >= 0.95 * results[rival].recall
        yield f"{row}: 90% of deployments under the level with confidence", confident.under >= 0.9


def _smallest_threshold_can_hold(fraud_rate: float, size: int) -> bool:
    """The price never closes that threshold, so it cannot help once the shifted inliers that pass it are too many."""
    return bool(norm.sf(norm.isf(1 / (size + 1)) - SHIFT) <= ALPHA * fraud_rate)


def drifted(deployments: int) -> Targets:
    print(f"\n| shifted by {SHIFT}: outliers | n | {WINDOWS} | online with verdicts |\n" + "|---" * 4 + "|")
    for number, row in enumerate(("2%", "0.5%"), len(ROWS)):
        recalls = []
        for size in (CALIBRATION, 10_000):
            results = Results()
            for seed in range(deployments):
                p_values, outlier = deployment([number, seed], row, size, drift=SHIFT)
                results.add(WINDOWS, windows(p_values), outlier)
                results.add(ONLINE, reviewed(p_values, outlier, size), outlier)
            print(f"| {row} | {size:,} | {results[WINDOWS]} | {results[ONLINE]} |", flush=True)
            recalls.append(results[ONLINE].recall)
            if _smallest_threshold_can_hold(ROWS[row], size):
                yield f"{row}, drift, n = {size:,}: false share at most 0.15", results[ONLINE].false_share <= 0.15
        yield f"{row}, drift: recall at n = 10,000 at least 3/4 of that at 100,000", recalls[1] >= 0.75 * recalls[0]


def cards(folder: Path, seeds: int) -> None:
    """Fit on the first 60% in time, and screen the rest from a cold start."""
    table = read_table(folder / "cards.csv.gz")
    outlier = read_labels(table, "Class")
    earlier, later = np.split(np.argsort(read_times(table, "Time"), kind="stable"), [int(0.6 * len(outlier))])
    results = Results()
    for seed in range(seeds):
        fitted = fit_table(table, "Class", FitSettings(seed=seed), ignore=["Time"], rows=np.sort(earlier))
        pipeline = fitted.pipeline
        p_values = pipeline.score(to_rows(table, pipeline.schema).take(later))[:, 0]
        results.add(WINDOWS, windows(p_values), outlier[later])
        results.add(ONLINE, online(p_values, pipeline.model.calibration_size), outlier[later])
    print(f"\ncards in time order, {seeds} seeds: {WINDOWS} {results[WINDOWS]}, online {results[ONLINE]}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--deployments", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=("steady", "drift", "cards"))
    arguments = parser.parse_args()
    parts = {"steady": steady(arguments.deployments), "drift": drifted(arguments.deployments)}
    print("A cell is recall / false share of all flags ± its standard error.\n")
    missed = [name for part in parts if arguments.only in (None, part) for name, met in parts[part] if not met]
    if arguments.only in (None, "cards"):
        cards(arguments.data, arguments.seeds)
    print(*(f"Missed: {name}" for name in missed), sep="\n")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())

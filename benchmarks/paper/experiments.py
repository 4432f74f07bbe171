"""Which populations, sample sizes and numbers of runs make up each experiment."""

import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.paper import trials
from benchmarks.paper.populations import Population, Sample, logistic, mixture, sample, table

NAMES = ("headline", "mixture", "logistic", "procedures", "tcv", "tabular", "flowers")


class Setting(NamedTuple):
    """One point of one panel of a plot."""

    panel: str
    size: int
    population: Population
    inliers: int
    outliers: int
    test_each: int
    """The test sample has this many inliers and as many outliers."""


class Experiment(NamedTuple):
    trial: Callable[[Sample, Sample, int], Iterator[trials.Outcome]]
    settings: list[Setting]
    runs: int
    size_label: str = "labelled rows"


def _simulated(a: float | None, share: float, sizes: tuple[int, ...], test_each: int = 500) -> list[Setting]:
    """The Gaussian mixture with parameter `a`, or the logistic model for None."""
    name, population = ("logistic", logistic(share)) if a is None else (f"a = {a}", mixture(a))
    panel = f"{name}, {share:.0%} outliers"
    return [Setting(panel, n, population, n - round(n * share), round(n * share), test_each) for n in sizes]


def _tabular(data: Path, name: str) -> list[Setting]:
    population, inliers, outliers = table(data / f"{name}.csv.gz")
    half = outliers // 2
    return [Setting(name, count, population, inliers - half, count, half) for count in (10, 40, half)]


def define(name: str, data: Path) -> Experiment:
    sizes, shares = (200, 500, 1000, 2000), (0.5, 0.1)
    match name:
        case "headline":
            return Experiment(trials.headline, _simulated(0.7, 0.5, (1000,)), 30)
        case "mixture":
            settings = [s for a in (0.7, 1.25) for share in shares for s in _simulated(a, share, sizes)]
            return Experiment(trials.against_rivals, settings, 8)
        case "logistic":
            return Experiment(trials.against_rivals, [s for share in shares for s in _simulated(None, share, sizes)], 8)
        case "procedures":
            settings = [s for a in (0.7, None) for s in _simulated(a, 0.5, (100, 200, 500, 1000))]
            return Experiment(trials.procedures, settings, 10)
        case "tcv":
            settings = [*_simulated(0.7, 0.5, (50, 100, 200), 20), *_simulated(None, 0.5, (100, 200, 400), 20)]
            return Experiment(trials.transductive, settings, 15)
        case "flowers":
            population, roses, _ = table(data / "flowers.csv.gz")
            settings = [Setting("flowers", count, population, roses - 200, count, 200) for count in (10, 40, 400)]
            return Experiment(trials.against_rivals, settings, 8, "labelled outliers")
        case _:
            settings = [*_tabular(data, "annthyroid"), *_tabular(data, "mammography")]
            return Experiment(trials.against_rivals, settings, 8, "labelled outliers")


def run(experiment: Experiment) -> pl.DataFrame:
    """One row for each setting, run and outcome. Every run has its own sample, split and models."""
    records = []
    for setting in experiment.settings:
        for index in range(experiment.runs):
            rng = np.random.default_rng([zlib.crc32(setting.panel.encode()), setting.size, index])
            draw = setting.population(rng)
            test = sample(draw, setting.test_each, setting.test_each)
            labelled = sample(draw, setting.inliers, setting.outliers)
            for outcome in experiment.trial(labelled, test, index):
                records.append({"panel": setting.panel, "size": setting.size, **outcome._asdict()})
    return pl.DataFrame(records)


def summarise(outcomes: pl.DataFrame) -> pl.DataFrame:
    """Means and standard errors. An oracle is the one model with the best mean recall in that setting."""
    measures, method = pl.col("recall", "fdr"), ["panel", "size", "method"]
    means = outcomes.group_by(*method, "variant", maintain_order=True).agg(
        measures.mean(), (measures.std() / pl.len().sqrt()).name.suffix("_error")
    )
    return means.group_by(method, maintain_order=True).agg(pl.all().get(pl.col("recall").arg_max()))

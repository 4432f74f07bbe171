"""The paper's simulated populations and its public data sets."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from stream_icp.conformal.arrays import Floats, Mask

Draw: TypeAlias = Callable[[int, bool], Floats]
"""So many fresh rows, of outliers if the flag is set and else of inliers."""
Population: TypeAlias = Callable[[np.random.Generator], Draw]


class Sample(NamedTuple):
    rows: Floats
    outlying: Mask


def sample(draw: Draw, inliers: int, outliers: int) -> Sample:
    return Sample(np.vstack([draw(inliers, False), draw(outliers, True)]), np.arange(inliers + outliers) >= inliers)


def mixture(a: float) -> Population:
    """Gaussian noise around one of 1,000 centres in 1,000 dimensions: variance 1 for inliers, `a` for outliers."""
    centres = np.random.default_rng(0).uniform(-3, 3, size=(1000, 1000))

    def start(rng: np.random.Generator) -> Draw:
        return lambda size, outlying: (
            rng.normal(0, np.sqrt(a) if outlying else 1, size=(size, 1000)) + centres[rng.integers(1000, size=size)]
        )

    return start


def logistic(outlier_share: float) -> Population:
    """100 standard Gaussian features, and a label from a logistic model whose intercept gives `outlier_share`."""
    fixed = np.random.default_rng(0)
    inlier_slope, outlier_slope = fixed.normal(0, np.sqrt(3), size=(2, 100))
    slope = outlier_slope - inlier_slope
    latent = fixed.normal(0, np.linalg.norm(slope), 1_000_000) + fixed.logistic(size=1_000_000)
    threshold = np.quantile(latent, 1 - outlier_share)

    def start(rng: np.random.Generator) -> Draw:
        def draw(size: int, outlying: bool) -> Floats:
            rows = np.empty((0, 100))
            while len(rows) < size:
                batch = rng.normal(size=(1000, 100))
                rows = np.vstack([rows, batch[(batch @ slope + rng.logistic(size=1000) > threshold) == outlying]])
            return rows[:size]

        return draw

    return start


def table(path: Path) -> tuple[Population, int, int]:
    """The rows of a file with a `label` column, drawn without replacement; and how many inliers and outliers it has."""
    frame = pl.read_csv(path, infer_schema_length=None)
    rows, labels = frame.drop("label").to_numpy().astype(np.float64), frame["label"].to_numpy() == 1

    def start(rng: np.random.Generator) -> Draw:
        left = [rng.permutation(rows[labels == outlying]) for outlying in (False, True)]

        def draw(size: int, outlying: bool) -> Floats:
            taken, left[outlying] = left[outlying][:size], left[outlying][size:]
            return taken

        return draw

    return start, int((~labels).sum()), int(labels.sum())

"""Recall of a kind of outlier that is absent from the labels, on simulated Gaussian data.

    python -m benchmarks.power_simulated

The exit code is 1 if the default's recall of that kind is below 0.8.
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.power import FIRST_SEED, FOREST, Single, estimate, fit, screen
from stream_icp.models.calibrated import Model
from stream_icp.models.settings import FitSettings

WIDTH, LABELS, RUNS = 10, 50, 20
HISTORIES = (3_000, 10_000)
KNOWN, UNLABELLED = 5 * np.eye(WIDTH)[0], 8 * np.eye(WIDTH)[1]


def measure(history: int, share: float | None, seed: int) -> list[float]:
    """Recall of each kind and the FDR: of the default with this share of the budget, or for None of a forest."""
    rng = np.random.default_rng(seed)
    inliers, outliers, new_inliers, known, unlabelled = (
        centre + rng.normal(size=(size, WIDTH))
        for centre, size in ((0, history), (KNOWN, LABELS), (0, 10_000), (KNOWN, 500), (UNLABELLED, 500))
    )
    model: Model | Single
    if share is None:
        model = Single(inliers, outliers, FOREST, seed)
    else:
        model = fit(inliers, outliers, FitSettings(unknown_share=share, seed=seed))
    recalls, fdr = screen(model, new_inliers, [known, unlabelled], seed)
    return [*recalls, fdr]


def main() -> int:
    print("| inliers | detector | recall, labelled kind | recall, unlabelled kind | FDR |")
    print("|---" * 5 + "|")
    met = True
    for history in HISTORIES:
        for name, share in (
            ("default", FitSettings().unknown_share),
            ("unknown_share = 0", 0),
            ("random forest", None),
        ):
            runs = np.array([measure(history, share, FIRST_SEED + run) for run in range(RUNS)])
            print(f"| {history:,} | {name} | {' | '.join(map(estimate, runs.T))} |", flush=True)
            met &= name != "default" or runs[:, 1].mean() >= 0.8
    return 0 if met else 1


if __name__ == "__main__":
    with threadpool_limits(limits=1):
        sys.exit(main())

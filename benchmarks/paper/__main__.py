"""Run the paper's experiments, print their results and draw them.

    python -m benchmarks.paper --data DIR --out DIR [--runs N] [EXPERIMENT ...]

`--data` holds annthyroid.csv.gz and mammography.csv.gz for the tabular experiment, and flowers.csv.gz.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path

import polars as pl
from threadpoolctl import threadpool_limits

from benchmarks.paper.experiments import NAMES, define, run, summarise
from benchmarks.paper.plots import plot


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description="Run the paper's experiments.")
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of the public data sets")
    parser.add_argument("--out", type=Path, required=True, help="the folder for plots and each run's outcomes")
    parser.add_argument("--runs", type=int, help="runs for each point; the paper has 100")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown experiment {min(unknown)!r}; choose from {', '.join(NAMES)}")
    if arguments.runs is not None and arguments.runs < 2:
        parser.error("--runs must be at least 2, to give a standard error")
    try:
        experiments = {name: define(name, arguments.data) for name in arguments.names or NAMES}
    except FileNotFoundError as error:
        parser.error(f"{error}; point --data at the folder of the public data sets")

    # Quadratic discriminant analysis is left out of every fit with fewer rows than features, and says so each time.
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", "Model .* is left out")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, experiment in experiments.items():
        start, runs = time.process_time(), arguments.runs or experiment.runs
        with threadpool_limits(1):
            outcomes = run(experiment._replace(runs=runs))
        outcomes.write_csv(arguments.out / f"paper-{name}.csv")
        summary = summarise(outcomes)
        if len(experiment.settings) > 1:
            plot(summary, experiment.size_label, arguments.out / f"paper-{name}.png")
        with pl.Config(tbl_formatting="MARKDOWN", tbl_rows=-1, tbl_cols=-1, tbl_width_chars=200, float_precision=3):
            print(f"{name}: {runs} runs a point, {time.process_time() - start:.0f} CPU seconds\n{summary}", flush=True)


if __name__ == "__main__":
    main()

"""What a newcomer sees: the demo and the tutorial's backtest over five seeds, and backtests of real payments.

    python -m benchmarks.first_hour DATA_FOLDER

The exit code is 1 if a promise is broken, or a baseline catches more, by over a standard error of the seeds' mean.
"""

import argparse
import json
import logging
import math
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import mean, stdev
from tempfile import TemporaryDirectory
from typing import Any

from devtools.worker import run_command
from stream_icp.demo.scenario import HISTORY, SETTINGS, run_demo
from stream_icp.evaluation.document import as_document
from stream_icp.policy import FIRST_BUCKET_DAYS

Document = dict[str, Any]

_COLUMNS = {"label": "is_fraud", "id": "id", "time": "time", "entity": "card", "amount": "amount"}
_COLUMNS |= {"watch": "terminal", "label_time": "reported_at"}
_QUEUE = {"budget": SETTINGS.budget, "priority": SETTINGS.priority, "block": SETTINGS.block}
_CARDS = {"label": "Class", "time": "Time", "amount": "Amount", "budget": 200}
_ADYEN = {"label": "is_fraud", "id": "txid", "time": "creationdate", "label_time": "reported_at", "budget": 40}
_REAL: dict[str, tuple[str, dict[str, Any]]] = {
    "cards, by money": ("cards.csv.gz", _CARDS | {"priority": "money"}),
    "cards, by suspicion": ("cards.csv.gz", _CARDS),
    "Adyen": ("adyen.parquet", _ADYEN),
}
_DIGITS = {"share_caught": 2, "recall": 2, "cases_a_day": 1}
_DIGITS |= dict.fromkeys(("cases", "false_cases", "expected_false_cases", "blocked_cases", "false_blocked_cases"), 0)
_DIGITS |= dict.fromkeys(("amount_alone", "never_refitted", "first_model", "random_forest", "isolation_forest"), 2)


def backtest(history: Path, settings: dict[str, Any]) -> Document:
    document: Document = json.loads(run_command("evaluate", history, "--json", **settings))
    return document


def one_seed(seed: int) -> dict[str, Document]:
    logging.getLogger("stream_icp").setLevel(logging.ERROR)  # as the command does
    with TemporaryDirectory(prefix="stream-icp-first-hour-") as name:
        history, columns = Path(name, HISTORY), _COLUMNS | {"seed": seed}
        return {
            "demo": as_document(run_demo(Path(name), lambda *_: None, seed)),
            "tutorial": backtest(history, columns | _QUEUE),
            "tutorial, level 0.1": backtest(history, columns | {"alpha": 0.1}),
        }


def excesses(run: Document) -> Iterator[tuple[str, float]]:
    """For each promise and each baseline, a number that is positive if the run falls short of it."""
    if run["budget"]:
        allowed = run["budget"] * (run["cases"] / run["cases_a_day"] + FIRST_BUCKET_DAYS)
        yield "budget", run["cases"] - run["blocked_cases"] - allowed
        yield "level of blocks", run["false_blocked_cases"] - _QUEUE["block"] * run["blocked_cases"]
        yield "forecast", run["false_cases"] - run["expected_false_cases"]
    else:
        yield "level", run["false_cases"] - run["level"] * run["cases"]
    baselines = run["baselines"]
    for name in ("amount_alone", "never_refitted"):
        yield name, (baselines[name] or 0.0) - run["share_caught"]
    for name in ("random_forest", "isolation_forest") if baselines["first_model"] is not None else ():
        yield name, baselines[name] - baselines["first_model"]


def misses(runs: Sequence[Document]) -> list[str]:
    by_run = [dict(excesses(run)) for run in runs]
    by_name = {name: [each[name] for each in by_run] for name in by_run[0]}
    return [name for name, values in by_name.items() if mean(values) > _error(values)]


def _error(values: Sequence[float]) -> float:
    return stdev(values) / math.sqrt(len(values))


def _print_row(name: str, runs: Sequence[Document], missed: Sequence[str] = ()) -> None:
    figures = [run | run["baselines"] | {"recall": run["caught"] / run["frauds"]} for run in runs]

    def cell(key: str, digits: int) -> str:
        if not (values := [each[key] for each in figures if each[key] is not None]):
            return ""
        return f"{mean(values):,.{digits}f}" + (f" ± {_error(values):.{digits}f}" if len(values) > 1 else "")

    cells = [cell(key, digits) for key, digits in _DIGITS.items()]
    warned = sum(run["too_many_small_p_values"] for run in runs)
    print(f"| {name} | {' | '.join(cells)} | {warned} of {len(runs)} | {', '.join(missed)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of cards.csv.gz and adyen.parquet")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    headings = ["run", *_DIGITS, "warned of drift", "missed"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        by_seed = pool.map(one_seed, range(arguments.seeds))
        real = {name: pool.submit(backtest, arguments.data / file, options) for name, (file, options) in _REAL.items()}
        seeds = list(by_seed)
        simulated = {name: [each[name] for each in seeds] for name in seeds[0]}
        for name, runs in simulated.items():
            _print_row(name, runs, misses(runs))
        for name, job in real.items():
            _print_row(name, [job.result()])
    sys.exit(int(any(map(misses, simulated.values()))))


if __name__ == "__main__":
    main()

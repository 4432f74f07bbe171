"""Raw transactions through `fit` and `run` with refits off, beside a hand-built LightGBM pipeline.

    python -m benchmarks.transactions DATA_FOLDER [CASE ...] [--seed 0]

The exit code is 1 if a case on the handbook's data misses its floor of recall or its ceiling of false flags.
"""

import argparse
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl
from sklearn.metrics import average_precision_score

from benchmarks.queue.runs import NO_REFITS, FittedCase
from benchmarks.transactions.cases import NAMES, Case, define
from benchmarks.transactions.hand_built import scores_and_flags
from devtools.worker import run_command
from stream_icp.conformal.arrays import Floats, Mask

ALPHA = 0.1
_PLAIN: dict[str, dict[str, Any]] = {"stream-icp": {}}
_WITH_VERDICTS = {"stream-icp, verdicts after 4h": {"review_delay": "4h", "keep_events": "2d"}}
"""A verdict names its event by id alone, so events must be kept."""
_BOUNDS = {"handbook": (0.69, 0.11), "median-7d": (0.68, 0.12)}

Result = tuple[str, Floats, Mask]
"""A pipeline's name, how suspicious it finds each event of the stream, and which it flags."""


def through_the_commands(case: Case, seed: int, runs: dict[str, dict[str, Any]]) -> Iterator[Result]:
    with TemporaryDirectory(prefix="stream-icp-transactions-") as temporary:
        folder = Path(temporary)
        fitted = FittedCase(case, seed, folder)
        for number, (name, options) in enumerate(runs.items()):
            own_store, output = shutil.copytree(fitted.store, folder / f"store-{number}"), folder / f"output-{number}"
            options = options | NO_REFITS | fitted.files | {"output": output, "replay": True}
            run_command("run", store=own_store, alpha=ALPHA, cases=0, **options)  # as the rival counts payments
            scores = pl.read_ndjson(output / "scores.jsonl")
            assert scores["id"].to_list() == case.stream["id"].to_list()
            p_values = scores["p_value"].to_numpy()
            yield name, -p_values, scores["flagged"].to_numpy()


def results(name: str, case: Case, seed: int) -> Iterator[Result]:
    yield from through_the_commands(case, seed, _PLAIN | _WITH_VERDICTS if name == "median-7d" else _PLAIN)
    if case.delay_days is not None:
        yield "LightGBM", *scores_and_flags(case, ALPHA, seed)
    if name == "scam":
        yield (
            "LightGBM, blind to the payee's other payments",
            *scores_and_flags(case, ALPHA, seed, watched_activity=False),
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.transactions", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", metavar="CASE", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown case {min(unknown)!r}; choose from {', '.join(NAMES)}")
    print("| case | pipeline | recall | false share | average precision |\n|---|---|---|---|---|")
    missed = False
    for name in arguments.names or NAMES:
        case = define(name, arguments.data)
        fraud, (floor, ceiling) = case.stream["is_fraud"].to_numpy() == 1, _BOUNDS.get(name, (0, 1))
        for pipeline, scores, flagged in results(name, case, arguments.seed):
            recall, false = flagged[fraud].mean(), flagged[~fraud].sum() / max(flagged.sum(), 1)
            precision = average_precision_score(fraud, scores)
            print(f"| {name} | {pipeline} | {recall:.3f} | {false:.3f} | {precision:.3f} |", flush=True)
            missed |= pipeline == "stream-icp" and (recall < floor or false > ceiling)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()

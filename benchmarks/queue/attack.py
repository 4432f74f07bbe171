"""A day of card testing, under a level and under a budget: five simulated weeks, with no refit and no verdict."""

import argparse
import logging
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from benchmarks.months.deployment import fit, write_stream
from benchmarks.months.scenarios import Scenario
from stream_icp.evaluation.deployment import Replayed
from stream_icp.feedback.store import Store
from stream_icp.observer import Observer
from stream_icp.streaming.replay.run import replay
from stream_icp.streaming.settings import StreamSettings

ROWS: dict[str, dict[str, Any]] = {
    "level 0.1": {},
    "5 a day": {"budget": 5},
    "5 a day, with `--block 0.05`": {"budget": 5, "block": 0.05},
}
LEAST_CARDS = 0.95
"""The share of the tested cards that must get a case, unless a budget alone limits them."""


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.queue.attack", description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, totals = range(parser.parse_args().seeds), {name: np.zeros(5, np.int64) for name in ROWS}
    logging.getLogger("stream_icp").setLevel(logging.ERROR)
    for seed in seeds:
        with TemporaryDirectory(prefix="stream-icp-attack-") as scratch:
            folder = Path(scratch)
            fit(seed, folder / "store")
            stream = write_stream(Scenario.ATTACK, seed, folder, days=35)
            cards = pl.read_ndjson(stream.events)["card"].to_numpy()
            for number, (name, settings) in enumerate(ROWS.items()):
                store, output = Store(shutil.copytree(folder / "store", folder / str(number))), folder / f"out-{number}"
                replay(store, stream.events, stream.labels, output, StreamSettings(**settings), Observer(), causes=())
                result = Replayed.read(output, len(stream.fraud))
                caught = result.flagged & stream.added
                of_cards = len(set(cards[caught])), len(set(cards[stream.added]))
                totals[name] += *of_cards, caught.sum(), stream.added.sum(), result.caseload.held_back
    print("| queue | tested cards with a case | their payments flagged | events held back |\n|---|---|---|---|")
    for name, (found, tested, flagged, payments, held_back) in totals.items():
        print(f"| {name} | {found} of {tested} | {flagged / payments:.3f} | {held_back:,} |")
    without_limit = [each for name, each in totals.items() if ROWS[name].keys() != {"budget"}]
    return any(found < LEAST_CARDS * tested for found, tested, *_ in without_limit)


if __name__ == "__main__":
    sys.exit(main())

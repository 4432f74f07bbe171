"""Three workers on twelve partitions, through kills and rebalances, beside one run on a file."""

import argparse
import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.faults.streams import Message, Stream
from benchmarks.faults.trial import Plan, run_trial
from benchmarks.queue.runs import Figures, FittedCase
from benchmarks.raw_month import json_lines
from benchmarks.transactions.cases import define
from devtools.broker import Broker

FAULTS = ("kill -9", "join and leave", "SIGTERM")
ROWS: dict[str, dict[str, object]] = {"30 cases a day, by money": {"budget": 30, "priority": "money"}, "level 0.1": {}}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.queue.group", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--faults", type=int, default=9, help="0 sends the whole month at once, as a backlog")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no broker outlives the run
    case, missed = define("handbook", arguments.data, arguments.seed), []
    events = case.stream.drop("is_fraud")
    keys = [str(card).encode() for card in events["card"]]
    messages = list(map(Message, events["id"].to_list(), keys, json_lines(events)))
    print("| queue | run | frauds caught | share of the money | cases | false cases |\n" + "|---" * 6 + "|")
    with TemporaryDirectory(prefix="stream-icp-queue-") as scratch, Broker(Path(scratch, "broker")) as broker:
        fitted = FittedCase(case, arguments.seed, Path(scratch))
        stream = Stream(fitted.store, messages, json_lines(case.labels))
        plan = Plan(arguments.faults, arguments.seed, kinds=FAULTS, partitions=12, workers=3)
        for number, (name, settings) in enumerate(ROWS.items()):
            (folder := Path(scratch, f"run-{number}")).mkdir()
            alone, outcome = fitted.run(**settings), run_trial([broker], stream, folder, plan, settings)
            group = Figures.of(case.stream, {flag["id"]: flag["case"] for flag in outcome.ledger.flags}, 0.0)
            for run, each in (("one file", alone), ("3 workers, 12 partitions", group)):
                print(
                    f"| {name} | {run} | {each.caught:,} | {each.money:.3f} | {each.cases:,} | {each.false_cases:,} |"
                )
            missed += [f"{name}: {violation}" for violation in outcome.violations]
            missed += [f"{name}: 95% of the file's frauds"] * (group.caught < 0.95 * alone.caught)
            missed += [f"{name}: 95% of the file's money"] * (group.money < 0.95 * alone.money)
            missed += [f"{name}: the budget"] * ("budget" in settings and group.cases > 1.03 * 30 * group.days)
    print(*(f"Missed: {name}" for name in missed), sep="\n")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())

"""`python -m benchmarks.faults`: print what faults did to the outputs. The exit status is 1 if a promise broke."""

import argparse
import gc
import logging
import math
import signal
import statistics
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks.faults import streams
from benchmarks.faults.trial import Outcome, Plan, run_trial
from devtools.replicated import replicated_brokers

CLIENTS = ("confluent", "kafka-python")


def main() -> int:
    parser = argparse.ArgumentParser(description="Inject faults into workers and three brokers, and audit the outputs.")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--events", type=int, default=2_000_000, help="this many simulated payments")
    source.add_argument("--month", type=Path, metavar="FILE", help="days 90 to 119 of transactions.parquet instead")
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--minutes", type=float, default=math.inf, help="begin no fault after so long")
    parser.add_argument("--labels-first", action="store_true", help="no refits, so that p-values equal a file run's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--client", choices=CLIENTS, action="append", help="default: each in turn")
    parser.add_argument("--procedure", default="online")
    parser.add_argument("--budget", type=float, help="cases a day, in place of the level")
    parser.add_argument("--delivery", choices=("exactly-once", "at-least-once"), default="exactly-once")
    parser.add_argument("--logs", type=Path, help="keep logs, stores and topics in a new folder under this one")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no broker outlives the run
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%X")
    gc.set_threshold(1_000_000)  # millions of messages stay alive, and walking them over and over stalls the traffic
    plan = Plan(arguments.faults, arguments.seed, not arguments.labels_first, seconds=60 * arguments.minutes)
    broken = False
    with tempfile.TemporaryDirectory(prefix="stream-icp-faults-") as scratch:
        root = Path(tempfile.mkdtemp(dir=arguments.logs or scratch))
        if arguments.month:
            stream = streams.month(root, arguments.month, arguments.seed)
        else:
            stream = streams.simulated(root, arguments.events, arguments.seed)
        for client in arguments.client or CLIENTS:
            settings = {"client": client, "procedure": arguments.procedure, "kafka__delivery": arguments.delivery}
            settings |= {"budget": arguments.budget} if arguments.budget else {}
            with replicated_brokers(root / client) as brokers:
                outcome = run_trial(brokers, stream, root / client, plan, settings)
            _report(f"{client}, {arguments.procedure}, {arguments.delivery}", outcome)
            broken |= bool(outcome.violations)
    return int(broken)


def _report(title: str, outcome: Outcome) -> None:
    ledger = outcome.ledger
    print(
        f"{title}: {len(ledger.inputs):,} messages gave {len(ledger.scores):,} scores, "
        f"{len(ledger.dead_letters):,} dead letters, {len(ledger.windows):,} windows, {len(ledger.flags):,} flags "
        f"and {len(ledger.kept or ()):,} kept rows.\n"
        f"  {outcome.sent_during_faults:,} were sent during {len(outcome.waits)} faults, every topic had "
        f"{outcome.replicas} replicas, and {outcome.failed_commits} commits failed and were done again.\n"
        f"  {outcome.labels:,} labels came among them, workers made {outcome.refits} refits, and "
        f"{len({window['model'] for window in ledger.windows})} versions scored."
    )
    waits = defaultdict(list)
    for name, seconds in outcome.waits:
        waits[name].append(seconds)
    for name, each in sorted(waits.items()):
        typical = f"{statistics.median(each):.1f} s at the median and {max(each):.1f} s at worst"
        print(f"  {name}, {len(each)} times: the longest wait for a score was {typical}")
    broken = ", ".join(f"{name}: {count:,}" for name, count in outcome.violations.items())
    print(f"  Violations: {broken or 'none'}", flush=True)


if __name__ == "__main__":
    sys.exit(main())

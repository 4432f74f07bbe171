"""How soon and how often `serve` answers on one core, beside the same HTTP server with a bare LightGBM call.

    python -m benchmarks.serve DATA    # the folder of transactions.parquet

Linux only, with two cores. The exit code is 1 if a median is over 5 ms, a 99th percentile over 20 ms, or a top rate
under 500 a second.
"""

import argparse
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypeVar

import numpy as np
from confluent_kafka import Producer

from benchmarks import raw_month
from benchmarks.serve import bare
from benchmarks.serve.load import Checkout
from benchmarks.throughput.workload import Keyed, RawTransactions
from devtools.broker import Broker
from devtools.cluster import Cluster
from devtools.serve import ServeProcess
from devtools.worker import Worker
from stream_icp.conformal.arrays import Floats

Started = TypeVar("Started")

RATE, CALLERS, PARTITIONS = 100, 64, 12
TERMS = {"budget": 30, "priority": "money", "block": 0.02}
EARLIER = 20_000
"""So many payments come first, so that every card has a profile of its own and the thresholds have settled."""
PEER = "bare LightGBM"


class Round(NamedTuple):
    latencies: list[float]
    top_rate: float
    flagged: float
    stalest: float


class Benchmark:
    """The server has the first core. The callers have the second, and share it with a broker and a worker."""

    def __init__(self, data: Path, folder: Path, stack: ExitStack, seconds: float) -> None:
        self._folder, self._seconds = folder, seconds
        self._payments = RawTransactions(data / "transactions.parquet", folder)
        self._settings = {"store": self._payments.entity_store} | TERMS
        self._trees = bare.train(raw_month.history_and_month(data / "transactions.parquet")[0], folder / "trees.txt")
        self._servers_core, others_core = sorted(os.sched_getaffinity(0))[:2]
        os.sched_setaffinity(0, [others_core])
        self._cluster = Cluster(stack.enter_context(self._behind_callers(lambda: Broker(folder / "kafka"))).bootstrap)

    def alone(self) -> Round:
        return self._unfollowed(partial(ServeProcess, self._folder / "alone.log", self._settings))

    def peer(self) -> Round:
        return self._unfollowed(partial(bare.BareProcess, self._folder / "bare.log", {"model": self._trees}))

    def replica(self) -> Round:
        """Each payment goes to the topic once it is answered, so the replica counts as many as it is asked about."""
        topic, payments = self._cluster.create_topic(PARTITIONS), self._payments.messages()
        settings = self._settings | {"bootstrap": self._cluster.bootstrap, "topic": topic}
        keys, values = zip(*islice(payments, EARLIER), strict=True)
        self._cluster.produce(topic, values, keys=keys)
        producer = Producer(self._cluster.config)
        with self._behind_callers(partial(Worker, self._folder / "worker.log", settings | {"frozen": True})):
            self._cluster.read(f"{topic}.scores", EARLIER)
            with self._on_own_core(partial(ServeProcess, self._folder / "replica.log", settings)) as server:
                server.catch_up()
                checkout = Checkout(server.port, payments, lambda each: producer.produce(topic, each[1], each[0]))
                result = self._measure(checkout)
        producer.flush()
        return result

    def _unfollowed(self, start: Callable[[], ServeProcess]) -> Round:
        def forget(_: Keyed) -> None:
            pass

        with self._on_own_core(start) as server:
            checkout = Checkout(server.port, self._payments.messages(), forget)
            while checkout.answers < EARLIER:
                checkout.top_rate(CALLERS, 0.5)
            return self._measure(checkout)

    def _measure(self, checkout: Checkout) -> Round:
        latencies = checkout.latencies(RATE, self._seconds)
        top_rate = checkout.top_rate(CALLERS, self._seconds / 3)
        return Round(latencies, top_rate, checkout.flagged / checkout.answers, checkout.stalest)

    def _on_own_core(self, start: Callable[[], ServeProcess]) -> AbstractContextManager[ServeProcess]:
        return _started_by_a_thread(start, lambda: os.sched_setaffinity(0, [self._servers_core]))

    def _behind_callers(self, start: Callable[[], AbstractContextManager[Started]]) -> AbstractContextManager[Started]:
        return _started_by_a_thread(start, lambda: os.nice(19))


@contextmanager
def _started_by_a_thread(
    start: Callable[[], AbstractContextManager[Started]], prepare: Callable[[], object]
) -> Iterator[Started]:
    """On Linux, a process takes its cores and its priority from the thread that starts it."""
    with ExitStack() as stack, ThreadPoolExecutor(1, initializer=prepare) as thread:
        yield thread.submit(lambda: stack.enter_context(start())).result()


def _cell(values: Floats, digits: int) -> str:
    return "{:,.{n}f} ({:,.{n}f} to {:,.{n}f})".format(np.median(values), min(values), max(values), n=digits)


def report(rounds: dict[str, list[Round]]) -> bool:
    """Print the medians of the rounds, and return whether they meet the targets."""
    print("| server | median ms | p99 ms | worst ms | answers/s | median/peer | rate/peer | flagged | stalest s |")
    print("|---" * 9 + "|")
    met = True
    for name, its in rounds.items():
        medians, tails, worst = np.array([np.percentile(each.latencies, [50, 99, 100]) for each in its]).T * 1e3
        rates, pairs = np.array([each.top_rate for each in its]), list(zip(its, rounds[PEER], strict=True))
        slower = np.median([np.median(own.latencies) / np.median(peers.latencies) for own, peers in pairs])
        fewer = np.median([own.top_rate / peers.top_rate for own, peers in pairs])
        cells = [_cell(medians, 1), _cell(tails, 1), f"{worst.max():.0f}", _cell(rates, 0), f"{slower:.1f}"]
        cells += [f"{fewer:.2f}", f"{its[0].flagged:.1%}", f"{max(each.stalest for each in its):.1f}"]
        print(f"| {name} | {' | '.join(cells)} |")
        met &= bool(name == PEER or (np.median(medians) <= 5 and np.median(tails) <= 20 and np.median(rates) >= 500))
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=30, help="at the steady rate, in each round")
    arguments = parser.parse_args()
    rounds: dict[str, list[Round]] = defaultdict(list)
    with TemporaryDirectory(prefix="stream-icp-serve-") as folder, ExitStack() as stack:
        benchmark = Benchmark(arguments.data, Path(folder), stack, arguments.seconds)
        for _ in range(arguments.rounds):
            for name, measure in (("alone", benchmark.alone), ("replica", benchmark.replica), (PEER, benchmark.peer)):
                rounds[name].append(measure())
    sys.exit(int(not report(rounds)))


if __name__ == "__main__":
    main()

"""Measure stream-icp beside a tuned loop, on files and through a real broker, and print the figures as Markdown."""

import argparse
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.throughput.backlog import Pace, drain, replay
from benchmarks.throughput.contenders import Contender, stream_icp, tuned_loop
from benchmarks.throughput.forms import FRAMED_FORMS, JSON_FORMS, schema_registry
from benchmarks.throughput.latency import latencies
from benchmarks.throughput.workload import Cards, Keyed, RawTransactions, write_events
from devtools.broker import Broker
from devtools.cluster import Cluster

CLIENTS = ("confluent", "kafka-python")
PARTS = ("files", "kafka", "forms", "raw", "latency")
EVERYTHING = ("--procedure", "online", "--keep-events", "30d", "--reasons", "3")
SLOW_SHARE = 5
"""Runs with kafka-python get a fifth of the events, so that they take about as long."""

Messages = Callable[[], Iterator[Keyed]]


class Benchmark:
    """Each part prints one or more tables. The last column compares the first row of its table with each row."""

    def __init__(self, arguments: argparse.Namespace, folder: Path, stack: ExitStack) -> None:
        self._arguments, self._folder, self._stack = arguments, folder, stack
        self._events: int = arguments.events
        self._cards = Cards(arguments.data / "cards.csv.gz", folder)

    def files(self) -> None:
        contenders = {"stream-icp": stream_icp(self._cards.store), "tuned loop": tuned_loop(self._cards.trees)}
        self._replay("cards", contenders, self._cards.messages)

    def kafka(self) -> None:
        contenders = {
            "stream-icp": stream_icp(self._cards.store),
            "tuned loop, with transactions": tuned_loop(self._cards.trees, "--transactions"),
            "tuned loop, without": tuned_loop(self._cards.trees),
        }
        for client in self._arguments.clients:
            drained = partial(self._drain, client=client, messages=self._cards.messages)
            self._take_turns(f"cards, {client}", contenders, drained)

    def forms(self) -> None:
        cards = self._cards
        registry = self._stack.enter_context(schema_registry(cards.numbers))
        for form in self._arguments.forms:
            messages, loop = cards.in_form(form, self._events).__iter__, ("--form", form, "--sent", *cards.numbers)
            worker = stream_icp(cards.store, *["--schema-registry", registry] * (form in FRAMED_FORMS))
            if form in JSON_FORMS:
                self._replay(form, {"stream-icp": worker, "tuned loop": tuned_loop(cards.trees, *loop)}, messages)
            contenders = {
                "stream-icp": worker,
                "tuned loop, with transactions": tuned_loop(cards.trees, *loop, "--transactions"),
            }
            drained = partial(self._drain, client=self._client, messages=messages)
            self._take_turns(f"{form}, {self._client}", contenders, drained)

    def raw(self) -> None:
        raw, client = RawTransactions(self._arguments.data / "transactions.parquet", self._folder), self._client
        workers = {"everything": stream_icp(raw.entity_store, *EVERYTHING), "defaults": stream_icp(raw.entity_store)}
        loop = partial(tuned_loop, raw.trees, "--stateful")
        self._replay("raw transactions", workers | {"stateful loop": loop()}, raw.messages)
        contenders = workers | {"stateful loop, with transactions": loop("--transactions")}
        drained = partial(self._drain, client=client, messages=raw.messages)
        self._take_turns(f"raw transactions, {client}", contenders, drained)

    def latency(self) -> None:
        top = self._drain(stream_icp(self._cards.store, "--procedure", "online"), self._client, self._cards.messages)
        title = f"cards, {self._client}, online (top rate {top.events_per_second:,.0f}): events/s"
        _header(title, "refit", "flags", "median ms", "p99 ms", "worst ms")
        for rate in (100, top.events_per_second / 4):
            rounds = [latencies(self._cluster, self._cards, self._client, rate) for _ in range(self._arguments.rounds)]
            for refit in (False, True):
                seconds = np.concatenate([each[refit] for each in rounds])
                median, p99, worst = 1000 * np.quantile(seconds, [0.5, 0.99, 1])
                own = [1000 * np.quantile(each[refit], 0.99) for each in rounds]
                times = f"{median:,.0f}", f"{p99:,.0f} ({min(own):,.0f} to {max(own):,.0f})", f"{worst:,.0f}"
                _row(f"{rate:,.0f}", "running" if refit else "", f"{len(seconds):,}", *times)

    @property
    def _client(self) -> str:
        return str(self._arguments.clients[0])

    @cached_property
    def _cluster(self) -> Cluster:
        """A new broker is slow until Java has compiled it, which would count against whoever ran first."""
        if self._arguments.bootstrap:
            return Cluster(self._arguments.bootstrap)
        data = Path(self._stack.enter_context(TemporaryDirectory(prefix="stream-icp-kafka-")))
        cluster = Cluster(self._stack.enter_context(Broker(data)).bootstrap)
        peer = tuned_loop(self._cards.trees, "--transactions")
        drain(cluster, peer, "confluent", islice(self._cards.messages(), self._events), self._events)
        return cluster

    def _replay(self, title: str, contenders: Mapping[str, Contender], messages: Messages) -> None:
        events = write_events(self._folder / "events.jsonl", messages(), self._events)
        self._take_turns(f"{title}, on files", contenders, partial(replay, events=events, count=self._events))

    def _take_turns(self, title: str, contenders: Mapping[str, Contender], pace: Callable[[Contender], Pace]) -> None:
        """A shared machine changes its speed from minute to minute, so ratios are taken within each round."""
        rounds = [[pace(each) for each in contenders.values()] for _ in range(self._arguments.rounds)]
        _compare(title, dict(zip(contenders, zip(*rounds, strict=True), strict=True)))

    def _drain(self, contender: Contender, client: str, messages: Messages) -> Pace:
        count = self._events // (1 if client == "confluent" else SLOW_SHARE)
        return drain(self._cluster, contender, client, islice(messages(), count), count)


def _compare(title: str, rounds: Mapping[str, Sequence[Pace]]) -> None:
    """Medians over the rounds, and the range of the ratio."""
    _header(title, "events/s", "CPU µs an event", "peak MB", "first score after", "first row's rate over this")
    own = np.array(next(iter(rounds.values())))[:, 0]
    for name, paces in rounds.items():
        (rate, cpu, peak, start), ratios = np.median(paces, axis=0), own / np.array(paces)[:, 0]
        ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        _row(name, f"{rate:,.0f}", f"{cpu * 1e6:.1f}", f"{peak / 1e6:.0f}", f"{start:.1f} s", ratio)


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _header(*cells: str) -> None:
    print()
    _row(*cells)
    _row(*["---"] * len(cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of cards.csv.gz and transactions.parquet")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--clients", nargs="+", choices=CLIENTS, default=CLIENTS, help="only `kafka` uses more than one"
    )
    parser.add_argument("--forms", nargs="+", choices=JSON_FORMS + FRAMED_FORMS, default=JSON_FORMS + FRAMED_FORMS)
    parser.add_argument("--events", type=int, default=300_000)
    parser.add_argument("--rounds", type=int, default=5, help="in which the contenders take turns")
    parser.add_argument("--bootstrap", help="a broker to use, instead of starting one")
    parser.add_argument("--folder", type=Path, help="keep the fitted stores here, and use those that are there")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        folder = arguments.folder or Path(stack.enter_context(TemporaryDirectory(prefix="stream-icp-throughput-")))
        folder.mkdir(exist_ok=True)
        benchmark = Benchmark(arguments, folder, stack)
        for part in arguments.parts:
            getattr(benchmark, part)()


if __name__ == "__main__":
    main()

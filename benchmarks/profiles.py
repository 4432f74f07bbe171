"""What profiles cost a worker and a replica on a real broker: memory, CPU for each event, and the time to restore.

    python -m benchmarks.profiles [--bootstrap HOST:PORT] [--client confluent]

Linux only. The exit code is 1 if a million entities take over 500 MB, or 1.5 times the CPU of 100,000.
"""

import argparse
import re
import shutil
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import psutil
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from benchmarks.raw_month import COLUMNS, ENTITIES
from devtools.broker import Broker
from devtools.cluster import Cluster
from devtools.serve import ServeProcess
from devtools.worker import Worker, run_command, wait_until
from stream_icp.demo.payments import START, simulate_payments
from stream_icp.demo.simulation import write_history

HISTORY_DAYS, TIMED, WINDOW = 20, 200_000, 1_000
PATIENCE = 3_600


class Cost(NamedTuple):
    megabytes: float
    """The peak of either worker, the first or the one that restores."""
    microseconds: float
    restart_seconds: float
    restart_cpu_seconds: float
    replica_megabytes: float
    replica_seconds: float
    """From its start until it has caught up."""


class Trial:
    """One topic of one partition, on which each card pays once before any pays again."""

    def __init__(self, cluster: Cluster, store: Path, client: str) -> None:
        self._cluster, self._topic, self._sent = cluster, cluster.create_topic(), 0
        store = Path(shutil.copytree(store, store.with_name(self._topic)))  # a store serves one topic
        self._log = store.with_suffix(".log")
        self._settings = {"store": store, "client": client, "bootstrap": cluster.bootstrap, "window": WINDOW}
        self._settings |= {
            "topic": self._topic,
            "group": self._topic,
            "procedure": "online",
            "window_seconds": PATIENCE,
        }
        self._offsets = Consumer(cluster.config | {"group.id": self._topic})

    def measure(self, cards: int) -> Cost:
        self._send(list(range(cards)))
        with Worker(self._log, self._settings) as worker:
            warm = self._catch_up(worker)
            self._send(np.random.default_rng(0).integers(cards, size=TIMED).tolist())
            busy, peak = self._catch_up(worker) - warm, _peak_megabytes(worker)
            worker.terminate()
        self._send(list(range(WINDOW)))
        started = time.monotonic()
        with Worker(self._log, self._settings) as worker:
            cpu, seconds = self._catch_up(worker), time.monotonic() - started
            peak = max(peak, _peak_megabytes(worker))
            worker.terminate()
            restored = re.search(r"has (\d+) profiles from the changelog", worker.log)
        if restored and int(restored[1]) != cards:
            raise RuntimeError(f"{restored[1]} of {cards} profiles were restored.")
        return Cost(peak, busy / TIMED * 1e6, seconds, cpu, *self._replica(cards if restored else 0))

    def _replica(self, cards: int) -> tuple[float, float]:
        started = time.monotonic()
        with ServeProcess(self._log, self._settings) as replica:
            replica.catch_up()
            if (restored := replica.metric("profiles")) != cards:
                raise RuntimeError(f"The replica has {restored} of {cards} profiles.")
            return _peak_megabytes(replica), time.monotonic() - started

    def close(self) -> None:
        self._offsets.close()
        admin = AdminClient(self._cluster.config)
        topics = [name for name in admin.list_topics(timeout=60).topics if self._topic in name]
        for deleted in admin.delete_topics(topics).values():
            deleted.result()

    def _send(self, cards: list[int]) -> None:
        producer = Producer(self._cluster.config | {"queue.buffering.max.messages": 0, "enable.idempotence": True})
        first = START.timestamp() + HISTORY_DAYS * 86_400
        for number, card in enumerate(cards, self._sent):
            fields = (number, first + number, card, number % 1_000, 5 + number % 90)
            value = b'{"id": %d, "time": %d, "card": "c%d", "terminal": "terminal-%04d", "amount": %d}' % fields
            producer.produce(self._topic, value, b"c%d" % card)
            if number % 100_000 == 0:
                producer.flush()
        producer.flush()
        self._sent += len(cards)

    def _catch_up(self, worker: Worker) -> float:
        """The worker's CPU seconds, once it has committed all that was sent."""

        def committed() -> bool:
            worker.require_alive()
            return bool(self._offsets.committed([TopicPartition(self._topic, 0)])[0].offset >= self._sent)

        wait_until(committed, "the worker has caught up", PATIENCE)
        return float(sum(psutil.Process(worker.process.pid).cpu_times()[:2]))


def _peak_megabytes(worker: Worker) -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bootstrap", help="a broker to use, instead of starting one")
    parser.add_argument("--client", default="confluent")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="stream-icp-profiles-")))
        (folder / "kafka").mkdir()
        cluster = Cluster(arguments.bootstrap or stack.enter_context(Broker(folder / "kafka")).bootstrap)
        write_history(folder / "history.csv", simulate_payments(HISTORY_DAYS, cards=500))
        for name, columns in (("plain", COLUMNS), ("profiles", COLUMNS | ENTITIES | {"label-delay": "1d"})):
            flags = [word for flag, column in columns.items() for word in (f"--{flag}", column)]
            run_command("fit", folder / "history.csv", *flags, store=folder / name, toolbox='["gaussian", "logistic"]')
        print("| worker | cards | peak MB | CPU µs an event | restart, s | of which CPU | replica MB | its start, s |")
        print("|---" * 8 + "|")
        costs = []
        for name, cards in (("plain", 100_000), ("profiles", 100_000), ("profiles", 1_000_000)):
            trial = Trial(cluster, folder / name, arguments.client)
            stack.callback(trial.close)
            costs.append(trial.measure(cards))
            print(f"| {name} | {cards:,} | {' | '.join(f'{each:.1f}' for each in costs[-1])} |", flush=True)
    plain, fewer, million = costs
    more, slower = million.megabytes - plain.megabytes, million.microseconds / fewer.microseconds
    print(f"\nA million profiles: {more:.0f} MB more than the plain worker, {slower:.2f} times the CPU of 100,000.")
    sys.exit(int(more > 500 or slower > 1.5))


if __name__ == "__main__":
    main()

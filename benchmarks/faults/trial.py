"""One seeded run: steady traffic, one fault after another, and then the audit."""

import logging
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random

import polars as pl

from benchmarks.faults import group as faults
from benchmarks.faults.audit import Ledger, Record
from benchmarks.faults.group import Group
from benchmarks.faults.streams import Stream
from benchmarks.faults.traffic import Traffic
from benchmarks.faults.undisturbed import run_undisturbed
from devtools.broker import Broker
from devtools.cluster import Cluster
from devtools.replicated import cluster_of, in_sync, partitions_of
from stream_icp.feedback.store import Store

logger = logging.getLogger(__name__)

PARTITIONS = 6
WORKERS = 2
SCREENING = {"procedure": "online", "refit_after": 10**9, "refit_seconds": 10**9}
"""No refits: one would change the p-values from a moment that no other run can repeat."""
WORKER = {
    "keep_events": "3650d",
    "window_seconds": 10,
    "kafka__session_timeout": 3,
    "kafka__transaction_timeout": 5,
}


@dataclass
class Outcome:
    ledger: Ledger
    violations: dict[str, int]
    waits: list[tuple[str, float]]
    """Each fault, and the longest time that an event sent around it waited for a readable score."""
    failed_commits: int
    sent_during_faults: int
    replicas: int
    """The fewest that a partition of the run's topics had."""


def run_trial(
    brokers: Sequence[Broker], stream: Stream, folder: Path, count: int, seed: int, settings: Mapping[str, object]
) -> Outcome:
    """Inject `count` faults, each kind in turn in a seeded order, into workers that also have these `settings`."""
    cluster = cluster_of(brokers)
    topic = cluster.create_topic(PARTITIONS)
    store = shutil.copytree(stream.store, folder / "workers-store")
    with Group(cluster, topic, folder, {"store": store, **SCREENING, **WORKER, **settings}) as group:
        _start_with_labels(group, Store(store), stream.labels)
        with Traffic(cluster, topic, stream.messages, count) as traffic:
            waits = _inject(brokers, group, traffic, count, Random(seed))
            sent = traffic.sent
            traffic.finish()
            _catch_up(group, traffic)
        group.until(lambda: _judged(cluster, topic) >= len(stream.messages), "every window had closed")
        for worker in group.workers:
            worker.terminate()
        failed_commits = sum(worker.log.count("A commit failed") for worker in group.started)
    logger.info("Auditing")
    ledger = Ledger.read(cluster, topic)
    ledger.kept = _kept_events(Store(store))
    screening = {name: settings.get(name, value) for name, value in SCREENING.items()}
    violations = ledger.violations(run_undisturbed(stream, ledger, screening))
    replicas = min(len(each.replicas) for name, own in partitions_of(cluster).items() if topic in name for each in own)
    return Outcome(ledger, violations, waits, failed_commits, sent, replicas)


def _start_with_labels(group: Group, store: Store, labels: list[bytes]) -> None:
    """Send the labels, and then start workers that know them all from their first event."""
    first = group.add()
    group.settle()
    group.cluster.produce(f"{group.topic}.labels", labels)
    group.until(lambda: len(store.snapshot.read().reports) == len(labels), "every label was a report")
    group.remove(first).terminate()
    for _ in range(WORKERS):
        group.add()
    group.settle()


def _inject(
    brokers: Sequence[Broker], group: Group, traffic: Traffic, count: int, random: Random
) -> list[tuple[str, float]]:
    kinds: dict[str, Callable[[Group, Random], None]] = {
        "kill -9": faults.kill,
        "SIGTERM": faults.terminate,
        "join and leave": faults.join_and_leave,
        "freeze": faults.freeze,
        "leader killed": partial(_kill_leader, brokers, traffic),
    }
    schedule = [name for _ in range(count) for name in random.sample(list(kinds), len(kinds))][:count]
    waits = []
    for index, name in enumerate(schedule):
        start = time.monotonic()
        traffic.faults_left = count - index
        time.sleep(random.uniform(0.2, 1))
        kinds[name](group, random)
        group.settle()
        waits.append((name, traffic.longest_wait(start, _catch_up(group, traffic))))
        logger.info("Fault %d of %d, %s: %d messages sent", index + 1, count, name, traffic.sent)
    return waits


def _kill_leader(brokers: Sequence[Broker], traffic: Traffic, group: Group, random: Random) -> None:
    """Kill the broker that leads a partition of the input. Where there are others, scores must flow without it."""
    group.until(lambda: in_sync(group.cluster), "all replicas were in sync")
    leader = random.choice(partitions_of(group.cluster)[group.topic]).leader
    broker = next(each for each in brokers if each.node == leader)
    broker.stop(grace=0)
    try:
        if len(brokers) > 1:
            time.sleep(0.5)
            _catch_up(group, traffic)
    finally:
        broker.start()


def _catch_up(group: Group, traffic: Traffic) -> float:
    now = time.monotonic()
    group.until(lambda: traffic.scored(now), "every event had a score")
    return now


def _judged(cluster: Cluster, topic: str) -> int:
    windows = cluster.read_json(f"{topic}.windows")
    return int(sum(window["size"] for window in windows)) + len(cluster.read(f"{topic}.dead-letters"))


def _kept_events(store: Store) -> list[Record]:
    files = sorted(store.kept.folder.rglob("*.parquet"))
    return [row for file in files for row in pl.read_parquet(file, columns=["id", "p_value", "flagged"]).to_dicts()]

"""One seeded run: steady traffic, one fault after another, and then the audit."""

import logging
import math
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from benchmarks.faults import group as faults
from benchmarks.faults import learning
from benchmarks.faults.audit import Ledger
from benchmarks.faults.forked import ForkedWorker
from benchmarks.faults.group import Group
from benchmarks.faults.streams import Stream
from benchmarks.faults.traffic import Traffic
from benchmarks.faults.undisturbed import kept_frame, kept_undisturbed, run_undisturbed
from devtools.broker import Broker
from devtools.cluster import Cluster
from devtools.replicated import cluster_of, in_sync, partitions_of
from devtools.worker import run_command
from stream_icp.feedback.store import Store

logger = logging.getLogger(__name__)

Fault = Callable[[Group, Random], None]

_SLOWEST_RATE = 1000
"""Events a second, at which those that are left after the last fault must be scored."""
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
    labels: int
    """How many were sent among the events."""
    refits: int


class Plan(NamedTuple):
    """How many faults to inject, and which."""

    faults: int
    seed: int
    learns: bool = False
    """Whether labels arrive and refits run meanwhile. Otherwise all labels come first, and the audit is stricter."""
    kinds: Sequence[str] = ()
    """By default, all that apply."""
    seconds: float = math.inf
    """No fault begins after so long."""
    partitions: int = 6
    workers: int = 2


def run_trial(
    brokers: Sequence[Broker], stream: Stream, folder: Path, plan: Plan, settings: Mapping[str, object]
) -> Outcome:
    """Inject faults, each kind in turn in a seeded order, into workers that also have these `settings`."""
    cluster = cluster_of(brokers)
    topic = cluster.create_topic(plan.partitions)
    store = Store(shutil.copytree(stream.store, folder / "workers-store"))
    labels = learning.late_labels(stream, plan.seed) if plan.learns else learning.LateLabels({}, {})
    own = {"store": store.path, **SCREENING, **WORKER, **(learning.SETTINGS if plan.learns else {}), **settings}
    with Group(cluster, topic, folder, own, ForkedWorker) as group, ThreadPoolExecutor(1) as pool:
        undisturbed = pool.submit(kept_undisturbed, stream) if plan.learns else None
        if plan.learns:
            learning.prepare(store)
        else:
            _store_labels(group, store, stream.labels)
        for _ in range(plan.workers):
            group.add()
        group.settle()
        with Traffic(cluster, topic, stream.messages, plan.faults, labels.after) as traffic:
            waits = _inject(_kinds(brokers, traffic, store, plan), group, traffic, plan)
            sent = traffic.sent
            traffic.finish()
            patience = 180 + (len(stream.messages) - sent) / _SLOWEST_RATE
            group.until(partial(traffic.scored, time.monotonic()), "the last event had a score", patience)
        group.until(lambda: _judged(cluster, topic) >= len(stream.messages), "every window had closed")
        if plan.learns:
            with suppress(TimeoutError):  # the audit says what is missing
                group.until(lambda: learning.is_settled(store, labels.verdicts), "every label had its event")
        for worker in group.workers:
            worker.terminate()
        failed_commits = sum(worker.log.count("A commit failed") for worker in group.started)
    logger.info("Auditing")
    ledger, kept, refits = Ledger.read(cluster, topic), kept_frame(store), len(store.numbers()) - 1
    ledger.kept, ledger.learned = kept.select("id", "p_value", "flagged").to_dicts(), plan.learns
    if undisturbed:
        run_command("refit", store=store.path)
        found = learning.label_violations(store, labels.verdicts, [flag["id"] for flag in ledger.flags], kept)
        violations = ledger.violations() | (found + learning.score_violations(store, kept, undisturbed.result()))
    else:
        violations = ledger.violations(run_undisturbed(stream, SCREENING))
    replicas = min(len(each.replicas) for name, own in partitions_of(cluster).items() if topic in name for each in own)
    sent_labels = sum(map(len, labels.after.values()))
    return Outcome(ledger, violations, waits, failed_commits, sent, replicas, sent_labels, refits)


def _store_labels(group: Group, store: Store, labels: list[bytes]) -> None:
    """Send the labels, so that later workers know them all from their first event."""
    first = group.add()
    group.settle()
    group.cluster.produce(f"{group.topic}.labels", labels)
    group.until(lambda: len(store.snapshot.read().reports) == len(labels), "every label was a report")
    group.remove(first).terminate()


def _kinds(brokers: Sequence[Broker], traffic: Traffic, store: Store, plan: Plan) -> dict[str, Fault]:
    kinds: dict[str, Fault] = {
        "kill -9": faults.kill,
        "SIGTERM": faults.terminate,
        "join and leave": faults.join_and_leave,
        "freeze": faults.freeze,
        "broker killed": partial(_kill_broker, brokers, traffic),
    }
    if plan.learns:
        kinds["killed in a join"] = partial(learning.kill_in_join, store)
        kinds["killed in a refit"] = partial(learning.kill_in_refit, store)
    return {name: kinds[name] for name in plan.kinds or kinds}


def _inject(kinds: dict[str, Fault], group: Group, traffic: Traffic, plan: Plan) -> list[tuple[str, float]]:
    random, count, began = Random(plan.seed), plan.faults, time.monotonic()
    schedule = [name for _ in range(count) for name in random.sample(list(kinds), len(kinds))][:count]
    waits = []
    for index, name in enumerate(schedule):
        if (start := time.monotonic()) - began > plan.seconds:
            break
        traffic.faults_left = count - index
        time.sleep(random.uniform(0.2, 1))
        kinds[name](group, random)
        group.settle()
        waits.append((name, traffic.longest_wait(start, _catch_up(group, traffic))))
        logger.info("Fault %d of %d, %s: %d messages sent", index + 1, count, name, traffic.sent)
    return waits


def _kill_broker(brokers: Sequence[Broker], traffic: Traffic, group: Group, random: Random) -> None:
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

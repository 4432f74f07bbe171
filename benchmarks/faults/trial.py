"""One seeded run: steady traffic, one fault after another, and then the audit."""

import json
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random

from benchmarks.faults import group as faults
from benchmarks.faults.audit import Ledger
from benchmarks.faults.group import Group
from benchmarks.faults.traffic import Message, Traffic, messages
from devtools.broker import Broker
from devtools.cluster import Cluster
from devtools.worker import COMMAND, environment
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, TIME_FIELD, simulate, write_history

PARTITIONS = 6
WORKERS = 2
_HISTORY = 6000
_SECONDS_A_FAULT = 12.0


@dataclass
class Outcome:
    ledger: Ledger
    violations: dict[str, int]
    waits: list[tuple[str, float]]
    """Each fault, and the longest time that an event sent around it waited for a readable score."""
    failed_commits: int


def fit_store(folder: Path) -> Path:
    """A small model on simulated history."""
    history, store = folder / "history.csv", folder / "store"
    write_history(history, simulate(_HISTORY))
    _command(
        "fit",
        history,
        store=store,
        label=LABEL_FIELD,
        id=ID_FIELD,
        ignore=TIME_FIELD,
        toolbox='["gaussian", "logistic"]',
    )
    return store


def run_trial(
    broker: Broker, store: Path, folder: Path, events: int, count: int, seed: int, settings: Mapping[str, object]
) -> Outcome:
    """Inject `count` faults, each kind in turn in a seeded order, into workers that have these `settings`."""
    random = Random(seed)
    kinds = _kinds(broker)
    schedule = [name for _ in range(count) for name in random.sample(list(kinds), len(kinds))][:count]
    cluster, sent = Cluster(broker.bootstrap), messages(events, seed, _HISTORY)
    topic = cluster.create_topic(PARTITIONS)
    waits = []
    with Group(cluster, topic, folder, {"store": store, **settings}) as group:
        for _ in range(WORKERS):
            group.add()
        group.settle()
        with Traffic(cluster, topic, sent) as traffic:
            for index, name in enumerate(schedule):
                traffic.horizon = (count - index + 0.5) * _SECONDS_A_FAULT
                start = time.monotonic()
                time.sleep(random.uniform(0.5, 2))
                kinds[name](group, random)
                group.settle()
                waits.append((name, traffic.longest_wait(start, _catch_up(group, traffic))))
            traffic.finish()
            _catch_up(group, traffic)
        group.until(lambda: _all_judged(cluster, topic, sent), "every window had closed")
        for worker in group.workers:
            worker.terminate()
        failed_commits = sum(worker.log.count("A commit failed") for worker in group.started)
    ledger = Ledger.read(cluster, topic)
    return Outcome(ledger, ledger.violations(_undisturbed(store, folder, sent)), waits, failed_commits)


def _kinds(broker: Broker) -> dict[str, Callable[[Group, Random], None]]:
    def restart(_: Group, random: Random) -> None:
        broker.stop(grace=random.choice((0, 60)))
        broker.start()

    return {
        "kill -9": faults.kill,
        "SIGTERM": faults.terminate,
        "join and leave": faults.join_and_leave,
        "freeze": faults.freeze,
        "broker restart": restart,
    }


def _catch_up(group: Group, traffic: Traffic) -> float:
    now = time.monotonic()
    group.until(lambda: traffic.scored(now), "every event had a score")
    return now


def _all_judged(cluster: Cluster, topic: str, sent: Sequence[Message]) -> bool:
    judged = sum(window["size"] for window in cluster.read_json(f"{topic}.windows"))
    return bool(judged + len(cluster.read(f"{topic}.dead-letters")) >= len(sent))


def _undisturbed(store: Path, folder: Path, sent: Sequence[Message]) -> dict[str, float]:
    """The p-values of the same events, read from a file."""
    events = folder / "events.jsonl"
    events.write_bytes(b"\n".join(value for name, value in sent if name and value))
    _command("run", store=store, input=events, output=folder / "undisturbed")
    scores = map(json.loads, (folder / "undisturbed" / "scores.jsonl").read_bytes().splitlines())
    return {score["id"]: score["p_value"] for score in scores}


def _command(*arguments: str | Path, **settings: object) -> None:
    done = subprocess.run(
        [*COMMAND, *arguments], env=environment(settings), capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"stream-icp {arguments[0]} failed:\n{done.stderr}")

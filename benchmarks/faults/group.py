"""A consumer group of real workers, and the faults that can befall it."""

import signal
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from random import Random

from devtools.cluster import Cluster
from devtools.worker import Worker, wait_until


class Group(ExitStack):
    """The workers on one topic. Their logs go to `folder`. Leaving the context kills those that still run."""

    def __init__(
        self, cluster: Cluster, topic: str, folder: Path, settings: Mapping[str, object], kind: type[Worker] = Worker
    ) -> None:
        super().__init__()
        self._kind = kind
        self.cluster, self.topic = cluster, topic
        self.workers: list[Worker] = []
        self.started: list[Worker] = []
        self._folder = folder
        self._settings = {"bootstrap": cluster.bootstrap, "topic": topic, "group": topic, **settings}
        self._partitions = {(topic, number) for number in range(cluster.partitions(topic))}

    def add(self, **settings: object) -> Worker:
        log = self._folder / f"worker-{len(self.started) + 1}.log"
        worker = self.enter_context(self._kind(log, self._settings | settings))
        self.workers.append(worker)
        self.started.append(worker)
        return worker

    def remove(self, worker: Worker) -> Worker:
        """No longer expect `worker` in the group."""
        self.workers.remove(worker)
        return worker

    def members(self) -> dict[str, set[tuple[str, int]]]:
        return self.cluster.members(self.topic)

    def until(self, condition: Callable[[], object], what: str, patience: float = 180) -> None:
        """Wait, and fail at once if a worker ends by itself."""

        def reached() -> object:
            for worker in self.workers:
                worker.require_alive()
            return condition()

        wait_until(reached, what, patience, pause=0.3)  # most conditions cost the brokers a new connection

    def settle(self) -> None:
        """Wait until exactly the expected workers share all partitions."""

        def settled() -> bool:
            members = self.members()
            names = {worker.name for worker in self.workers}
            return (
                members.keys() == names and all(members.values()) and self._partitions <= set().union(*members.values())
            )

        self.until(settled, "the group settled")


def kill(group: Group, random: Random) -> None:
    group.remove(random.choice(group.workers)).kill()
    group.add()


def terminate(group: Group, random: Random) -> None:
    group.remove(random.choice(group.workers)).terminate()
    group.add()


def join_and_leave(group: Group, random: Random) -> None:
    leaving = random.choice(group.workers)
    group.add()
    group.settle()
    time.sleep(random.random())
    group.remove(leaving).terminate()


def freeze(group: Group, random: Random) -> None:
    """The worker resumes once the others have its partitions: at once, or after they have worked on them."""
    frozen = group.remove(random.choice(group.workers))
    frozen.process.send_signal(signal.SIGSTOP)
    group.settle()
    time.sleep(2 * random.random())
    frozen.process.send_signal(signal.SIGCONT)
    group.workers.append(frozen)

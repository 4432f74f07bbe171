"""Keeps messages flowing in while faults happen, and times each event until its score can be read."""

import json
import math
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from random import Random
from typing import Self

from confluent_kafka import Producer

from devtools.cluster import Cluster
from stream_icp.demo.simulation import simulate

_UNUSABLE = (None, b'{"id": "cut short', b"\xff\xfe\x00", b"[1, 2]")
_UNUSABLE_SHARE = 0.005
_TICK = 0.02

Message = tuple[str | None, bytes | None]
"""An event's id and JSON, or no id and an unusable value."""


def messages(events: int, seed: int, first: int) -> list[Message]:
    """Simulated transactions, with an unusable message here and there."""
    random = Random(seed)
    found: list[Message] = []
    for transaction in simulate(events, seed, first=first):
        if random.random() < _UNUSABLE_SHARE:
            found.append((None, random.choice(_UNUSABLE)))
        found.append((transaction.event["id"], json.dumps(transaction.event).encode()))
    return found


class Traffic:
    """Sends at the rate that would spread the unsent messages over `horizon` seconds, so they never run out early."""

    def __init__(self, cluster: Cluster, topic: str, waiting: Sequence[Message]) -> None:
        self.horizon = math.inf
        self.sent_at: dict[str, float] = {}
        self.scored_at: dict[str, float] = {}
        self._cluster, self._topic, self._waiting = cluster, topic, waiting
        self._stopping = threading.Event()
        self._pool = ThreadPoolExecutor(2)
        self._sending, self._watching = self._pool.submit(self._send), self._pool.submit(self._watch)

    def finish(self) -> None:
        """Send the rest, and wait until the broker has it."""
        self.horizon = _TICK
        self._sending.result()

    def scored(self, until: float) -> bool:
        """Whether every event sent before that moment has a score."""
        for job in (self._sending, self._watching):
            if job.done():
                job.result()
        return all(name in self.scored_at for name, sent in self.sent_at.copy().items() if sent < until)

    def longest_wait(self, start: float, end: float) -> float:
        """Of the events sent between two moments."""
        waits = (self.scored_at[name] - sent for name, sent in self.sent_at.copy().items() if start <= sent < end)
        return max(waits, default=0.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._pool.shutdown()

    def _send(self) -> None:
        partitions = self._cluster.partitions(self._topic)
        producer = Producer(
            {**self._cluster.config, "enable.idempotence": True, "queue.buffering.max.messages": 0, "linger.ms": 0}
        )
        sent, due, total = 0, 0.0, len(self._waiting)
        while sent < total and not self._stopping.wait(_TICK):
            due += (total - due) * _TICK / self.horizon
            for name, value in self._waiting[sent : round(due)]:
                producer.produce(self._topic, value, partition=sent % partitions)
                sent += 1
                if name:
                    self.sent_at[name] = time.monotonic()
            producer.poll(0)
        if sent == total and producer.flush(120):
            raise TimeoutError("The broker did not take every message.")

    def _watch(self) -> None:
        with self._cluster.tail(f"{self._topic}.scores") as tail:
            while not self._stopping.is_set():
                for message in tail.poll():
                    self.scored_at.setdefault(json.loads(message.value() or b"")["id"], time.monotonic())

"""Keeps messages flowing in while faults happen, and times each event until its score can be read."""

import math
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import msgspec
from confluent_kafka import KafkaError, Producer

from benchmarks.faults.streams import Message
from devtools.cluster import Cluster

_TICK = 0.02


class _Identified(msgspec.Struct, gc=False):
    id: Any


_decode_id = msgspec.json.Decoder(_Identified).decode


class Traffic:
    """Sends at the rate that would spread the unsent messages over `horizon` seconds, so they never run out early."""

    def __init__(self, cluster: Cluster, topic: str, waiting: Sequence[Message]) -> None:
        self.horizon = math.inf
        self.sent = 0
        self._unscored: dict[Any, float] = {}
        self._waits: dict[float, float] = {}
        """For each moment of sending, how long its last event waited."""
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
        return next(iter(self._unscored.copy().values()), math.inf) >= until

    def longest_wait(self, start: float, end: float) -> float:
        """Of the events sent between two moments."""
        return max((wait for sent, wait in self._waits.copy().items() if start <= sent < end), default=0.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._pool.shutdown()

    def _send(self) -> None:
        errors: list[KafkaError] = []
        producer = Producer(
            {
                **self._cluster.config,
                "enable.idempotence": True,
                "partitioner": "murmur2",
                "queue.buffering.max.messages": 0,
                "linger.ms": 50,
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: errors.append(error),
            }
        )
        due, total = 0.0, len(self._waiting)
        while self.sent < total and not self._stopping.wait(_TICK):
            due += (total - due) * _TICK / self.horizon
            now = time.monotonic()
            for name, key, value in self._waiting[self.sent : round(due)]:
                if name is not None:
                    self._unscored[name] = now
                producer.produce(self._topic, value, key)
                self.sent += 1
            producer.poll(0)
        if self.sent == total and (producer.flush(120) or errors):
            raise RuntimeError(f"The broker did not take every message: {errors[:1]}")

    def _watch(self) -> None:
        with self._cluster.tail(f"{self._topic}.scores") as tail:
            while not self._stopping.is_set():
                messages, now = tail.poll(), time.monotonic()
                for message in messages:
                    if sent := self._unscored.pop(_decode_id(message.value() or b"").id, None):
                        self._waits[sent] = now - sent

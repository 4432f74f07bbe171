"""Keeps messages flowing in while faults happen, and times each event until its score can be read."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import msgspec
from confluent_kafka import KafkaError, Producer

from benchmarks.faults.streams import Message
from devtools.cluster import Cluster

_TICK = 0.05
_LAST_SECONDS = 20.0
"""The last fault too may have to wait for labels."""
_FIRST_GUESS = 6.0
"""How many seconds a fault takes, until some have been timed."""


class _Identified(msgspec.Struct, gc=False):
    id: Any


_decode_id = msgspec.json.Decoder(_Identified).decode


class Traffic:
    """Spreads the unsent messages over the time that the `faults_left` will take, judging by the faults so far.

    `labels` holds what to send to the labels' topic after each message, by its position.
    """

    def __init__(
        self, cluster: Cluster, topic: str, waiting: Sequence[Message], faults: int, labels: Mapping[int, list[bytes]]
    ) -> None:
        self._labels = labels
        self.faults_left = self._faults = faults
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
        self.faults_left = 0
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
        due, total, began = 0.0, len(self._waiting), time.monotonic()
        now = began
        while self.sent < total and not self._stopping.wait(_TICK):
            before, now, left = now, time.monotonic(), self.faults_left
            horizon = left * (now - began + _FIRST_GUESS) / (self._faults - left + 1)
            horizon = max(horizon, _LAST_SECONDS) if left else 0.0
            due += (total - due) * (now - before) / max(horizon, now - before)
            for name, key, value in self._waiting[self.sent : round(due)]:
                if name is not None:
                    self._unscored[name] = now
                producer.produce(self._topic, value, key)
                for label in self._labels.get(self.sent, ()):
                    producer.produce(f"{self._topic}.labels", label)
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

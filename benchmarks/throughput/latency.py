"""The time from when an event is due to be sent until a read_committed reader has its flag, under `online`."""

import json
import time
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from confluent_kafka import Producer
from numpy.typing import NDArray

from benchmarks.throughput.contenders import running, served, stream_icp
from benchmarks.throughput.workload import Cards, Keyed
from devtools.cluster import Cluster, Tail
from stream_icp.feedback.store import Store

SECONDS = 15
TICK_SECONDS = 0.005
"""Sending and reading take turns this often. The wait counts as latency."""
FRAUDS_A_SECOND = 25
LONGEST_SECONDS = 300
AFTER_REFIT_SECONDS = 3


def latencies(cluster: Cluster, cards: Cards, client: str, rate: float) -> dict[bool, NDArray[np.float64]]:
    """Of a steady stream, without a refit and with: from when labels are sent until 3 s after it is published."""
    topic = cluster.create_topic()
    output = cluster.create_topic(name=f"{topic}.flags")
    messages = cards.messages(fraud_every=max(2, round(rate / FRAUDS_A_SECOND)))
    worker = stream_icp(cards.store, "--procedure", "online")
    published: list[float] = []

    def refitted(elapsed: float) -> bool:
        if not published and Store(served(cards.store)).folder(2).path.exists():
            published.append(elapsed)
        return bool(published) and elapsed > published[0] + AFTER_REFIT_SECONDS

    with running(worker, bootstrap=cluster.bootstrap, topic=topic, client=client), cluster.tail(output) as flags:
        stream = _TimedStream(cluster, topic, messages, flags)
        stream.send(100, lambda elapsed: elapsed > 1)  # returns once the worker is up
        stream.send(rate, lambda elapsed: elapsed > 1)
        steady = stream.send(rate, lambda elapsed: elapsed > SECONDS)
        cluster.produce(f"{topic}.labels", cards.labels)
        return {False: steady, True: stream.send(rate, refitted)}


class _TimedStream:
    """One partition, so the nth message has offset n."""

    def __init__(self, cluster: Cluster, topic: str, messages: Iterator[Keyed], flags: Tail) -> None:
        self._producer = Producer(cluster.config | {"linger.ms": 2, "socket.nagle.disable": True})
        self._topic, self._messages, self._flags = topic, messages, flags
        self._sent = 0

    def send(self, rate: float, over: Callable[[float], bool]) -> NDArray[np.float64]:
        """Time the flags of what is sent until `over`, and go on until a later flag shows that all have come.

        Events are timed from their place in the schedule, so a sender that falls behind hides nothing.
        """
        seconds: list[float] = []
        first, last, started = self._sent, None, time.monotonic()
        while (elapsed := time.monotonic() - started) < LONGEST_SECONDS:
            for key, value in islice(self._messages, first + int(elapsed * rate) + 1 - self._sent):
                self._producer.produce(self._topic, value, key)
                self._sent += 1
            if last is None and over(elapsed):
                last = self._sent
            self._producer.poll(0)
            flags, arrived = self._flags.poll(TICK_SECONDS), time.monotonic() - started
            for flag in flags:
                offset = int(json.loads(flag.value() or b"")["position"].partition(":")[2])
                if last is not None and offset >= last:
                    return np.array(seconds, dtype=np.float64)
                if offset >= first:
                    seconds.append(arrived - (offset - first) / rate)
        raise RuntimeError(f"The measurement had not ended after {LONGEST_SECONDS} s.")

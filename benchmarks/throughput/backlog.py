"""How fast a contender works through waiting events, seen from outside: the same way for every contender."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil
from confluent_kafka import IsolationLevel, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from benchmarks.throughput.contenders import Contender, running
from benchmarks.throughput.workload import Keyed
from devtools.cluster import Cluster

SAMPLE_SECONDS = 0.02
LONGEST_SECONDS = 1200
WARM_UP, WIND_DOWN = 0.1, 0.95


class Pace(NamedTuple):
    events_per_second: float
    cpu_seconds_per_event: float
    peak_bytes: int
    first_score_seconds: float


class _Sample(NamedTuple):
    written: int
    seconds: float
    cpu_seconds: float
    resident_bytes: int


def replay(contender: Contender, events: Path, count: int) -> Pace:
    """The pace on a JSON Lines file of `count` events."""
    with TemporaryDirectory(dir=events.parent) as output:
        scores, lines = Path(output, "scores.jsonl"), 0
        scores.touch()
        with scores.open("rb") as reader, running(contender, input=events, output=output) as process:

            def written() -> int:
                nonlocal lines
                lines += reader.read().count(b"\n")
                return lines

            samples = _watch(process, written, count)
            if process.wait(60):
                raise RuntimeError("The contender failed.")
            return _pace(samples, count, written())


def drain(cluster: Cluster, contender: Contender, client: str, messages: Iterable[Keyed], count: int) -> Pace:
    """The pace on a topic that holds `count` events, as a read_committed reader sees it."""
    topic = cluster.create_topic(1)
    output = cluster.create_topic(1, f"{topic}.scores")
    producer = Producer(cluster.config | {"queue.buffering.max.messages": 0, "batch.size": 256 << 10})
    for index, (key, value) in enumerate(messages):
        producer.produce(topic, value, key)
        if index % 100_000 == 0:
            producer.flush()
    producer.flush()
    admin = AdminClient(cluster.config)

    def written() -> int:
        """A little more than the scores, as the markers of transactions take offsets too."""
        wanted = {TopicPartition(output, 0): OffsetSpec.latest()}  # type: ignore[no-untyped-call]
        ends = admin.list_offsets(wanted, isolation_level=IsolationLevel.READ_COMMITTED)
        return sum(end.result().offset for end in ends.values())

    with running(contender, bootstrap=cluster.bootstrap, topic=topic, client=client) as process:
        samples = _watch(process, written, count)
        found = len(cluster.read(output, count))
    for deleted in admin.delete_topics([topic, output]).values():
        deleted.result()
    return _pace(samples, count, found)


def _watch(process: psutil.Popen, written: Callable[[], int], count: int) -> list[_Sample]:
    """A sample whenever the output has grown, until it has reached `count`."""
    started = time.monotonic()
    samples = [_Sample(0, 0, 0, 0)]
    while samples[-1].written < count:
        time.sleep(SAMPLE_SECONDS)
        ended, total, seconds = process.poll() is not None, written(), time.monotonic() - started
        if total < count and (ended or seconds > LONGEST_SECONDS):
            raise RuntimeError(f"The contender stopped or stalled after {total:,} outputs.")
        if total != samples[-1].written:
            samples.append(samples[-1]._replace(written=total, seconds=seconds))
            with suppress(psutil.NoSuchProcess):  # a replay may end between two samples
                cpu = process.cpu_times()
                samples[-1] = _Sample(total, seconds, cpu.user + cpu.system, process.memory_info().rss)
    return samples


def _pace(samples: list[_Sample], count: int, found: int) -> Pace:
    """From 10% to 95% of the events, which leaves out start-up. Every event must have got one output."""
    if found != count:
        raise RuntimeError(f"{count:,} events gave {found:,} outputs.")
    first, last = (next(each for each in samples if each.written >= share * count) for share in (WARM_UP, WIND_DOWN))
    if first is last:
        raise RuntimeError(f"{count:,} events are too few to measure.")
    events, peak = last.written - first.written, max(each.resident_bytes for each in samples)
    cpu_seconds = (last.cpu_seconds - first.cpu_seconds) / events
    return Pace(events / (last.seconds - first.seconds), cpu_seconds, peak, samples[1].seconds)

"""A connector over lists, whose commits can fail and whose workers can be replaced at any step."""

import json
import random
from collections import defaultdict

from stream_icp.feedback.clocks import EventClock, WallClock
from stream_icp.policy import ALL_CAUSES
from stream_icp.streaming.connector import Batch, CommitError, Output, Polled, ProfileChanges, Progress, Status
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.settings import StreamSettings


class Clock:
    def __init__(self):
        self.now = 1000.0

    def __call__(self):
        return self.now


class Log:
    """What outlives a worker. Offsets rise in steps of `stride`, as they do around transaction markers."""

    def __init__(self, partitions=1, stride=1):
        self.events = {number: [] for number in range(partitions)}
        self.labels = []
        self.checkpoints = {}
        self.label_offset = 0
        self.outputs = defaultdict(list)
        self.stride = stride
        self.keys = {}
        self.changelog = defaultdict(dict)
        self.written = []
        """The changelog's records in order, before compaction."""

    def send(self, values, partition=0, keys=()):
        entries = self.events[partition]
        first = entries[-1][0] + self.stride if entries else 0
        entries += [(first + index * self.stride, value) for index, value in enumerate(values)]
        self.keys |= {(partition, first + index * self.stride): key for index, key in enumerate(keys)}

    def read(self, output):
        return [json.loads(record) for record in self.outputs[Output(output)]]


class MemoryConnector:
    scope = "memory"
    partitioned = True

    def __init__(self, log, limit=None):
        self.log, self.limit = log, limit
        self.leads = True
        self.fail_next = None
        self.idle = False
        self._positions = None

    def record_limit(self, output):
        return self.limit

    def poll(self, max_messages, timeout):
        polled, log = Polled(), self.log
        if self._positions is None:
            polled.assigned = {number: log.checkpoints.get(number) for number in log.events}
            self._positions = {number: at.offset if at else 0 for number, at in polled.assigned.items()}
        for number, entries in log.events.items():
            if ready := [entry for entry in entries if entry[0] >= self._positions[number]][:max_messages]:
                polled.events.append(Batch("events", number, *map(list, zip(*ready, strict=True))))
                self._positions[number] = ready[-1][0] + 1
            elif at := log.checkpoints.get(number):
                self._positions[number] = max(self._positions[number], getattr(log, "end", at.offset))
        if labels := log.labels[log.label_offset :]:
            polled.labels.append(Batch("labels", 0, list(range(log.label_offset, len(log.labels))), labels))
        self.idle = not (polled.events or polled.labels)
        return polled

    def commit(self, commit):
        failure, self.fail_next = self.fail_next, None
        if failure != "before":
            for output, _, records in commit.records:
                self.log.outputs[output] += records
            self.log.checkpoints |= commit.events
            if commit.labels:
                self.log.label_offset = commit.labels[0].offset
        if failure:
            self._positions = None
            raise CommitError(f"failed {failure} taking effect")

    def status(self):
        return Status(leads=self.leads, progress={n: Progress(at, at) for n, at in (self._positions or {}).items()})

    def close(self):
        pass


class KeyedConnector(MemoryConnector):
    """One with keys, and a changelog for profiles."""

    def keep_profiles(self):
        return len(self.log.events)

    def poll(self, max_messages, timeout):
        polled = super().poll(max_messages, timeout)
        for batch in polled.events:
            batch.keys = [self.log.keys.get((batch.partition, offset)) for offset in batch.offsets]
        polled.restoring = list(polled.assigned)
        for number in polled.assigned:
            records = self.log.changelog[number]
            polled.profiles.append(ProfileChanges(number, list(records), list(records.values())))
        return polled

    def commit(self, commit):
        for number, keys, values in commit.profiles if self.fail_next != "before" else ():
            self.log.changelog[number] |= zip(keys, values, strict=True)
            self.log.written.append(ProfileChanges(number, keys, values))
        super().commit(commit)


def drain(processor, connector):
    """Step until a poll brings nothing."""
    while processor.step() and not connector.idle:
        pass


def worker(store, log, clock=None, observer=None, limit=None, kind=MemoryConnector, causes=ALL_CAUSES, **settings):
    connector = kind(log, limit)
    settings = StreamSettings(**{"window": 100} | settings)
    kind_of_clock = WallClock if connector.scope else EventClock
    return Processor(
        store, connector, settings, observer, kind_of_clock(clock or Clock(), background=False), causes=causes
    ), connector


def sorted_outputs(log):
    return {output: sorted(records) for output, records in log.outputs.items()}


def trouble(store, log, seed, **settings):
    """Work through a log with crashes, failed commits and batches of all sizes."""
    chance = random.Random(seed)
    for _ in range(8):
        processor, connector = worker(store, log, batch_size=chance.choice([1, 7, 40]), **settings)
        for _ in range(chance.randrange(6)):
            connector.fail_next = chance.choice([None, None, None, "before", "after"])
            processor.step()
    drain(*worker(store, log, **settings))

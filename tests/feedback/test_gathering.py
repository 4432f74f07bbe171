"""A run on files writes its kept events in large files, unless a label needs them at once."""

import threading

import polars as pl
import pytest

from tests.feedback.helpers import DAY, NO_REFITS, Notes, by_id, serve
from tests.stores import messages, transactions
from tests.streaming.memory import Clock, Log, MemoryConnector, drain, worker

STREAM = transactions(1000, fraud_rate=0.05)


class Unresumable(MemoryConnector):
    scope = None


def start(store, **options):
    log = Log()
    log.send(messages(each.event for each in STREAM))
    processor, connector = worker(store, log, kind=Unresumable, keep_events=DAY, batch_size=100, **NO_REFITS | options)
    connector.leads = False
    return processor, connector


def kept(store):
    return [len(pl.read_parquet(file.path)) for file in store.kept.files()]


def test_events_are_written_after_five_seconds_and_at_the_end(store):
    clock, stop = Clock(), threading.Event()
    processor, connector = start(store, clock=clock)
    for _ in range(3):
        processor.step()
    assert kept(store) == []
    clock.now += 5
    drain(processor, connector)
    assert kept(store) == [400]
    stop.set()
    processor.run(stop)
    assert kept(store) == [400, 600]


def test_what_is_gathered_is_bounded(store, monkeypatch):
    monkeypatch.setattr("stream_icp.feedback.loop._MOST_GATHERED_VALUES", 2000)
    drain(*start(store))
    assert sum(kept(store)) >= 800
    assert 100 < max(kept(store)) <= 300


@pytest.mark.parametrize("index", [0, 150])
def test_a_waiting_label_finds_its_event_in_the_same_step(store, index):
    label = by_id([STREAM[index]], id="awaited")
    serve(store, labels=label, keep_events=DAY)
    notes, log = Notes(), Log()
    log.send(messages(each.event | ({"id": "awaited"} if at == index else {}) for at, each in enumerate(STREAM)))
    processor, connector = worker(store, log, observer=notes, kind=Unresumable, keep_events=DAY, batch_size=100)
    connector.leads = False
    for _ in range(index // 100 + 1):
        assert notes.waiting == 1
        processor.step()
    assert notes.waiting == 0

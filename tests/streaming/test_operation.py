"""Outages, restarts of the input, and what other services get."""

import pytest

from stream_icp.errors import StoreError
from stream_icp.feedback.loop import Feedback
from stream_icp.feedback.store import Store
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.rejection import RegistryUnavailableError
from stream_icp.observer import Name, Observer
from stream_icp.streaming.connector import Status
from stream_icp.streaming.outputs import flags
from tests.stores import fraud_labels, messages, transactions
from tests.streaming.memory import Clock, KeyedConnector, Log, MemoryConnector, drain, worker

EVENTS = messages(each.event for each in transactions(400, fraud_rate=0.1))


class Latest(Observer):
    labels_work = reachable = agrees = True

    def gauge(self, name, value, *labels):
        if (name, *labels) == (Name.STORE_WRITABLE, "labels"):
            self.labels_work = value
        elif name is Name.REGISTRY_REACHABLE:
            self.reachable = value
        elif name is Name.GROUP_AGREES:
            self.agrees = value


def refuse(error):
    def method(*_):
        raise error

    return method


def test_scoring_goes_on_while_the_store_takes_no_labels(store, monkeypatch):
    log, clock, latest = Log(), Clock(), Latest()
    processor, connector = worker(store, log, clock, latest)
    with monkeypatch.context() as broken:
        broken.setattr(Feedback, "store_labels", refuse(StoreError("The disk is full.")))
        for start in (0, 100, 200):
            log.labels += messages(fraud_labels(2, first=10**6 + start))
            log.send(EVENTS[start : start + 100])
            processor.step()
            clock.now += 1
    assert (len(log.read("scores")), log.label_offset, latest.labels_work) == (300, 0, False)
    clock.now += 5
    drain(processor, connector)
    assert (store.pending().changes, log.label_offset, latest.labels_work) == (6, 6, True)


def test_events_wait_for_the_registry_even_while_their_window_is_rebuilt(store, monkeypatch):
    calm, log, clock, latest = Log(), Log(), Clock(), Latest()
    calm.send(EVENTS)
    drain(*worker(store, calm))
    log.send(EVENTS[:150])
    drain(*worker(store, log, clock))
    log.send(EVENTS[150:])
    processor, connector = worker(store, log, clock, latest)
    with monkeypatch.context() as broken:
        broken.setattr(Decoder, "decode", refuse(RegistryUnavailableError("It does not answer.")))
        for _ in range(3):
            processor.step()
            clock.now += 1
    assert (len(log.read("scores")), latest.reachable) == (150, False)
    clock.now += 5
    drain(processor, connector)
    assert (log.outputs, latest.reachable) == (calm.outputs, True)


class Recreated(MemoryConnector):
    word = None

    def poll(self, *arguments):
        polled = super().poll(*arguments)
        if self.word and polled.assigned:
            polled.restarted, self.word = {0: self.word}, None
        return polled


@pytest.mark.parametrize("procedure", ["conditional", "online"])
def test_a_recreated_input_closes_the_window_as_committed_and_repeats_no_name(store, procedure):
    log = Log()
    processor, connector = worker(store, log, kind=Recreated, procedure=procedure)
    log.send(EVENTS[:150])
    drain(processor, connector)
    log.send(EVENTS[150:160])
    connector.fail_next = "before"
    processor.step()
    log.events[0], log.checkpoints, connector.word = [], {}, "b7"
    log.send(EVENTS[200:250])
    drain(processor, connector)
    log.send(EVENTS[250:])
    drain(*worker(store, log, procedure=procedure))
    windows = [(each["window"], each["size"]) for each in log.read("windows")]
    assert windows == [("0-0", 100), ("0-100", 50), ("0-0-b7", 100), ("0-100-b7", 100)]
    assert len(log.read("flags")) == sum(each["flagged"] for each in log.read("windows"))


def test_a_worker_on_another_store_is_noticed(store, fitted, tmp_path, caplog):
    other, theirs, ours = Store(tmp_path / "other"), Log(), Log()
    other.publish(fitted)
    for log, used in ((theirs, other), (ours, store)):
        log.send(EVENTS[:5])
        drain(*worker(used, log))
    clock, latest = Clock(), Latest()
    processor, connector = worker(store, Log(), clock, latest)
    for log, agrees in ((ours, True), (theirs, False), (ours, True)):
        connector.status = lambda log=log: Status(others={1: log.checkpoints[0]})
        clock.now += 10
        processor.step()
        assert latest.agrees == agrees
    assert caplog.text.count("different models") == 1


@pytest.mark.parametrize("procedure", ["conditional", "online"])
def test_outputs_carry_their_inputs_key_and_scores_their_position(store, procedure):
    log, keyed = Log(stride=3), []
    values = [*EVENTS[:50], b"{", *EVENTS[50:]]
    log.send(values, keys=[b"%d" % (3 * index) for index in range(len(values))])
    processor, connector = worker(store, log, kind=KeyedConnector, procedure=procedure, batch_size=30)
    commit = connector.commit
    connector.commit = lambda work: (keyed.extend(work.records), commit(work))
    drain(processor, connector)
    for output in ("scores", "flags", "dead-letters"):
        keys = [int(key) for name, _, records in keyed if name == output for key in records.keys]
        assert keys
        assert keys == [each.get("offset") or int(each["position"][2:]) for each in log.read(output)]


def test_a_frozen_worker_leaves_the_store_as_it_is(store):
    log = Log()
    log.send(EVENTS[:250])
    log.labels += messages(fraud_labels(30))
    before = {path: path.stat().st_mtime_ns for path in store.path.rglob("*")}
    processor, _ = worker(store, log, frozen=True, procedure="online")
    for _ in range(3):
        processor.step()
    assert (len(log.read("scores")), log.label_offset) == (250, 0)
    assert {path: path.stat().st_mtime_ns for path in store.path.rglob("*")} == before


def test_in_a_flood_the_most_suspicious_flags_get_reasons_and_all_leave(store, monkeypatch, caplog):
    calm, flood = Log(), Log()
    for log in (calm, flood):
        log.send(messages(each.event for each in transactions(300, fraud_rate=1.0)))
        drain(*worker(store, log, reasons=2))
        monkeypatch.setattr(flags, "REASON_SECONDS", 0.0)
    assert all(1 <= len(each["reasons"]) <= 2 for each in calm.read("flags"))
    assert calm.read("flags")[0]["reasons"][0].keys() == {"field", "value", "effect", "feature"}
    assert [each["id"] for each in flood.read("flags")] == [each["id"] for each in calm.read("flags")]
    explained, bare = (
        [f["p_value"] for f in flood.read("flags") if bool(f["reasons"]) is has] for has in (True, False)
    )
    assert max(explained) <= min(bare)
    assert caplog.text.count("without reasons") == 1

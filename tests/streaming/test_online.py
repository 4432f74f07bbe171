import json

import pytest

from stream_icp import OnlineSelector
from stream_icp.streaming.checkpoint import read_state
from tests.stores import messages, transactions
from tests.streaming.memory import Clock, Log, drain, worker

SAMPLE = transactions(900, fraud_rate=0.1)
EVENTS = messages(each.event for each in SAMPLE)


def online(store, log, clock=None, **settings):
    return worker(store, log, clock, procedure="online", **settings)


def test_a_flag_leaves_with_its_score_and_is_the_librarys(store, fitted):
    log = Log()
    running = online(store, log, window=1000)
    for event in EVENTS[:200]:
        log.send([event])
        drain(*running)
        assert [each["id"] for each in log.read("flags")] == [s["id"] for s in log.read("scores") if s["flagged"]]
    scores = log.read("scores")
    selector = OnlineSelector(fitted.pipeline.model.calibration_size)
    assert [each["flagged"] for each in scores] == selector.select([each["p_value"] for each in scores]).tolist()
    assert all(each["flagged"] == (each["p_value"] <= each["threshold"]) for each in scores)
    assert log.read("flags")
    assert log.read("windows") == []


def test_windows_only_report_whatever_their_size_and_time(store):
    whole, cut, clock = Log(), Log(), Clock()
    whole.send(EVENTS)
    drain(*online(store, whole, window=900))
    for start in range(0, 900, 130):
        cut.send(EVENTS[start : start + 130])
        drain(*online(store, cut, clock, window=70))
        clock.now += 60
    drain(*online(store, cut, clock, window=70))
    assert [each["threshold"] for each in cut.read("scores")] == [each["threshold"] for each in whole.read("scores")]
    [window], parts = whole.read("windows"), cut.read("windows")
    assert window["flagged"] == sum(each["flagged"] for each in parts) == len(cut.read("flags"))
    thresholds = sum(each["threshold"] for each in whole.read("scores"))
    assert window["expected_false"] == pytest.approx(thresholds, rel=1e-6)
    assert sum(each["expected_false"] for each in parts) == pytest.approx(thresholds, rel=1e-6)


def test_a_flag_stays_a_flag_when_the_price_moves_before_a_rebuild(store):
    log, calm = Log(), Log()
    calm.send(EVENTS[:600])
    drain(*online(store, calm, window=300))
    log.send(EVENTS[:550])
    running = online(store, log, window=300)
    drain(*running)
    first = [each["id"] for each in log.read("flags") if each["window"] == "0-0"]
    log.labels += messages({"id": id_, "is_fraud": 0} for id_ in first)
    drain(*running)
    log.send(EVENTS[550:650])
    drain(*online(store, log, window=300))
    assert log.read("windows") == calm.read("windows")
    assert log.read("scores")[:600] == calm.read("scores")
    assert read_state(log.checkpoints[0]).decided.terms.price > 2


def test_decisions_that_have_left_stand_when_their_events_are_gone(store):
    log = Log()
    log.send(EVENTS[:250])
    drain(*online(store, log, window=300))
    before = read_state(log.checkpoints[0]).decided
    log.events[0], log.end = log.events[0][:20], 250
    drain(*online(store, log, window=300))
    [window] = log.read("windows")
    assert (window["size"], window["flagged"], window["closed_by"]) == (250, len(log.read("flags")), "recovered")
    assert read_state(log.checkpoints[0]).online == before.state


@pytest.mark.parametrize("procedures", [("conditional", "online"), ("online", "conditional")])
def test_an_open_window_keeps_its_procedure_across_a_change(store, procedures):
    log = Log()
    for procedure, events in zip(procedures, (EVENTS[:150], EVENTS[150:400]), strict=True):
        log.send(events)
        drain(*worker(store, log, window=200, procedure=procedure))
    windows, flags = log.read("windows"), [each["id"] for each in log.read("flags")]
    assert tuple(each["procedure"] for each in windows) == procedures
    assert len(set(flags)) == len(flags) == sum(each["flagged"] for each in windows)
    assert all(each["flagged"] for each in windows)


def test_only_a_group_that_needs_it_writes_the_new_format_and_that_fits_kafkas_limit(store):
    formats = {}
    for procedure in ("conditional", "online"):
        log = Log()
        log.send(EVENTS[:850])
        drain(*worker(store, log, procedure=procedure))
        assert len(log.checkpoints[0].metadata) < 3000
        formats[procedure] = json.loads(log.checkpoints[0].metadata)
    assert formats["conditional"].keys() == {"stream_icp", "emitted", "size", "opened", "model", "digest"}
    assert [each["stream_icp"] for each in formats.values()] == [1, 2]

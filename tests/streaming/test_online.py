import json

import pytest

from stream_icp.streaming.checkpoint import read_state
from tests.stores import messages, transactions
from tests.streaming.memory import Log, drain, sorted_outputs, trouble, worker

SAMPLE = transactions(900, fraud_rate=0.1)
EVENTS = messages(each.event for each in SAMPLE)


def online(store, log, clock=None, **settings):
    return worker(store, log, clock, procedure="online", **settings)


def test_a_flag_leaves_with_its_score(store):
    log = Log()
    running = online(store, log, window=150)
    for event in EVENTS[:290]:
        log.send([event])
        drain(*running)
        assert [each["id"] for each in log.read("flags")] == [s["id"] for s in log.read("scores") if s["flagged"]]
    scores = log.read("scores")
    assert all(each["flagged"] == (each["p_value"] <= each["threshold"]) for each in scores)
    assert {each["window"] for each in log.read("flags")} == {"0-150"}
    assert [each["window"] for each in log.read("windows")] == ["0-0"]


def test_a_window_has_one_threshold_and_reports_what_that_cost(store):
    log = Log()
    log.send(EVENTS)
    drain(*online(store, log))
    for window in log.read("windows"):
        [threshold] = {each["threshold"] for each in log.read("scores") if each["window"] == window["window"]}
        assert window["expected_false"] == window["expected_false_cases"] == pytest.approx(100 * threshold)
        assert window["cases"] == window["flagged"]
    assert sum(each["flagged"] for each in log.read("windows")) == len(log.read("flags")) > 0


@pytest.mark.parametrize("seed", range(4))
def test_crashes_failed_commits_and_batch_sizes_change_no_output(store, seed):
    calm, troubled = Log(stride=2), Log(stride=2)
    for log in (calm, troubled):
        log.send(EVENTS)
    drain(*online(store, calm))
    trouble(store, troubled, seed, procedure="online")
    assert calm.read("flags")
    assert sorted_outputs(troubled) == sorted_outputs(calm)


def test_a_flag_stays_a_flag_when_the_price_moves_before_a_rebuild(store):
    log, calm = Log(), Log()
    calm.send(EVENTS[:750])
    drain(*online(store, calm, window=250))
    log.send(EVENTS[:700])
    running = online(store, log, window=250)
    drain(*running)
    second = [each["id"] for each in log.read("flags") if each["window"] == "0-250"]
    log.labels += messages({"id": id_, "is_fraud": 0} for id_ in second)
    drain(*running)
    log.send(EVENTS[700:800])
    drain(*online(store, log, window=250))
    assert log.read("windows") == calm.read("windows")
    assert log.read("scores")[:750] == calm.read("scores")
    assert read_state(log.checkpoints[0]).decided.terms.price > 2


def test_decisions_that_have_left_stand_when_their_events_are_gone(store):
    log = Log()
    log.send(EVENTS[:550])
    drain(*online(store, log, window=300))
    log.events[0], log.end = log.events[0][:320], 550
    drain(*online(store, log, window=300))
    _, window = log.read("windows")
    assert (window["size"], window["flagged"], window["closed_by"]) == (250, len(log.read("flags")), "recovered")
    assert read_state(log.checkpoints[0]).tally.cases == window["cases"] > 0


@pytest.mark.parametrize("procedures", [("conditional", "online"), ("online", "conditional")])
def test_an_open_window_keeps_its_procedure_across_a_change(store, procedures):
    log = Log()
    for procedure, events in zip(procedures, (EVENTS[:150], EVENTS[150:400]), strict=True):
        log.send(events)
        drain(*worker(store, log, window=200, procedure=procedure, allowance=5_000))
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
    assert formats["conditional"].keys() - {"alarms"} == {"stream_icp", "emitted", "size", "opened", "model", "digest"}
    assert [each["stream_icp"] for each in formats.values()] == [1, 2]

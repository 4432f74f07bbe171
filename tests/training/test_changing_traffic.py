"""Learning must not make a deployment worse when its traffic changes for an innocent reason."""

import itertools
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from stream_icp.errors import InputError
from stream_icp.feedback.events.sampling import is_reserved
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.monitoring.metrics import Metrics
from stream_icp.store.examples import Examples
from stream_icp.store.version import TRAFFIC
from stream_icp.store.versions import KEPT_VERSIONS
from stream_icp.streaming.checkpoint import read_state
from stream_icp.streaming.connector import Status
from stream_icp.training import traffic
from stream_icp.training.pool import read_pool
from stream_icp.training.price import false_flag_growths
from stream_icp.training.recalibration import TooFewEventsError, recalibrate_recent
from stream_icp.training.updates import refit
from tests.feedback.helpers import DAY, NO_REFITS
from tests.stores import add_labels, command, messages
from tests.streaming.memory import Clock, Log, drain, worker
from tests.training.changing import events, unlabelled


@pytest.fixture
def store(changing_store):
    return changing_store


def screen(store, rows, labels=(), clock=None, observer=None, **settings):
    log = Log()
    log.send(messages(unlabelled(rows)))
    processor, connector = worker(
        store, log, clock, observer, **NO_REFITS | {"window": 500, "batch_size": 500} | settings
    )
    drain(processor, connector)
    log.labels += messages(labels)
    drain(processor, connector)
    return log


def frauds(rows):
    return [row for row in rows if row["is_fraud"]]


def tail_rate(store, **change):
    """How many times too often new legitimate events get a p-value under 0.005."""
    pipeline = store.load().pipeline
    rows = Decoder(pipeline.schema).decode(messages(events(20_000, 9 * 10**6, fraud_rate=0, **change))).rows
    return float(np.mean(pipeline.score(rows)[:, 0] <= 0.005)) / 0.005


@pytest.mark.parametrize(("keep_events", "broken"), [(DAY, False), (None, False), (DAY, True)])
def test_a_refit_does_not_learn_that_recent_means_fraud_unless_it_sees_no_traffic(
    store, monkeypatch, keep_events, broken
):
    if broken:
        monkeypatch.setattr(traffic, "choose_traffic", lambda *_: None)
    rows = events(20_000, 10**6, new_app=0.8)
    screen(store, rows, frauds(rows), keep_events=keep_events, refit_after=20)
    assert store.active().manifest().learning.cause == "labels"
    assert (tail_rate(store, new_app=0.8) > 2) == broken


def test_a_refit_without_any_traffic_says_what_it_risks(store, caplog):
    add_labels(store, frauds(events(5_000, 10**6)))
    refit(store)
    assert "takes that change for fraud" in caplog.text


def test_traffic_whose_frauds_are_not_known_yet_trains_only_one_class_models(store):
    clock, old, new = Clock(), events(4_000, 10**6), events(4_000, 2 * 10**6, new_app=0.8)
    screen(store, old, frauds(old), clock, keep_events=9 * DAY)
    clock.now += 2 * DAY
    screen(store, new, clock=clock, keep_events=9 * DAY)
    refit(store)
    chosen = store.active().traffic()
    assert set(chosen.inliers.ids) <= {str(row["id"]) for row in old if not row["is_fraud"]}
    assert len(chosen.inliers) > 1_000
    assert np.mean(chosen.newest.ids.astype(int) >= 2 * 10**6) > 0.7


def test_rows_that_trained_never_calibrate_and_expired_traffic_is_carried_on(store):
    clock, rows = Clock(), events(6_000, 10**6)
    screen(store, rows, rows[:200] + frauds(rows), clock, keep_events=DAY)
    refit(store)
    recalibrate_recent(store, 0, clock())
    folder = store.active()
    trained = {*folder.traffic().inliers.ids, *folder.traffic().newest.ids, *folder.labelled().ids}
    assert trained.isdisjoint(folder.calibration().ids)
    confirmed = [str(row["id"]) for row in rows[:200] if not row["is_fraud"]]
    assert set(np.extract(is_reserved(confirmed), confirmed)) <= set(folder.calibration().ids)
    assert folder.load().pipeline.model.ensemble.plan == store.load(2).pipeline.model.ensemble.plan

    clock.now += 3 * DAY
    screen(store, events(1_000, 2 * 10**6), clock=clock, keep_events=DAY)
    refit(store)
    assert len(set(store.active().traffic().inliers.ids) & trained) > 0.9 * len(folder.traffic().inliers)


@pytest.mark.parametrize("settings", [{}, {"keep_events": DAY}, {"hold_refits": True}, {"frozen": True}])
def test_a_drift_alarm_starts_a_refit_without_labels(store, settings):
    before = tail_rate(store, shift=4)
    ticking = partial(next, map(float, itertools.count(1_000)))
    screen(store, events(9_000, 10**6, shift=4), (), ticking, refit_interval=1, **settings)
    pointer = store.pointer()
    if "frozen" in settings:
        assert store.numbers() == [1]
    elif "hold_refits" in settings:
        assert (pointer.version, bool(pointer.held)) == (1, True)
    else:
        assert store.active().manifest().learning.cause == "drift"
        assert tail_rate(store, shift=4) < before / 5


def test_lasting_drift_starts_one_refit_in_each_interval_also_across_restarts(store):
    clock, versions = Clock(), []
    for turn, clock.now in enumerate((1_000, 1_000 + DAY / 2, 1_000 + 1.1 * DAY)):
        ticking = partial(next, map(float, itertools.count(clock.now)))
        screen(store, events(9_000, (turn + 1) * 10**6, shift=4 * (turn + 1)), (), ticking)
        versions.append(len(store.numbers()))
    assert versions == [2, 2, 3]


def test_the_version_from_before_a_drift_refit_is_kept_until_a_person_has_looked(store, capsys):
    screen(store, events(9_000, 10**6, shift=4), (), partial(next, map(float, itertools.count(1_000))))
    store.pins.release_others("memory/0")
    fitted = store.active().fitted(store.load().pipeline)
    for _ in range(KEPT_VERSIONS + 1):
        newest = store.publish(fitted, "refit", store.pointer())
    assert store.numbers()[:2] == [1, newest - KEPT_VERSIONS + 1]
    assert command("models", "--store", store.path) == 0
    assert "is kept: version 1." in " ".join(capsys.readouterr().out.split())
    store.activate(newest)
    store.publish(fitted, "refit", store.pointer())
    assert 1 not in store.numbers()


def test_a_leader_that_reads_no_events_refits_for_the_drift_of_another_worker(store):
    log, ticking = Log(), partial(next, map(float, itertools.count(1_000)))
    log.send(messages(unlabelled(events(9_000, 10**6, shift=4))))
    processor, connector = worker(store, log, ticking, window=500, batch_size=500, keep_events=DAY)
    connector.leads = False
    drain(processor, connector)
    assert store.numbers() == [1]

    def standby_sees(checkpoint):
        leader, connector = worker(store, Log(0), ticking, keep_events=DAY)
        connector.status = lambda: Status(others={0: checkpoint})
        for _ in range(3):
            leader.step()
        return store.active().manifest().learning.cause

    state = read_state(log.checkpoints[0])
    broken = replace(state, alarms=replace(state.alarms, feed_is_broken=True))
    assert [standby_sees(each) for each in (broken.at(9_000), log.checkpoints[0])] == ["", "drift"]


def test_a_worker_that_keeps_events_is_not_told_to_while_it_waits_for_them_to_mature(store, caplog):
    clock = Clock()
    for day in range(4):
        rows = events(500, (day + 1) * 10**6)
        screen(store, rows, clock=clock, keep_events=40 * DAY, label_delay=30 * DAY, recalibrate_every=DAY)
        clock.now += DAY
    assert [each.message for each in caplog.records if "ecalibrat" in each.message or "keep-" in each.message] == []
    with pytest.raises(TooFewEventsError, match=r"older than the label delay, 30d, yet\.$"):
        recalibrate_recent(store, 30 * DAY, clock())


def test_nothing_is_learned_from_a_broken_feed_then_or_later(store):
    clock, metrics = Clock(), Metrics(Status, 0.1, 500)
    broken = [row | {"x": 100 * row["x"]} for row in events(6_000, 10**6)]
    screen(store, broken, frauds(broken), clock, metrics, keep_events=9 * DAY, refit_after=20)
    assert (metrics.registry.get_sample_value("stream_icp_field_broken", {"field": "x"}), store.numbers()) == (1, [1])
    clock.now += DAY
    mended = events(6_000, 2 * 10**6)
    screen(store, mended, frauds(mended), clock, keep_events=9 * DAY)
    refit(store)
    recalibrate_recent(store, 0, clock())
    folder = store.active()
    for part in (folder.labelled(), folder.traffic().inliers, folder.traffic().newest, folder.calibration()):
        assert part.ids.astype(int).min() >= 2 * 10**6


@pytest.mark.parametrize(("shift", "labelled", "held"), [(2.5, False, False), (0, False, True), (0, True, False)])
def test_the_gate_holds_a_sample_for_unlabelled_fraud_and_not_for_drift(store, shift, labelled, held):
    rows = events(16_000, 10**6, shift=shift, fraud_rate=0 if shift else 0.02)
    screen(store, rows, frauds(rows) * labelled, keep_events=DAY)
    result = recalibrate_recent(store, 0, 1000.0, cause="schedule")
    assert (result.number in store.pointer().held) == held
    assert tail_rate(store, shift=shift) < 2


@pytest.mark.parametrize(("alpha", "held"), [(0.1, True), (0.7, False)])
def test_the_gate_judges_a_sample_at_the_level_that_is_given(store, alpha, held):
    screen(store, events(16_000, 10**6), keep_events=DAY)
    assert command("recalibrate", "--recent", "--label-delay", "0", "--alpha", alpha, "--store", store.path) == 0
    assert bool(store.pointer().held) == held


@pytest.mark.parametrize("too_few", [False, True])
def test_an_operator_is_told_when_the_gate_has_too_few_frauds_to_judge(store, monkeypatch, capsys, too_few):
    if too_few:
        monkeypatch.setattr("stream_icp.policy.FEWEST_FRAUDS", 10**6)
    screen(store, events(2_000, 10**6, fraud_rate=0), keep_events=DAY)
    assert command("recalibrate", "--recent", "--label-delay", "0", "--store", store.path) == 0
    assert ("the cost in recall cannot be estimated" in " ".join(capsys.readouterr().out.split())) == too_few


def test_late_chargebacks_after_a_recalibration_take_no_row_out_of_training(store):
    rows, before = events(16_000, 10**6), len(store.active().history())
    screen(store, rows, frauds(rows)[::2], keep_events=DAY)
    store.activate(recalibrate_recent(store, 0, 1000.0).number)
    size = len(store.active().calibration())
    add_labels(store, frauds(rows))
    refit(store)
    assert (len(store.active().calibration()) < size - 50, len(store.active().history())) == (True, before)


@pytest.mark.parametrize(("count", "shift", "old_rows_stay"), [(3_000, 0, True), (3_000, 4, False), (200, 4, True)])
def test_a_small_sample_stands_alone_only_if_its_tail_has_changed_and_it_can_flag(store, count, shift, old_rows_stay):
    before, rows = len(store.active().calibration()), events(count, 10**6, shift=shift, fraud_rate=0)
    rows = [row | {"x": max(row["x"], 0.5)} for row in rows]  # drift, but not at the top
    screen(store, rows, keep_events=DAY, window=100)
    result = recalibrate_recent(store, 0, 1000.0, cause="schedule")
    assert (len(store.folder(result.number).calibration()) == before) == old_rows_stay


@pytest.mark.parametrize("drifted", [False, True])
def test_under_drift_only_as_many_old_rows_stay_as_a_lone_flag_needs(store, monkeypatch, drifted):
    monkeypatch.setattr("stream_icp.policy._ENOUGH_FOR_A_LONE_FLAG", 2_000)
    before, rows = len(store.active().calibration()), events(3_000, 10**6, fraud_rate=0)
    screen(store, [row | {"x": max(row["x"], 0.5)} for row in rows] if drifted else rows, keep_events=DAY)
    result = recalibrate_recent(store, 0, 1000.0, cause="schedule")
    assert len(store.folder(result.number).calibration()) == (2_000 if drifted else before)


@pytest.mark.parametrize(("cause", "held"), [("schedule", False), ("", True)])
def test_a_sample_is_not_held_for_being_small_if_old_rows_fill_it_up(store, cause, held):
    screen(store, events(200, 10**6, fraud_rate=0), keep_events=DAY, window=100)
    assert (recalibrate_recent(store, 0, 1000.0, cause=cause).number in store.pointer().held) == held


def test_a_worker_does_not_calibrate_on_the_first_hours_to_mature_and_an_operator_is_warned(store, caplog):
    clock, delay = Clock(), 7 * DAY
    start = clock()
    for quarter in range(6):
        screen(store, events(1_000, (quarter + 1) * 10**6, fraud_rate=0), clock=clock, keep_events=30 * DAY)
        clock.now += DAY / 4
    with pytest.raises(TooFewEventsError, match="until a kept event is 8 days old"):
        recalibrate_recent(store, delay, start + delay + 0.9 * DAY, cause="schedule")
    assert store.numbers() == [1]
    recalibrate_recent(store, delay, start + delay + 1.1 * DAY, cause="schedule")
    fresh = store.active().calibration().ids.astype(int) // 10**6
    assert set(fresh.tolist()) == {0, 1, 2, 3, 4, 5}
    for days, warned in (1.1, False), (0.9, True):
        recalibrate_recent(store, delay, start + delay + days * DAY)
        assert ("span less than a day" in caplog.text) == warned


@pytest.mark.parametrize(("shift", "afresh"), [(0, False), (4, True)])
@pytest.mark.parametrize("made_by", ["refit", "recalibrate"])
def test_a_workers_version_keeps_the_price_unless_it_mends_the_false_flags(store, made_by, shift, afresh):
    rows, pipeline = events(12_000, 10**6, shift=shift, fraud_rate=0), store.load().pipeline
    p_values = pipeline.score(Decoder(pipeline.schema).decode(messages(rows)).rows)[:, 0]
    false_flags = [rows[at] for at in np.flatnonzero(p_values <= 0.002)[-30:]]
    screen(store, rows, false_flags, keep_events=DAY, causes=())
    if made_by == "refit":
        refit(store, cause="labels")
    else:
        recalibrate_recent(store, 0, 1000.0, cause="schedule")
    assert store.active().manifest().learning.price_from == (2 if afresh else 1)
    assert store.folder(refit(store)).manifest().learning.price_from == 3  # an operator's refit always starts afresh


def test_a_false_flag_that_a_model_refuses_keeps_the_price_and_fails_no_version(store):
    def refuse(rows):
        raise InputError("It takes no gap.")

    add_labels(store, events(5, 10**6, fraud_rate=0))
    pipeline = store.load().pipeline
    pool = read_pool(store, pipeline.schema)
    trusting = SimpleNamespace(score=lambda rows: 10 * pipeline.score(rows))
    assert false_flag_growths(pipeline, trusting, pool) == pytest.approx([10] * 5)
    assert false_flag_growths(pipeline, SimpleNamespace(score=refuse), pool) == []


def test_a_refit_stores_little_of_its_traffic_again(store):
    clock, first, later = Clock(), events(20_000, 10**6), events(1_000, 2 * 10**6)
    screen(store, first, frauds(first)[::4], clock, keep_events=DAY)
    refit(store)
    clock.now += 60
    screen(store, later, frauds(later)[::4], clock, keep_events=DAY)
    folder = store.folder(refit(store))
    assert len(Examples.load(folder.path / TRAFFIC)) < 0.2 * len(folder.traffic().inliers)

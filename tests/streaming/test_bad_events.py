"""Events that would spoil profiles or stop learning: kept out as they come, or taken back with `discard --events`."""

import shutil
from datetime import datetime

import numpy as np
import polars as pl
import pytest
from msgspec.structs import replace

from stream_icp.features.history import HistoryProfiles
from stream_icp.features.keys import hashed
from stream_icp.feedback.erasure.erase import erase
from stream_icp.feedback.store import Store
from stream_icp.monitoring.metrics import Metrics
from stream_icp.streaming import alarms
from stream_icp.streaming.checkpoint import CALM, read_state
from stream_icp.streaming.connector import Status
from stream_icp.training.recalibration import recalibrate_recent
from stream_icp.training.updates import refit
from tests.feedback.helpers import DAY, NO_REFITS, by_id
from tests.stores import command, messages, payments
from tests.streaming.memory import KeyedConnector, drain, trouble, worker
from tests.streaming.test_profiles import keyed

PAYMENTS = payments(8)
EVENTS = [each.event for each in PAYMENTS]
BEFORE, DURING, AFTER, LAST = EVENTS[:600], EVENTS[600:1500], EVENTS[1500:2100], EVENTS[2100:2700]
KEEPING = {"kind": KeyedConnector, "keep_events": 90 * DAY, **NO_REFITS}


def times(events, factor):
    return [event | {"amount": round(factor * event["amount"], 2)} for event in events]


def screen(store, events, log=None, partitions=1, **settings):
    log = keyed(events, partitions, log=log)
    drain(*worker(store, log, **KEEPING | settings))
    return log


def p_values(log, events):
    found = {each["id"]: each["p_value"] for each in log.read("scores")}
    return np.array([found[event["id"]] for event in events])


def copy_of(store, name):
    return Store(shutil.copytree(store.path, store.path.with_name(name)))


def usual_amounts(store, events):
    kept = pl.concat([pl.read_parquet(file.path) for file in store.kept.files()])
    return kept.filter(pl.col("id").is_in([event["id"] for event in events]))["feature.card mean amount 7d"].mean()


@pytest.mark.parametrize(("batch_size", "watched", "most"), [(5000, True, 1.1), (20, True, 3), (5000, False, None)])
def test_amounts_in_cents_stay_out_of_profiles(raw, monkeypatch, batch_size, watched, most):
    if not watched:
        monkeypatch.setattr(alarms, "_amount_watch", lambda version: None)
    clean = copy_of(raw, "clean")
    screen(clean, BEFORE + DURING + AFTER + LAST)
    screen(raw, BEFORE + times(DURING, 100) + AFTER + LAST, batch_size=batch_size)
    inflation = usual_amounts(raw, LAST) / usual_amounts(clean, LAST)
    assert inflation < most if watched else inflation > 6


@pytest.mark.parametrize("batch_size", [100, 5000])
def test_a_refit_neither_carries_them_on_nor_trains_on_them(raw, batch_size):
    clean, later = copy_of(raw, "clean"), EVENTS[2700:3000]
    for store, factor in (clean, 1), (raw, 100):
        screen(store, BEFORE + times(DURING, factor) + AFTER + LAST, batch_size=batch_size)
        store.activate(refit(store))
        screen(store, later)
    assert raw.active().traffic() is None
    assert usual_amounts(raw, later) < 1.2 * usual_amounts(clean, later)


def test_a_window_with_broken_amounts_is_rebuilt_as_it_was(raw, caplog):
    events = BEFORE + times(DURING, 100)
    crashed = screen(raw, events, window=1600, frozen=True)
    assert '"without_amounts":[[' in crashed.checkpoints[0].metadata
    straight = keyed(events, 1)
    running = worker(raw, straight, kind=KeyedConnector, window=1600, frozen=True)
    drain(*running)
    keyed(times(AFTER, 100), log=straight)
    drain(*running)
    screen(raw, times(AFTER, 100), crashed, window=1600, frozen=True)
    assert crashed.changelog == straight.changelog != {}
    assert "it is rebuilt with" not in caplog.text


@pytest.mark.parametrize("window", [100, 5000])
@pytest.mark.parametrize("restarted", [False, True])
def test_a_partition_that_has_gone_quiet_does_not_hold_up_learning_after_the_fault(raw, caplog, window, restarted):
    log, settings = keyed(BEFORE + times(DURING, 100), 2), KEEPING | {"window": window, "batch_size": 100}
    running = worker(raw, log, **settings)
    drain(*running)
    told = log.checkpoints[0]
    assert read_state(told).alarms.feed_is_broken

    keyed([event for event in AFTER + LAST if keyed([event], 2).events[1]], log=log)
    drain(*(worker(raw, log, **settings) if restarted else running))
    assert [read_state(each).alarms.feed_is_broken for each in log.checkpoints.values()] == [False, False]
    assert log.checkpoints[0].offset == told.offset
    assert replace(read_state(log.checkpoints[0]), alarms=CALM) == replace(read_state(told), alarms=CALM)
    assert "it is rebuilt with" not in caplog.text


SPAN = DURING[-400:]
"""Under a day, or rebuilt profiles would take it for time that nobody observed."""
SOUND = BEFORE + DURING[:-400]


def discard(store, events):
    return command(
        "discard", "--events", "--from", events[0]["time"], "--to", events[-1]["time"], "--store", store.path
    )


@pytest.mark.parametrize("refitted", [False, True])
def test_after_discard_a_running_group_scores_as_if_the_events_had_never_come(raw, capsys, refitted):
    assert SOUND[-1]["time"] < SPAN[0]["time"] and SPAN[-1]["time"] < AFTER[0]["time"]
    clean, spoiled = copy_of(raw, "clean"), copy_of(raw, "spoiled")
    expected = p_values(screen(clean, LAST, screen(clean, SOUND + AFTER, partitions=3)), LAST)
    bad = SOUND + times(SPAN, 4) + AFTER  # too little for the checks of the feed
    assert np.mean(p_values(screen(spoiled, bad + LAST, partitions=3), LAST) != expected) > 0.5

    log = screen(raw, bad, partitions=3, window=1)
    if refitted:
        raw.activate(refit(raw))
    assert discard(raw, SPAN) == 0
    assert "Took back 400 events" in capsys.readouterr().out
    trouble(raw, keyed(LAST, log=log), 0, **KEEPING)
    assert p_values(log, LAST).tolist() == expected.tolist()
    assert p_values(screen(copy_of(raw, "new group"), LAST), LAST).tolist() == expected.tolist()


def test_rebuilt_profiles_are_taken_once_and_reach_the_changelog(raw):
    clean, later = copy_of(raw, "clean"), EVENTS[2700:3000]
    expected = p_values(screen(clean, SOUND + AFTER + LAST + later, partitions=3), later)
    log = screen(raw, SOUND + times(SPAN, 4) + AFTER, partitions=3, window=1)
    assert discard(raw, SPAN) == 0
    for events in (LAST[:30], LAST[30:], later):
        screen(raw, events, log, window=5)
    assert p_values(log, later).tolist() == expected.tolist()


def test_discarded_events_neither_train_nor_calibrate_and_can_still_be_erased(raw):
    log = screen(raw, BEFORE + DURING + AFTER)
    log.labels += messages(by_id(PAYMENTS[:2100:3]))
    screen(raw, [], log)
    assert discard(raw, DURING) == 0
    raw.activate(refit(raw))
    folder, gone = raw.folder(recalibrate_recent(raw, 0, 2000.0).number), {event["id"] for event in DURING}
    for part in (folder.labelled(), folder.traffic().newest, folder.calibration()):
        assert len(part) and gone.isdisjoint(part.ids)
    (key,) = hashed(folder.manifest().schema.entities.salt, "card", [DURING[0]["card"]])
    assert key in folder.profiles()["rebuilt_keys"]
    erase(raw, [], [DURING[0]["card"]])
    assert key not in folder.profiles()["rebuilt_keys"]


def test_a_span_that_reaches_into_the_future_takes_no_later_event(raw):
    log = screen(raw, BEFORE + DURING)
    assert command("discard", "--events", "--from", DURING[0]["time"], "--to", "2100-01-01", "--store", raw.path) == 0
    screen(raw, AFTER, log, clock=lambda: 2000.0)
    folder, start = raw.folder(refit(raw)), datetime.fromisoformat(AFTER[0]["time"]).timestamp()
    assert min(HistoryProfiles(folder.profiles()).carried_end, folder.traffic().newest.times.max()) > start


@pytest.mark.parametrize("first", [600, 650, 700])
def test_events_dated_2099_blame_no_card_and_learning_goes_on(raw, caplog, first):
    strays = [event | {"time": "2099" + event["time"][4:]} for event in EVENTS[first : first + 150]]
    metrics = Metrics(Status, 0.1, 100)
    log = screen(raw, EVENTS[:first] + strays)
    refit(raw)
    screen(raw, EVENTS[:first] + strays + EVENTS[first + 150 : 2700], observer=metrics, batch_size=50)
    assert "'card'" not in caplog.text
    assert "stream_icp_field_broken" not in {
        each.name for family in metrics.collect() for each in family.samples if each.value
    }

    screen(raw, EVENTS[2700:3500], log, clock=lambda: 2000.0)
    folder, end = raw.folder(refit(raw)), datetime.fromisoformat(EVENTS[3499]["time"]).timestamp()
    assert end - DAY / 2 < HistoryProfiles(folder.profiles()).carried_end <= end
    assert end - DAY / 2 < folder.traffic().newest.times.max() <= end


def test_a_partition_that_lags_during_a_refit_leaves_no_gap_in_the_stored_profiles(raw):
    even, whole = copy_of(raw, "even"), keyed(BEFORE + DURING, 2)
    screen(even, [], whole, window=1)
    refit(even)

    log = keyed(BEFORE + DURING, 2)
    log.events[1], behind = log.events[1][:100], log.events[1]
    screen(raw, [], log, window=1)
    refit(raw)
    log.events[1] = behind
    screen(raw, [], log, window=1)
    refit(raw)
    assert np.array_equal(raw.load().profiles["carried"], even.load().profiles["carried"])

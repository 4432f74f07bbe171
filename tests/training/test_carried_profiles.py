"""A refit carries profiles forward from kept events."""

import numpy as np
import pytest

from stream_icp.features.history import HistoryProfiles
from stream_icp.features.keys import hashed
from stream_icp.feedback.erasure.erase import erase
from stream_icp.feedback.events import in_order
from stream_icp.training.updates import refit
from tests.streaming.memory import KeyedConnector, drain, worker
from tests.streaming.test_profiles import EVENTS, keyed


def keep(store, events, log=None, partitions=3):
    log = keyed(events, partitions, log=log)
    drain(*worker(store, log, kind=KeyedConnector, window=1, batch_size=60, keep_events="30d"))
    return log


def p_values(store, events, log=None):
    log = keyed(events, log=log)
    drain(*worker(store, log, kind=KeyedConnector, frozen=True))
    return {each["id"]: each["p_value"] for each in log.read("scores")}


def test_a_new_group_goes_on_from_the_kept_events_of_all_partitions(raw, monkeypatch):
    monkeypatch.setattr(in_order, "AT_ONCE", 100)
    log = keep(raw, EVENTS[:300])
    refit(raw)
    keep(raw, EVENTS[300:600], log)
    refit(raw)
    later = EVENTS[600:800]
    new, running = p_values(raw, later), p_values(raw, later, log)
    assert new == {event["id"]: running[event["id"]] for event in later}

    first, last = raw.load(1).profiles, raw.load(3).profiles
    assert len(last["carried"]) == len({event["card"] for event in EVENTS[:600]})
    ends = [HistoryProfiles(each).carried_end for each in (last, raw.load(2).profiles, first)]
    assert ends[0] > ends[1] > ends[2]
    assert all(np.array_equal(last[name], array) for name, array in first.items())


@pytest.mark.parametrize("at_once", [100, 10_000])
def test_kept_events_come_in_time_order_and_each_once(raw, monkeypatch, at_once):
    monkeypatch.setattr(in_order, "AT_ONCE", at_once)
    keep(raw, EVENTS[:400])
    schema = raw.load().pipeline.schema
    times = np.concatenate([times for _, times, _ in in_order.events_after(raw, schema, 0.0)])
    assert len(times) == 400
    assert (np.diff(times) >= 0).all()
    later = np.concatenate([times for _, times, _ in in_order.events_after(raw, schema, times[250])])
    assert later.tolist() == times[times > times[250]].tolist()


def test_erasing_a_kept_event_takes_its_entity_out_of_the_carried_profiles(raw):
    keep(raw, EVENTS[:100], partitions=1)
    refit(raw)
    before = raw.load(2)
    (key,) = hashed(before.pipeline.schema.entities.salt, "card", [EVENTS[5]["card"]])
    erase(raw, [EVENTS[5]["id"]])
    assert set(before.profiles["carried_keys"]) - set(raw.load(2).profiles["carried_keys"]) == {key}

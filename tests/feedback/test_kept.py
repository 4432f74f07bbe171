"""Kept events: their bounds, and samples of them."""

from dataclasses import replace

import numpy as np
import pytest

from stream_icp.feedback.erasure.erase import erase
from stream_icp.feedback.events.columns import layout, to_frame
from stream_icp.feedback.events.files import FAN_IN
from stream_icp.feedback.events.index import find
from stream_icp.feedback.events.sampling import Sampler, is_reserved
from tests.feedback.helpers import DAY


@pytest.fixture
def keep(store, fitted, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    schema = fitted.pipeline.schema

    def keep(first, count, now, named=True):
        events = fitted.calibration.take(np.arange(first, first + count) % len(fitted.calibration))
        events = replace(events, ids=np.array([str(at) * named for at in range(first, first + count)], object))
        frame = to_frame(schema, events, np.ones(count), np.zeros(count, bool), 1, np.full(count, now))
        store.kept.write(frame, layout(schema), now)
        store.kept.mark_seen(store.kept.files(new=True))
        return events

    return keep


def found(store, names):
    events, _ = find(store.active().manifest().schema, store.kept.files(), [f"id:{name}" for name in names])
    return sorted(int(name) for name in events.ids)


def sample(store, size=10**6, delay=0, now=0):
    return Sampler(store, store.kept, store.active().manifest().schema, 0).mature(size, delay, now).events


def test_files_stay_few_and_events_last_as_long_as_asked(store, keep):
    most = 0
    for step in range(400):
        keep(step, 1, step)
        store.kept.tidy(step, 320, 1e9)
        most = max(most, len(store.kept.files()))
    assert most <= 2 * FAN_IN + 2
    kept = found(store, range(400))
    assert kept == list(range(kept[0], 400))
    assert 399 - 320 * (1 + 1 / FAN_IN) <= kept[0] <= 399 - 320


def test_beyond_the_size_cap_the_oldest_go(store, keep):
    crowded_out = 0
    for step in range(30):
        keep(100 * step, 100, step)
        crowded_out += store.kept.tidy(step, DAY, 60_000)
    assert sum(file.path.stat().st_size for file in store.kept.files()) <= 60_000
    assert (found(store, [0, 2999]), crowded_out > 0) == ([2999], True)


def test_a_damaged_file_does_not_hide_the_others(store, keep, caplog):
    for step in range(3):
        keep(step, 1, step)
    for file, size in zip(store.kept.files()[:2], (0, 200), strict=True):
        file.path.write_bytes(file.path.read_bytes()[:size])
    assert (found(store, range(3)), caplog.text.count("is damaged")) == ([2], 2)


def test_a_sample_is_mature_in_order_and_holds_an_event_once(store, keep):
    events = keep(0, 500, 0)
    keep(400, 100, 1)
    keep(500, 500, 10)
    assert sorted(sample(store, delay=5, now=10).identities()) == sorted(
        events.take(is_reserved(events.ids)).identities()
    )
    drawn = sample(store, 200).ids.astype(int)
    assert len(set(drawn)) == 200
    assert abs(np.mean(drawn < 500) - 0.5) < 4 * np.sqrt(0.25 / 200)
    assert (drawn >= 500).tolist() == sorted(drawn >= 500)
    assert len(sample(store, delay=11, now=10)) == 0


def test_equal_events_without_ids_are_different_events(store, keep):
    for now in range(2):
        keep(0, 50, now, named=False)
    may_train = Sampler(store, store.kept, store.active().manifest().schema, 0).traffic(10**6).events
    assert len(sample(store)) + len(may_train) == 100


def test_large_files_share_an_index_that_outlives_erasure_damage_and_expiry(store, keep, monkeypatch):
    for module in ("files", "index"):
        monkeypatch.setattr(f"stream_icp.feedback.events.{module}.SMALL_BYTES", 0)
    for step in range(2 * FAN_IN + 3):
        keep(10 * step, 10, step)
    everything, indexes = list(range(10 * (2 * FAN_IN + 3))), store.kept.folder / "index"
    for _ in range(2):
        assert (found(store, range(1000)), len(list(indexes.iterdir()))) == (everything, 2 + 3)

    erase(store, ["15"])
    everything.remove(15)
    assert found(store, range(1000)) == everything
    for index in indexes.iterdir():
        index.write_bytes(index.read_bytes()[:-9])
    assert found(store, range(1000)) == everything
    store.kept.tidy(100, 100 - FAN_IN - 4, 1e9)
    assert (found(store, range(1000)), len(list(indexes.iterdir()))) == (everything[10 * (FAN_IN + 4) - 1 :], 1 + 3)

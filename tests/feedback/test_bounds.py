"""What a full pool and a full disk keep, and what they say."""

import threading

import numpy as np
import pytest

from stream_icp.feedback import update
from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.events.sampling import is_reserved
from stream_icp.feedback.labels.pool import PoolBusyError
from stream_icp.feedback.labels.tables import LabelState
from stream_icp.feedback.snapshot import Snapshot, mark, report_mark
from stream_icp.feedback.snapshot_reader import SnapshotReader
from stream_icp.feedback.store import Store
from stream_icp.feedback.verdicts import Price
from stream_icp.observer import Name
from stream_icp.training.recalibration import recalibrate_recent
from stream_icp.training.updates import refit
from tests.feedback.helpers import DAY, Notes, by_id, serve
from tests.stores import payments, transactions
from tests.streaming.memory import Clock


class Limits(Notes):
    @property
    def forgotten(self):
        return self.total(Name.FORGOTTEN_LABELS_TOTAL)

    @property
    def crowded_out(self):
        return self.total(Name.CROWDED_OUT_FILES_TOTAL)

    @property
    def ages(self):
        return list(
            zip(self.values[Name.OLDEST_KEPT_EVENT_AGE_SECONDS,], self.values[Name.LABEL_DELAY_SECONDS,], strict=True)
        )


def retired(store):
    rows = store.labels.query(f"SELECT key FROM labels WHERE state = {LabelState.RETIRED:d}")
    return {key.removeprefix("id:") for (key,) in rows}


def reported(store):
    return set(map(report_mark, store.snapshot.read().reports))


def test_a_retired_fraud_is_counted_still_reports_and_neither_trains_nor_calibrates(raw):
    stream, notes = payments(2)[:1000], Limits()
    frauds = stream[:200:4]
    serve(raw, stream, keep_events=9 * DAY, procedure="conditional")  # whose windows all fill, and close
    serve(raw, labels=by_id(frauds, is_fraud=1), keep_events=9 * DAY, max_labels=10, observer=notes)
    names, gone = {each.event["id"] for each in frauds}, retired(raw)
    assert (len(gone), notes.forgotten, is_reserved(sorted(gone)).any()) == (40, 40, True)
    assert reported(raw) == {mark(f"id:{name}") for name in names}

    version = raw.folder(refit(raw))
    assert set(version.labelled().ids) == names - gone
    assert names.isdisjoint([*version.traffic().inliers.ids, *version.traffic().newest.ids])
    sample = set(raw.folder(recalibrate_recent(raw, 0, 2000).number).calibration().ids)
    reserved = {each.event["id"] for each in stream if is_reserved([each.event["id"]])[0]}
    assert sample == reserved - names


def test_a_retired_fraud_leaves_the_snapshot_once_no_feature_can_see_it(raw):
    entities = raw.active().manifest().schema.entities
    reach = int((entities.horizon + entities.label_delay + update._LATE_SECONDS) / DAY)
    stream = payments(reach + 4)[::40]
    first, within_reach, latest = stream[0], stream[len(stream) // 2], stream[-3:]
    serve(raw, stream, keep_events=9 * DAY, window=1)
    serve(raw, labels=by_id([first, within_reach, *latest], is_fraud=1), keep_events=9 * DAY, max_labels=3)
    assert retired(raw) == {first.event["id"], within_reach.event["id"]}
    assert reported(raw) == {mark(f"id:{each.event['id']}") for each in (within_reach, *latest)}


def test_the_age_of_the_oldest_kept_event_and_crowding_are_reported(store, caplog):
    clock, notes, stream = Clock(), Limits(), transactions(400)
    options = {"clock": clock, "observer": notes, "keep_events": 30 * DAY, "label_delay": 7 * DAY}
    for start in (0, 100, 200):
        serve(store, stream[start : start + 100], **options)
        clock.now += 2 * DAY
    assert (notes.ages[-1], notes.crowded_out, "max_kept" in caplog.text) == ((4 * DAY, 7 * DAY), 0, False)
    room = 2.5 * store.kept.files()[0].path.stat().st_size / 1e6
    serve(store, stream[300:], max_kept_megabytes=room, **options)
    assert (notes.ages[-1], notes.crowded_out) == ((2 * DAY, 7 * DAY), 2)
    assert "so they go after 2.0 days" in caplog.text


def test_a_snapshot_is_indexed_off_the_loop_and_a_refit_keeps_the_index(raw, monkeypatch):
    stream = payments(1)[:200]
    serve(raw, stream, by_id(stream[:3], is_fraud=1), keep_events=9 * DAY)
    versions, reader, threads = [raw.load(), raw.load(refit(raw))], SnapshotReader(raw.snapshot, Notes()), []
    frauds = Snapshot.frauds
    monkeypatch.setattr(Snapshot, "frauds", lambda *args: threads.append(threading.current_thread()) or frauds(*args))
    while not reader.latest.number:
        reader.refresh_in_background(versions[0])
    first, second = (reader.reports(version, reader.latest.number) for version in versions)
    assert (first is second, len(threads), threading.current_thread() in threads) == (True, 1, False)


def test_each_snapshot_tells_the_reports_of_all_earlier_ones():
    random, snapshot, past = np.random.default_rng(0), Snapshot(), {}
    reports = [bytes([1, number]) + bytes(number % 2 + 1) for number in range(12)]
    for number in range(1, 30):
        past[number] = [report for report in reports if random.random() < 0.7 * (number % 9 > 0)]
        snapshot = snapshot.followed_by(number, Price(), past[number])
    for number, expected in past.items():
        live = [report for report, first in zip(snapshot.reports, snapshot.since, strict=True) if first <= number]
        assert sorted(live + [report for until, first, report in snapshot.ended if first <= number < until]) == expected


@pytest.mark.parametrize("can_link", [True, False])
def test_a_refit_reads_kept_events_without_the_pools_lock_if_they_can_be_linked(store, monkeypatch, can_link):
    def refuse(*_):
        raise PermissionError

    serve(store, transactions(200), keep_events=DAY)
    leader = Store(store.path)
    if not can_link:
        monkeypatch.setattr("pathlib.Path.hardlink_to", refuse)
    with unchanging(store) as view:
        contents = [file.path.read_bytes() for file in view.kept.files()]
        try:
            with leader.labels.locked(timeout=0):
                leader.kept.tidy(10 * DAY, DAY, 1e9)
        except PoolBusyError:
            pass
        assert [file.path.read_bytes() for file in view.kept.files()] == contents != []
    assert (store.kept.files() == [], list(store.path.glob("reading*"))) == (can_link, [])

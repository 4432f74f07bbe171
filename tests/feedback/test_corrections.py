"""Which of an event's labels counts, when their times are missing, coarse or wrong."""

import itertools
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from stream_icp.feedback.labels.filing import file_labels
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.labels.statements import TimedLabel, standing
from stream_icp.feedback.labels.tables import upgrade
from stream_icp.feedback.store import Store
from stream_icp.observer import Name
from tests.feedback.helpers import DAY, NO_REFITS, Notes
from tests.stores import command, messages, write_lines
from tests.streaming.memory import Clock, KeyedConnector, Log, drain, worker
from tests.timed_stores import timed_payments

EVENTS = [each.event for each in timed_payments(1)[0]]
NOON = datetime.fromisoformat(EVENTS[-1]["time"]).replace(hour=12, minute=0, second=1, tzinfo=UTC) + timedelta(days=1)


def at(**offset):
    return (NOON + timedelta(**offset)).isoformat()


def label(fraud, time):
    return {"id": EVENTS[0]["id"], "is_fraud": fraud} | ({"reported_at": time} if time else {})


@pytest.fixture
def store(fitted_timed, tmp_path):
    return Store(shutil.copytree(fitted_timed, tmp_path / "store"))


def verdict_after(store, *deliveries, between=()):
    log, clock, notes = Log(), Clock(), Notes()
    clock.now = NOON.timestamp()
    running = worker(store, log, clock, notes, kind=KeyedConnector, window=1, keep_events=30 * DAY, **NO_REFITS)
    log.send(messages(EVENTS[:20]))
    drain(*running)
    for labels in deliveries:
        log.labels += messages(labels)
        drain(*running)
        log.send(messages(between))
        clock.now += 60
        drain(*running)
    [(outlier,)] = store.labels.query("SELECT outlier FROM labels")
    return outlier, notes.total(Name.STALE_LABELS_TOTAL)


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("wrong", [0, 1])
@pytest.mark.parametrize(
    ("first", "correction"),
    [
        (at(hours=-1), None),
        (None, at(days=-5)),
        (at(hours=-1), NOON.date().isoformat()),
        ("2099-01-01T10:00:00Z", at(hours=-1)),
        ("2099-01-01T10:00:00Z", None),
    ],
)
def test_a_correction_counts_unless_two_sound_times_show_it_to_be_older(store, first, correction, wrong, together):
    labels = [label(wrong, first), label(1 - wrong, correction)]
    assert verdict_after(store, *([labels] if together else [labels[:1], labels[1:]])) == (1 - wrong, 0)


def test_a_late_event_between_a_label_and_its_correction_changes_nothing(store):
    late = EVENTS[30] | {"time": at(days=-20)}
    assert verdict_after(store, [label(1, None)], [label(0, None)], between=[late]) == (0, 0)


def test_a_fraud_that_is_dated_next_month_can_be_corrected_now(store):
    assert verdict_after(store, [label(1, at(days=30))], [label(0, at(hours=-1))]) == (0, 0)


@pytest.mark.parametrize("older", [at(hours=-2), (NOON - timedelta(days=2)).date().isoformat()])
def test_an_older_label_that_comes_again_is_counted_and_changes_nothing(store, caplog, older):
    assert verdict_after(store, [label(1, older)], [label(0, at(hours=-1))], [label(1, older)]) == (0, 1)
    assert "a later label time: 1" in caplog.text


def test_a_file_is_taken_in_the_order_of_its_times_and_an_absurd_one_is_said(store, tmp_path, capsys):
    labels = [label(1, "2099-01-01"), label(0, at(hours=-1)), label(1, at(hours=-2))]
    assert command("refit", "--store", store.path, "--labels", write_lines(tmp_path / "labels.jsonl", labels)) == 0
    assert store.labels.query("SELECT outlier FROM labels") == [(0,)]
    assert "dated over ten years ahead" in capsys.readouterr().err


def test_the_verdict_that_discard_would_restore_is_the_one_that_filing_gave():
    now = NOON.timestamp()
    times = [now - 3 * DAY, now - 7_200, now - 3_600, now // DAY * DAY, now + 30 * DAY]
    timings = [(None, False), (now, True), *((time, False) for time in times)]
    choices = [(outlier, *timing) for outlier in (False, True) for timing in timings]
    with closing(sqlite3.connect(":memory:")) as database:
        upgrade(database)
        for number, said in enumerate(itertools.product(choices, repeat=3)):
            key = f"id:{number}"
            for received, (outlier, time, undated) in enumerate(said):
                file_labels(database, [TimedLabel(Label(key, outlier, NO_EVENT), time, undated)], received, now)
            filed = database.execute("SELECT outlier, label_time FROM labels WHERE key = ?", [key]).fetchone()
            restored = standing(database, key, now)
            assert filed == (restored and (restored.outlier, restored.time)), said

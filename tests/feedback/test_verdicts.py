"""Labels on flags, the price, and the store's troubles as a worker meets them."""

import sqlite3
from contextlib import closing
from functools import reduce

import numpy as np
import pytest

from stream_icp.errors import StoreError
from stream_icp.feedback import leader
from stream_icp.feedback.clocks import EventClock, WallClock
from stream_icp.feedback.events.decided import DecidedEvents
from stream_icp.feedback.loop import Feedback
from stream_icp.feedback.update import PoolUpdate
from stream_icp.inputs.options import AUTOMATIC
from stream_icp.observer import Name
from stream_icp.policy import next_price
from stream_icp.screening.cases import CaseName
from stream_icp.screening.context import online_terms
from stream_icp.screening.triage import Alert
from stream_icp.streaming.settings import StreamSettings
from tests.feedback.helpers import DAY, Notes, files_of
from tests.stores import command, messages, write_lines
from tests.streaming.memory import Clock

ALPHA = 0.05


class Link:
    """A worker's `Feedback`, whose events are the rows of the calibration set under other ids."""

    def __init__(self, store, clock=WallClock, background=False, **settings):
        settings = StreamSettings(**{"procedure": "online", "alpha": ALPHA} | settings)
        self.notes, self.clock, self.version = Notes(), Clock(), store.load()
        self.rows = store.active().calibration()
        self.terms = online_terms(settings, self.version)
        self.feedback = Feedback(store, settings, self.notes, clock(self.clock, background), AUTOMATIC)

    def flag(self, names, time=None, case=None, action="review"):
        events = self.rows.take(np.arange(len(names)))
        events.ids[:] = list(names)
        if time is not None:
            events.times[:] = time
        columns = events.rows, events.ids, events.times, events.keys, np.zeros(len(names)), np.ones(len(names), bool)
        alerts = [Alert(CaseName(case or name, 0), case in (None, name), action, 1.0) for name in names]
        self.feedback.keep(
            DecidedEvents(self.version, *columns, self.clock(), alerts if self.terms else []), self.terms
        )
        self.feedback.flush()
        return self

    def label(self, by="id", **verdicts):
        values = messages({by: name, "is_fraud": verdict} for name, verdict in verdicts.items())
        self.feedback.store_labels(values, self.version, self.clock(), offsets={})
        return self

    def price(self, leads=True):
        self.feedback.update(leads, self.version)
        return self.feedback.snapshots.latest.price


def price_of(*verdicts):
    return reduce(lambda price, outlier: next_price(price, not outlier, ALPHA), verdicts, 1.0)


@pytest.mark.parametrize("keep_events", [None, DAY])
def test_each_verdict_counts_once_for_all_workers(store, keep_events):
    leader, other = Link(store, keep_events=keep_events), Link(store, keep_events=keep_events)
    assert other.label(a=0, unflagged=0).flag("b").price(leads=False) == 1
    assert not store.labels.path.exists()
    assert leader.price() == 1
    other.flag("abc").label(b=0, c=1)
    assert leader.price() == other.price(leads=False) == price_of(0, 0, 1) > 1
    assert leader.label(a=0, b=0).flag("abc").price() == price_of(0, 0, 1)
    assert (leader.notes.reviewed, other.notes.reviewed) == ([1, 2], [0, 0])
    assert other.notes.latest(Name.THRESHOLD_PRICE) == price_of(0, 0, 1)


def test_a_correction_gives_the_price_of_a_label_that_was_right_at_once(store):
    link = Link(store).flag("abcd").label(a=0, b=0, c=1, d=0)
    link.price()
    assert link.label(b=1).price() == price_of(0, 1, 1, 0)
    assert link.label(a=1, c=0).price() == price_of(1, 1, 0, 0)


def test_a_crash_after_the_pool_is_written_loses_and_repeats_nothing(store, monkeypatch):
    link = Link(store).flag("ab").label(a=0, b=0)
    deliveries = {path: path.read_bytes() for path in store.inbox.files()}
    with monkeypatch.context() as patch:
        patch.setattr(PoolUpdate, "publish", lambda _: None)
        PoolUpdate(store).run()
    for path, content in deliveries.items():
        path.write_bytes(content)
    assert (link.price(), link.notes.reviewed) == (price_of(0, 0), [0, 2])


def test_verdicts_on_the_flags_of_windows_are_counted_and_leave_the_price(store):
    link = Link(store, procedure="bh").flag("ab").label(a=0, b=0)
    assert (link.price(), link.notes.reviewed) == (1, [0, 2])


def test_the_refit_command_gives_verdicts_at_the_level_of_their_flags(store, tmp_path):
    link = Link(store).flag("ab")
    path = write_lines(tmp_path / "labels.jsonl", [{"id": "a", "is_fraud": 0}, {"id": "b", "is_fraud": 1}])
    assert command("refit", "--store", store.path, "--labels", path) == 0
    assert link.price(leads=False) == link.price() == price_of(0, 1)
    assert link.notes.reviewed == [1, 1]


def test_on_files_a_label_neither_trains_nor_moves_the_price_before_its_delay_is_over(raw):
    link, start = Link(raw, clock=EventClock, keep_events=9 * DAY), 2e9
    link.label(a=0, b=1).flag("ab", start).price()
    for time, price, pending in [(start + DAY - 1, 1, 0), (start + DAY, price_of(0, 1), 1)]:
        assert (link.flag([str(time)], time).price(), raw.pending().changes) == (price, pending)


def test_a_run_that_only_scores_a_file_writes_nothing(store):
    before = files_of(store)
    Link(store, clock=EventClock).flag("ab").price(leads=False)
    assert files_of(store) == before


def test_while_the_pool_is_locked_labels_are_refused_and_then_taken(store):
    link = Link(store).flag("ab")
    link.price()
    with closing(sqlite3.connect(store.labels.path)) as database:
        database.execute("BEGIN EXCLUSIVE")
        assert link.label(a=0).price() == 1
        with pytest.raises(StoreError, match="locked"):
            link.label(b=0)
    link.clock.now += leader.IDLE_SECONDS
    link.price()
    assert (link.label(b=0).price(), link.notes.checks("pool")) == (price_of(0, 0), [False, True])


def test_a_full_disk_refuses_labels_loses_kept_events_and_leaves_no_file(store, monkeypatch, caplog):
    def full(_):
        raise OSError(28, "No space left on device")

    link, before = Link(store, keep_events=DAY), files_of(store)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        link.flag("a").flag("b")
        with pytest.raises(StoreError, match="No space"):
            link.label(a=1)
    assert (files_of(store), caplog.text.count("Scoring goes on")) == (before, 1)
    assert link.flag("c").notes.checks("events") == [False, False, True]


def test_without_a_leader_files_are_bounded_until_another_worker_stands_in(store, monkeypatch):
    monkeypatch.setattr(leader, "MOST_WAITING_FILES", 3)
    link = Link(store).label(a=0)
    for name in "abcde":
        link.flag(name).price(leads=False)
    assert (len(store.inbox.files()), link.notes.checks("events")[-1]) == (3, False)
    monkeypatch.setattr(leader, "STAND_IN_SECONDS", -1)
    assert (link.price(leads=False), store.inbox.files()) == (price_of(0), [])


def test_in_the_background_a_busy_pool_does_not_hold_up_the_worker(store):
    link = Link(store, background=True).flag("a").label(a=0)
    with store.labels.locked():
        assert link.price() == 1
    link.feedback._leader._thread.join()
    assert (link.price(), link.notes.reviewed) == (price_of(0), [0, 1])


def test_the_price_starts_afresh_with_a_new_fit_and_ignores_late_verdicts_on_the_old_model(store, fitted):
    old = Link(store).flag("abcd").label(a=0, b=0)
    assert old.price() == price_of(0, 0)
    store.publish(fitted)
    new = Link(store)
    assert new.feedback.snapshots.price(new.version, new.clock()) == 1
    assert new.flag("e").label(c=0, d=0, e=0).price() == price_of(0)
    assert new.notes.reviewed == [0, 3]


def test_the_price_fades_on_days_without_a_false_verdict(store):
    link = Link(store).flag("abcdefg").label(a=0, b=0, c=0, d=0)
    raised = link.price()

    def after(days):
        link.clock.now += days * DAY
        link.price()
        return link.notes.latest(Name.THRESHOLD_PRICE)

    assert after(0.9) == raised
    assert after(1.1) == pytest.approx(raised**0.5)
    assert link.label(e=0).price() == pytest.approx(next_price(raised**0.5, True, ALPHA))
    assert after(30) == 1


def labels_of(store):
    return dict(store.labels.query("SELECT substr(key, 4), outlier FROM labels"))


def test_a_verdict_on_a_case_labels_all_its_flags_and_moves_the_price_once(store):
    link = Link(store).flag("abc", case="a").flag("xy", case="x").label("case", a=0)
    assert link.price() == price_of(0)
    assert labels_of(store) == dict.fromkeys("abc", 0)
    assert link.notes.reviewed == [0, 3]
    assert link.label("case", a=1).price() == price_of(1)
    assert labels_of(store) == dict.fromkeys("abc", 1)


def test_a_verdict_on_a_case_reaches_later_flags_but_for_those_with_a_label_of_their_own(store):
    link = Link(store).label("case", a=0).label(c=1)
    link.price()
    assert link.flag("abc", case="a").price() == price_of(0)
    assert labels_of(store) == {"a": 0, "b": 0, "c": 1}


def test_a_label_on_the_first_flag_is_no_verdict_on_the_others(store):
    Link(store).flag("abc", case="a").label(a=1).price()
    assert labels_of(store) == {"a": 1}


@pytest.mark.parametrize(
    "text", ["case,is_fraud\n007,0\n", "Case;note;is_fraud\n007;called her;0\n", '{"case":"007","is_fraud":0}']
)
def test_a_file_of_verdicts_may_name_cases(store, tmp_path, text):
    Link(store).flag(["007", "008"], case="007").price()
    (tmp_path / "verdicts.txt").write_text(text)
    assert command("refit", "--store", store.path, "--labels", tmp_path / "verdicts.txt") == 0
    assert labels_of(store) == {"007": 0, "008": 0}


def test_under_a_budget_only_verdicts_on_blocks_move_the_price(store):
    link = Link(store, budget=10, block=ALPHA).flag("ab").flag("c", action="block")
    assert link.label(a=0, b=0).price() == 1
    assert link.label(c=0).price() == price_of(0)


def test_erasing_a_cases_first_flag_leaves_its_id_nowhere(store):
    Link(store).flag(["the-first", "the-second"], case="the-first").label("case", **{"the-first": 1}).price()
    assert command("erase", "the-first", "--store", store.path) == 0
    assert b"the-first" not in store.labels.path.read_bytes()
    assert labels_of(store) == {"the-second": 1}

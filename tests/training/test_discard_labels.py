"""`discard --labels`, and the surge that calls for it."""

import time

import pytest

from stream_icp.feedback.labels.filing import file_labels
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.labels.statements import TimedLabel
from stream_icp.observer import Name
from stream_icp.training.updates import refit
from tests.feedback.helpers import DAY, Notes, by_id, serve
from tests.feedback.test_verdicts import Link
from tests.stores import command, payments
from tests.streaming.memory import Clock

PAYMENTS = payments(5)
FIRST, LATER = PAYMENTS[:1500], PAYMENTS[1500:]
FRAUDS = [each for each in FIRST if each.fraud]
HONEST = [each for each in FIRST if not each.fraud]


def send(store, labels, now, events=(), **options):
    clock = Clock()
    clock.now = now
    return serve(store, events, labels, clock=clock, keep_events=90 * DAY, **options)


def discard(store, start, end):
    return command("discard", "--labels", "--from", f"{start:.3f}", "--to", f"{end:.3f}", "--store", store.path)


def p_values(store):
    return [each["p_value"] for each in serve(store, LATER, frozen=True).read("scores")]


def verdicts(store):
    return dict(store.labels.query("SELECT key, outlier FROM labels"))


def test_a_job_that_marks_days_as_fraud_is_noticed_and_undone_with_all_that_it_taught(raw, caplog, capsys):
    notes, start = Notes(), time.time() - 600
    send(raw, [], start, FIRST)
    send(raw, by_id([*FRAUDS[1:], *HONEST[:40]]), start, observer=notes)
    sound, known = p_values(raw), verdicts(raw)
    assert notes.latest(Name.LABEL_SURGE, default=None) == 0

    send(raw, by_id(FIRST, is_fraud=1), start + 100, observer=notes)
    assert notes.latest(Name.LABEL_SURGE) > 1_000
    assert "A surge of fraud labels" in caplog.text and raw.kept_for_a_look() == [1]
    raw.activate(refit(raw))
    raw.activate(1)
    with pytest.MonkeyPatch.context() as patch:  # as in an earlier release's store, whose counts are never scaled down
        patch.setattr("stream_icp.features.spread.Spread.at", lambda _, times: 0 * times)
        assert sum(p < 0.01 for p in p_values(raw)) > 5 * sum(p < 0.01 for p in sound)  # a rollback does not help
    assert p_values(raw) != sound
    raw.activate(2)

    assert discard(raw, start + 50, start + 150) == 0
    assert "version 1's models serve again" in " ".join(capsys.readouterr().out.split())
    assert (verdicts(raw), raw.pointer().version, p_values(raw)) == (known, 1, sound)
    assert raw.pending().changes >= len(FRAUDS[1:]) > 0
    send(raw, [], start + 200, observer=notes)
    assert notes.latest(Name.LABEL_SURGE) == 0


def test_chargebacks_on_many_days_that_come_in_one_batch_are_no_surge(raw):
    month, notes = payments(30), Notes()
    frauds = [each for each in month if each.fraud]
    send(raw, [each.labelled() for each in frauds], time.time(), observer=notes)
    assert len(frauds) > 100
    assert set(notes.values[Name.LABEL_SURGE,]) == {0}


def test_what_was_said_outside_the_span_stands(raw):
    a, b, c, d = (by_id([each])[0] for each in HONEST[:4])
    fraud, start = {"is_fraud": 1}, time.time() - 600
    send(raw, [a | fraud, b], start, FIRST[:100])
    send(raw, [a, b | fraud, c | fraud, d | fraud], start + 100)
    send(raw, [c | fraud], start + 200)
    assert discard(raw, start + 50, start + 150) == 0
    assert verdicts(raw) == {f"id:{a['id']}": 1, f"id:{b['id']}": 0, f"id:{c['id']}": 1}
    assert len(raw.snapshot.read().reports) == 2


def test_a_job_that_ran_twice_is_undone_run_by_run_and_its_repeats_take_bounded_room(raw, capsys):
    start, job = time.time() - 6000, by_id(HONEST[:3], is_fraud=1)
    send(raw, [], start, FIRST[:100])
    for run in range(20):
        send(raw, job, start + 100 * run)
    assert raw.labels.query("SELECT count(*) FROM statements") == [(27,)]
    assert discard(raw, start - 50, start + 50) == 0
    assert "The verdict stays for 3" in capsys.readouterr().out
    assert discard(raw, start + 50, start + 2000) == 0
    assert verdicts(raw) == {}


def test_a_correction_after_a_stale_label_is_what_comes_back(store):
    with store.labels.writing() as database:
        for received, (outlier, label_time) in enumerate([(0, 1000), (1, 500), (1, 2000), (0, 3000)]):
            file_labels(database, [TimedLabel(Label("id:a", outlier, NO_EVENT), label_time)], 1e9 + received)
    assert discard(store, 1e9 + 2.5, 1e9 + 3.5) == 0
    assert store.labels.query("SELECT outlier, label_time FROM labels") == [(1, 2000)]


def test_a_version_from_within_the_span_stays_if_it_was_made_before_the_first_label(raw):
    start = time.time() - 600
    send(raw, [], start, FIRST[:100])
    refit(raw)
    send(raw, by_id(HONEST[:3]), time.time())
    refit(raw)
    assert (discard(raw, start, time.time()), raw.pointer().version) == (0, 2)


def test_a_case_gets_back_the_verdict_that_was_replaced(store):
    link = Link(store).flag("x", case="x")
    link.clock.now = start = time.time() - 600
    link.label("case", x=1).price()
    link.clock.now += 100
    link.label("case", x=0).price()
    assert discard(store, start + 50, start + 150) == 0
    link.flag("y", case="x").price()
    assert verdicts(store) == {"id:x": 1, "id:y": 1}


def test_a_correction_that_an_old_leader_filed_during_an_upgrade_comes_back(raw):
    start, label = time.time() - 600, by_id(HONEST[:1], is_fraud=1)
    send(raw, label, start, FIRST[:100])
    with raw.labels.writing() as database:
        database.execute("UPDATE labels SET outlier = 0, received = received + 10")
    send(raw, label, start + 100)
    assert discard(raw, start + 50, start + 150) == 0
    assert list(verdicts(raw).values()) == [0]


def test_labels_that_an_earlier_release_filed_are_restored_and_taken_back_too(raw):
    start, labels = time.time() - 600, by_id(HONEST[:2])
    send(raw, labels, start, FIRST[:100])
    with raw.labels.writing() as database:
        database.execute("DELETE FROM statements")
    send(raw, [labels[0] | {"is_fraud": 1}], start + 100)
    assert discard(raw, start + 50, start + 150) == 0
    assert list(verdicts(raw).values()) == [0, 0]
    assert discard(raw, start - 1, start + 1) == 0
    assert verdicts(raw) == {}


def test_the_price_and_a_cases_later_flags_are_as_if_the_verdicts_had_never_come(store):
    link = Link(store).flag("abcdef").flag("x", case="x")
    link.clock.now = start = time.time() - 600
    sound = link.label(a=0, b=1).price()
    link.clock.now += 100
    link.label(b=0, c=0, d=0).label("case", x=0).price()
    link.clock.now += 100
    assert link.flag("y", case="x").price() > sound > 1
    assert discard(store, start + 50, start + 150) == 0
    link.clock.now += 100
    assert link.flag("z", case="x").price() == pytest.approx(sound)
    assert verdicts(store) == {"id:a": 0, "id:b": 1}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--from 2025-01-01 --to 2025-01-02", "either --labels or --events"),
        ("--labels --events --from 2025-01-01 --to 2025-01-02", "either --labels or --events"),
        ("--labels --from 2025-01-01", "--to is missing"),
        ("--labels --from 01/02/2025 --to 2025-03-01", "--from takes a time such as"),
        ("--labels --from 2025-01-02 --to 2025-01-02", "--to must be after --from"),
        ("--labels --from 2001-01-01T02:00+02:00 --to 2001-01-02", "no label from 2001-01-01T00:00:00Z to"),
        ("--events --from 2001-01-01 --to 2001-01-02", "They span 2025-"),
    ],
)
def test_a_mistaken_command_changes_nothing(raw, capsys, arguments, cause):
    send(raw, by_id(HONEST[:3]), time.time(), FIRST[:100])
    before = verdicts(raw), raw.pointer(), raw.discarded.read()
    assert command("discard", *arguments.split(), "--store", raw.path) == 2
    assert cause in capsys.readouterr().err
    assert (verdicts(raw), raw.pointer(), raw.discarded.read()) == before

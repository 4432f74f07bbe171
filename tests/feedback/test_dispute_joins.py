"""Labels that spell their event otherwise still find it, and those about another event do not."""

from datetime import datetime, timedelta

import pytest

from stream_icp.demo.payments import simulate_payments
from stream_icp.feedback.events.index import spellings
from stream_icp.feedback.labels.intake import LabelIntake
from stream_icp.feedback.update import PoolUpdate
from stream_icp.inputs.options import ReadOptions
from stream_icp.training.pool import read_pool
from tests.feedback.helpers import DAY, Notes, serve
from tests.feedback.test_joins import FRAUDS, PAST, STREAM, sides
from tests.stores import RAW_CARDS, RAW_DAYS, messages, payments
from tests.streaming.memory import Clock

KEEP = {"procedure": "conditional", "keep_events": 9 * DAY}
NEW = payments(1)[:100]
OLD = [each for each in simulate_payments(RAW_DAYS, 0, cards=RAW_CARDS) if not each.fraud][-4000::100]


def fraud(event_id, **fields):
    return {"id": event_id, "is_fraud": 1, **fields}


def moved(time, days):
    return (datetime.fromisoformat(time) + timedelta(days=days)).date().isoformat()


def renamed(transactions, ids):
    """One window of events, the first of which have these ids."""
    first = [each._replace(event=each.event | {"id": name}) for each, name in zip(transactions, ids, strict=False)]
    return [*first, *transactions[len(first) : 100]]


def verdicts(store):
    labelled = sides(store).labelled
    return dict(zip(labelled.ids, labelled.outlier, strict=True))


HARMLESS = [
    lambda event: {"card": "**" + event["card"][-2:], "time": moved(event["time"], 0)},
    lambda event: {"card": "4242", "time": moved(event["time"], 20)},
    lambda event: {"amount": round(event["amount"])},
    lambda event: {"amount": round(event["amount"] * 100)},
    lambda event: {"amount": -event["amount"], "terminal": "unheard of"},
    lambda event: {"amount": f"{event['amount']} EUR", "time": "last week"},
    lambda event: {"amount": event["amount"] / 3, "card": event["card"]},
]


def test_what_processors_do_to_fields_is_no_contradiction(raw):
    notes = Notes()
    serve(raw, NEW, **KEEP)
    events = [each.event for each in (*NEW[:7], *OLD[:7])]
    labels = [fraud(event["id"], **say(event)) for event, say in zip(events, HARMLESS * 2, strict=True)]
    serve(raw, labels=labels, observer=notes, **KEEP)
    assert (sorted(verdicts(raw)), notes.contradicted) == (sorted(event["id"] for event in events), 0)


def test_a_disputes_own_id_marks_no_row_and_the_option_mends_it(raw, caplog):
    notes, other = Notes(), NEW[-1].event
    serve(raw, NEW, **KEEP)
    said = [{"amount": 987.65}, {"amount": "987.65 EUR"}, {"card": OLD[-1].event["card"]}, {"time": "2001-01-01"}]
    ids = [each.event["id"] for each in (*NEW[:4], *OLD[:4])]
    labels = [fraud(name, txn=other["id"], **fields) for name, fields in zip(ids, said * 2, strict=True)]
    for _ in range(2):
        serve(raw, labels=labels, observer=notes, **KEEP)
    assert (verdicts(raw), notes.contradicted, notes.waiting) == ({}, 8, 0)
    assert not read_pool(raw, raw.active().manifest().schema).outlier_keys and not raw.snapshot.read().reports
    assert "--label-id" in caplog.text and "expired" not in caplog.text

    for field, expected in (("txn", [other["id"]]), ("id", [other["id"], *ids])):
        intake = LabelIntake(raw.active().manifest().schema, ReadOptions(label_id=field))
        raw.inbox.put(intake.read(messages(labels)).delivery(0.0))
        PoolUpdate(raw).run()
        assert sorted(verdicts(raw)) == sorted(expected)


def test_a_label_that_contradicts_history_still_finds_a_later_event_with_its_id(raw):
    later, *others = renamed(NEW, [OLD[0].event["id"]])
    serve(raw, labels=[fraud(later.event["id"], amount=later.event["amount"])], **KEEP)
    assert not verdicts(raw)
    serve(raw, [later, *others], **KEEP)
    assert sides(raw).labelled.times.tolist() == [datetime.fromisoformat(later.event["time"]).timestamp()]


def test_without_entities_a_contradiction_is_refused_and_a_whole_event_in_cents_takes_its_row(store, fitted):
    notes, (one, other) = Notes(), fitted.calibration.ids[:2]
    in_cents = PAST[other].event | {"amount": round(PAST[other].event["amount"] * 100), "is_fraud": 1}
    serve(store, labels=[fraud(one, amount=987.65), in_cents], observer=notes)
    labelled, _, trimmed = sides(store)
    assert (trimmed.ids.tolist(), labelled.rows, notes.contradicted) == ([other], trimmed.rows, 1)


@pytest.mark.parametrize("labels_first", [False, True])
def test_ids_match_across_types_and_case_unless_several_events_fit(store, labels_first):
    events = renamed(STREAM, [7, "8.0", "ab-12", "Cd", "cD", "ef", "EF", "009"])
    labels = [fraud(name) for name in (7.0, 8, "AB-12", "cd", "EF", 9, next(iter(PAST)).upper())]
    for step in [{"events": events}, {"labels": labels}][:: -1 if labels_first else 1]:
        serve(store, **KEEP, **step)
    assert sorted(verdicts(store)) == sorted(["7", "8.0", "ab-12", "EF", next(iter(PAST))])
    assert spellings(store.active().manifest().schema, store.kept.files(), ["id:cd"]) == {"id:Cd", "id:cD"}


def test_the_last_label_wins_under_any_spelling_and_a_repeat_is_no_news(store):
    serve(store, renamed(STREAM, [7]), [fraud(7.0)], **KEEP)
    before = store.pending().changes
    serve(store, labels=[fraud("7.0")], **KEEP)
    assert (verdicts(store), store.pending().changes) == ({"7": True}, before)
    serve(store, labels=[fraud(7.0, is_fraud=0)], **KEEP)
    assert verdicts(store) == {"7": False}


def test_expiry_is_blamed_only_once_events_have_expired(store, caplog):
    clock = Clock()
    serve(store, STREAM, [fraud("nobody's")], keep_events=DAY, clock=clock)
    assert "--label-id" in caplog.text and "expired" not in caplog.text
    clock.now += 2 * DAY
    serve(store, keep_events=DAY, clock=clock)
    serve(store, labels=[fraud(FRAUDS[0].event["id"])], keep_events=DAY, clock=clock)
    assert "expired" in caplog.text


def test_a_label_about_another_event_does_not_overturn_a_verdict(store):
    notes, event = Notes(), next(iter(PAST.values())).event
    serve(store, labels=[fraud(event["id"])])
    serve(store, labels=[fraud(event["id"], is_fraud=0, amount=987.65)], observer=notes)
    assert (verdicts(store), notes.contradicted) == ({event["id"]: True}, 1)
    serve(store, labels=[fraud(event["id"], is_fraud=0, amount=event["amount"])])
    assert not any(verdicts(store).values())

"""Labels that name an event, and what a refit makes of them."""

import shutil

import numpy as np
import pytest

from devtools.feature_tables import simulate
from stream_icp.demo.payments import simulate_payments
from stream_icp.feedback.snapshot_reader import SnapshotReader
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import WAIT_SECONDS, PoolUpdate
from stream_icp.observer import Observer
from stream_icp.training.pool import apply_labels, read_pool
from tests.feedback.helpers import DAY, Notes, by_id, files_of, serve
from tests.stores import HISTORY, RAW_CARDS, RAW_DAYS, add_labels, payments, transactions
from tests.streaming.memory import Clock

STREAM = transactions(300, fraud_rate=0.1)
FRAUDS = [each for each in STREAM if each.fraud]
PAST = {each.event["id"]: each for each in simulate(HISTORY)}


def sides(store):
    folder = store.active()
    pool = read_pool(store, folder.manifest().schema)
    return apply_labels(pool, folder.history(), folder.calibration(), folder.trimmed())


def reports(store, number=None):
    view, version = SnapshotReader(store.snapshot, Observer()), store.load()
    view.refresh()
    number = view.latest.number if number is None else number
    return view.reports(version, number) and view.latest.frauds(number, version.frauds, version.pipeline.schema)


@pytest.mark.parametrize("labels_first", [False, True])
def test_ids_give_the_rows_of_whole_events(store, tmp_path, labels_first):
    whole, notes = Store(shutil.copytree(store.path, tmp_path / "whole")), Notes()
    add_labels(whole, [each.labelled() for each in STREAM])
    for step in [{"events": STREAM}, {"labels": by_id(STREAM)}][:: -1 if labels_first else 1]:
        serve(store, keep_events=DAY, observer=notes, **step)
    assert sorted(sides(store).labelled.identities()) == sorted(sides(whole).labelled.identities())
    assert (len(sides(store).labelled), store.pending().changes, notes.waiting) == (300, len(FRAUDS), 0)


def test_a_part_of_an_event_waits_is_given_up_and_never_trains(store, caplog):
    notes, clock = Notes(), Clock()
    parts = [label | {"amount": 5.0} for label in by_id(FRAUDS)]
    lacking_one = {key: value for key, value in STREAM[0].labelled().items() if key != "amount"}
    serve(store, STREAM, [*parts, lacking_one, {"amount": 3, "is_fraud": 1}], observer=notes, clock=clock)
    assert (notes.waiting, store.pending().changes, len(sides(store).labelled)) == (len(FRAUDS) + 2, 0, 0)
    assert "--keep-events" in caplog.text
    clock.now += WAIT_SECONDS + 1
    serve(store, observer=notes, clock=clock)
    assert (notes.waiting, notes.expired, len(sides(store).labelled)) == (0, len(FRAUDS) + 2, 0)


def test_waiting_labels_are_bounded_and_crowd_out_no_other(store):
    notes = Notes()
    labels = [each.labelled() for each in STREAM[:5]] + by_id(STREAM[5:30])
    serve(store, labels=labels, observer=notes, max_labels=10)
    assert (notes.waiting, notes.expired, len(sides(store).labelled)) == (10, 15, 5)


def test_a_whole_event_trains_with_a_null_or_without_an_id_and_survives_a_correction_by_id(store):
    null, nameless, corrected = (each.labelled() for each in FRAUDS[:3])
    add_labels(store, [null | {"amount": None}, nameless | {"id": None}, corrected])
    assert sides(store).labelled.outlier.tolist() == [True] * 3
    add_labels(store, by_id(FRAUDS[2:3], is_fraud=0))
    labelled = sides(store).labelled
    assert dict(zip(labelled.ids, labelled.outlier, strict=True)) == {null["id"]: 1, "": 1, corrected["id"]: 0}


@pytest.mark.parametrize("form", ["id", "whole", "rounded", "no id"])
def test_a_calibration_row_leaves_as_an_outlier_and_as_an_inlier_stays_out_of_training(store, fitted, form):
    one, other = fitted.calibration.ids[:2]

    def label(name, verdict):
        event = PAST[name].event
        forms = {"id": {"id": name}, "whole": event, "no id": event | {"id": None}}
        return forms.get(form, event | {"amount": event["amount"] * (1 + 1e-9)}) | {"is_fraud": verdict}

    add_labels(store, [label(one, 1), label(other, 0)])
    labelled, calibration, trimmed = sides(store)
    assert (trimmed.ids.tolist(), calibration.ids.tolist()) == ([one], fitted.calibration.ids[1:].tolist())
    assert (labelled.rows, labelled.outlier.tolist()) == (trimmed.rows, [True])


def test_another_event_under_the_id_of_a_calibration_row_does_not_remove_it(store, fitted):
    first, second = fitted.calibration.ids[:2]
    again = FRAUDS[1]._replace(event=FRAUDS[1].event | {"id": second})
    serve(store, labels=[FRAUDS[0].labelled() | {"id": first}, *by_id([again])])
    serve(store, [again, *STREAM[:99]], keep_events=DAY)
    labelled, _, trimmed = sides(store)
    assert (sorted(labelled.ids), len(trimmed)) == (sorted([first, second]), 0)


def test_events_and_labels_that_come_again_change_nothing(store):
    serve(store, STREAM, by_id(FRAUDS), keep_events=DAY)
    before = store.labels.sequence()
    serve(store, STREAM, by_id(FRAUDS), keep_events=DAY)
    assert (store.labels.sequence(), len(sides(store).labelled), store.inbox.files()) == (before, len(FRAUDS), [])


def test_with_entity_features_only_kept_rows_train_and_every_fraud_is_one_report(raw):
    stream, known = payments(1)[:500], len(reports(raw)[0])
    kept, lost = stream[:300], stream[300:]
    past = list(simulate_payments(RAW_DAYS, 0, cards=RAW_CARDS))
    missed = [next(each for each in past if not each.fraud), next(each for each in past[::-1] if not each.fraud)]
    old = [each for each in past if each.fraud][-2:]
    serve(raw, kept, keep_events=9 * DAY)
    labels = [*by_id([kept[7], *missed], is_fraud=1), lost[0].labelled() | {"is_fraud": 1}, old[0].labelled()]
    serve(raw, labels=labels * 2, keep_events=9 * DAY)
    first = raw.snapshot.read().number
    assert sorted(sides(raw).labelled.ids) == sorted(each.event["id"] for each in [kept[7], *missed, old[0]])
    assert len(reports(raw)[0]) == known + 4
    assert not any(lost[0].event["card"].encode() in content for content in files_of(raw).values())

    then = reports(raw)
    serve(raw, labels=by_id([kept[7], old[1]], is_fraud=0), keep_events=9 * DAY)
    assert [len(reports(raw, number)[0]) for number in (None, 0)] == [known + 2, known]
    for found, expected in zip(reports(raw, first), then, strict=True):
        np.testing.assert_array_equal(found, expected)
    assert reports(raw, first + 99) is None


def test_a_label_finds_a_kept_event_without_an_id_by_its_time_and_keys(raw):
    stream = payments(1)[:100]
    stream[::5] = [each._replace(event=each.event | {"id": None}) for each in stream[::5]]  # more is a broken feed
    serve(raw, stream, keep_events=9 * DAY)
    serve(raw, labels=[stream[5].labelled() | {"is_fraud": 1}], keep_events=9 * DAY)
    assert sides(raw).labelled.outlier.tolist() == [True]


def test_a_lost_snapshot_is_written_again_and_does_not_pretend_to_know_earlier_ones(raw):
    for each in payments(1)[:2]:
        serve(raw, labels=[each.labelled() | {"is_fraud": 1}])
    last, count = raw.snapshot.read().number, len(reports(raw)[0])
    raw.snapshot.path.write_bytes(b"\xc1")
    PoolUpdate(raw).run()
    assert (len(reports(raw)[0]), reports(raw, last - 1)) == (count, None)

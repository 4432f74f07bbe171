"""Recalibration on files and on kept events, and versions that are held."""

import csv

import pytest

from stream_icp.feedback.events.sampling import is_reserved
from tests.feedback.helpers import DAY, Notes, by_id, serve
from tests.stores import add_labels, command, fraud_labels, payments, transactions, write_lines
from tests.streaming.memory import Clock

STREAM = transactions(2000, fraud_rate=0.02)
FRAUDS = [each for each in STREAM if each.fraud]
INLIERS = [each.event["id"] for each in STREAM if not each.fraud]
RESERVED = [each for each, reserved in zip(INLIERS, is_reserved(INLIERS), strict=True) if reserved]


def said(capsys):
    return " ".join("".join(capsys.readouterr()).split())


@pytest.mark.parametrize("ids", ["both", "only the sample", "only the labels"])
def test_a_file_loses_the_outliers_that_the_pool_knows(store, tmp_path, ids):
    labels = [each.labelled() | {"id": None} for each in FRAUDS] if ids == "only the sample" else None
    add_labels(store, labels or (by_id(FRAUDS) if ids == "both" else [each.labelled() for each in FRAUDS]))
    events = [each.event | ({"id": None} if ids == "only the labels" else {}) for each in STREAM]
    path = write_lines(tmp_path / "fresh.jsonl", events + events[:9] * (ids == "both"))
    assert command("recalibrate", path, "--store", store.path) == 0
    assert len(store.active().calibration()) == len(INLIERS)


def test_unlabelled_fraud_holds_a_recalibration_until_it_is_reviewed(store, tmp_path, capsys):
    serve(store, STREAM, keep_events=DAY)
    assert command("recalibrate", "--recent", "--store", store.path) == 0
    assert "Version 2 is held" in said(capsys)
    assert (store.pointer().version, store.pointer().held) == (1, [2])

    path = tmp_path / "review.csv"
    assert command("review", "--store", store.path, "--output", path) == 0
    rows = list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    with path.open("w") as file:
        csv.writer(file).writerows([rows[0], *([*row[:-1], int(row[0] not in INLIERS)] for row in rows[1:])])
    assert command("refit", "--store", store.path, "--labels", path) == 0
    assert store.pointer().held == [2]
    assert command("recalibrate", "--recent", "--store", store.path) == 0
    folder = store.active()
    assert (store.pointer().version, store.pointer().held) == (4, [])
    assert set(folder.calibration().ids) >= set(RESERVED)
    assert folder.labelled().outlier.all()


def test_a_worker_recalibrates_on_time_across_restarts_and_reports_what_is_held(store):
    clock, notes = Clock(), Notes()
    options = {"clock": clock, "observer": notes, "keep_events": 9 * DAY, "recalibrate_every": DAY}
    serve(store, STREAM, **options)
    for wait, labels, outcomes in [(DAY - 1, [], []), (1, [], ["held"]), (DAY, FRAUDS, ["held", "published"])]:
        clock.now += wait
        serve(store, labels=by_id(labels), **options)
        assert notes.recalibrations == outcomes
    assert (notes.held[0], store.pointer().version) == (2, 3)
    old = store.folder(1).calibration().ids.tolist()
    assert store.active().calibration().ids.tolist() == old[len(RESERVED) :] + RESERVED


def test_a_model_with_entity_features_recalibrates_only_on_mature_kept_events(raw, tmp_path, capsys):
    stream, clock = payments(3), Clock()
    clock.now = 4e9
    path = write_lines(tmp_path / "fresh.jsonl", [each.event for each in stream[:50]])
    assert command("recalibrate", path, "--store", raw.path) == command("recalibrate", "--store", raw.path) == 2
    assert "use `recalibrate --recent`" in said(capsys)
    assert command("recalibrate", "--recent", "--store", raw.path) == 2
    assert "--keep-events" in said(capsys)
    serve(raw, stream, by_id(each for each in stream if each.fraud), keep_events=9 * DAY, clock=clock)
    assert command("recalibrate", "--recent", "--store", raw.path) == 0
    sample = raw.folder(2).calibration()
    assert {name[:6] for name in sample.ids} == {"tx-030", "tx-031"}
    assert not set(sample.ids) & {each.event["id"] for each in stream if each.fraud}
    assert sample.times.tolist() == sorted(sample.times)


def test_a_held_refit_is_made_once_compared_and_approved(store, capsys):
    notes, clock = Notes(), Clock()
    log = serve(store, labels=fraud_labels(5), refit_after=5, hold_refits=True, observer=notes, clock=clock)
    clock.now += DAY
    serve(store, STREAM[:100], log=log, refit_after=5, hold_refits=True, clock=clock)
    assert (store.numbers(), notes.held, log.read("windows")[0]["model"]) == ([1, 2], [2], 1)
    assert command("models", "--store", store.path) == 0
    text, outliers = said(capsys), store.active().manifest().summary.outliers
    assert f"labelled outliers {outliers} {outliers + 5}" in text
    assert ("trained again" in text, "cross-validated recall" in text) == (True, False)
    assert "rollback" not in text
    add_labels(store, fraud_labels(7))
    assert command("models", "--store", store.path, "--activate", 2) == 0
    assert (store.pointer().version, store.pointer().held, store.pending().changes) == (2, [], 2)


def test_a_held_refit_that_held_a_contest_shows_its_recall(store, capsys):
    serve(store, labels=fraud_labels(50), refit_after=5, hold_refits=True)
    assert command("models", "--store", store.path) == 0
    assert "cross-validated recall" in said(capsys)

"""The gate, for refits. Recalibrations meet it in test_changing_traffic.py."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from stream_icp.observer import Name
from stream_icp.training.gate import refit_objection
from stream_icp.training.pool import read_pool
from stream_icp.training.updates import refit
from tests.feedback.helpers import Notes, serve
from tests.stores import add_labels, command, write_lines
from tests.training.changing import events

HISTORY_FRAUDS = [row for row in events(16_000, 0) if row["is_fraud"]]


@pytest.fixture
def store(changing_store):
    return changing_store


def cleared(rows):
    return [{"id": row["id"], "is_fraud": 0} for row in rows]


def test_a_worker_holds_the_refit_after_all_labels_came_as_0_and_says_why(store, caplog, capsys):
    notes = Notes()
    serve(store, labels=cleared(HISTORY_FRAUDS[5:]) + events(30, 10**6, fraud_rate=1), observer=notes, refit_after=20)
    reason = f"Labels have retracted {len(HISTORY_FRAUDS) - 5} of the {len(HISTORY_FRAUDS)} known frauds."
    assert (store.pointer().version, store.pointer().held, notes.latest(Name.HELD_VERSION)) == (1, [2], 2)
    assert reason in caplog.text
    assert command("models", "--store", store.path) == 0
    assert reason in " ".join(capsys.readouterr().out.split())
    store.activate(2)
    assert store.folder(refit(store)).manifest().learning.objection == ""
    assert store.pointer().version == 3


def test_the_command_holds_a_refit_that_is_much_worse_on_the_known_frauds(store, tmp_path, capsys):
    swapped = [row | {"is_fraud": 1 - row["is_fraud"]} for row in events(6_000, 10**6, fraud_rate=0.5)]
    assert command("refit", "--store", store.path, "--labels", write_lines(tmp_path / "labels.jsonl", swapped)) == 0
    assert "held, not activated. It cuts the estimated recall" in " ".join(capsys.readouterr().out.split())
    assert store.pointer().version == 1


def test_sound_labels_with_a_few_retractions_pass(store):
    add_labels(store, events(6_000, 10**6) + cleared(HISTORY_FRAUDS[:30]))
    assert refit(store) == store.pointer().version


def test_a_refit_is_not_held_for_how_it_ranks_a_few_dozen_inliers(store):
    fitted = store.active().fitted(store.load().pipeline)
    parent, inliers = fitted.pipeline, fitted.history.take(~fitted.history.outlier)
    odd = inliers.rows.numbers[:40, 0]

    def suspicion(rows):  # which puts those above every fraud
        return parent.suspicion(rows) + 1e3 * np.isin(rows.numbers[:, 0], odd)

    new = replace(fitted, pipeline=SimpleNamespace(suspicion=suspicion))
    assert refit_objection(parent, fitted.history, new, read_pool(store, parent.schema)) == ""

"""What the second release offered and stored. That release wrote the fixtures: never remake them.

`store` has simulated kept events, and a pool of labels and flags in which one label waits for its event. `group.json`
holds the checkpoint and the changelog of a worker that was killed under `online` with a window open.
"""

import pytest

from stream_icp.monitoring.metrics import Name
from stream_icp.training.updates import refit
from tests.release import probes
from tests.release.released_stores import assert_resumed_alike, copy_of, recorded, resume

SAMPLES = probes.FIXTURES / "release-2"


@pytest.fixture
def store(tmp_path, monkeypatch):
    return copy_of(SAMPLES / "store", tmp_path, monkeypatch)


def test_no_setting_flag_metric_or_argument_is_lost_or_changed():
    now, released = probes.surface(Name), recorded(SAMPLES, "surface")
    assert {name: now[name][: len(was)] for name, was in released.items()} == released


def test_a_killed_worker_is_resumed_with_the_outputs_that_it_would_have_had(store):
    assert_resumed_alike(resume(store, SAMPLES, allowance=3000), SAMPLES)


def test_the_pool_keeps_its_labels_its_verdicts_and_its_price(store):
    resume(store, SAMPLES, allowance=3000)
    results = recorded(SAMPLES, "results")
    labels = store.labels.query("SELECT key, outlier, state FROM labels ORDER BY key")
    verdicts = store.labels.query("SELECT key, outlier FROM flags WHERE outlier IS NOT NULL ORDER BY key")
    assert list(map(list, labels)) == results["labels"]
    assert list(map(list, verdicts)) == results["verdicts"] != []
    assert store.snapshot.read().price == results["price"]


def test_a_refit_learns_every_label_that_has_its_event(store):
    resume(store, SAMPLES, allowance=3000)
    expected = recorded(SAMPLES, "results")["refit"]
    summary = store.load(refit(store)).manifest.summary
    assert (summary.outliers, summary.calibration_inliers) == (expected["outliers"], expected["calibration_inliers"])
    labelled = store.active().labelled()
    frauds = {key.removeprefix("id:") for key, outlier, _ in recorded(SAMPLES, "results")["labels"] if outlier}
    assert set(labelled.ids[labelled.outlier]) == frauds & set(expected["labelled"]) != set()

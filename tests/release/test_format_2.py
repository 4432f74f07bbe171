"""What format 2 stored must always open. The samples hold simulated transactions, and are never remade.

`store` has profiles, reports, kept events, verdicts and a refit, and labels that wait in the pool and the inbox.
`group.json` holds the checkpoint and changelog of a worker that was killed under `online` with a window open.
`own-model` serves a LightGBM file, and `detector.pickle` has a cascade.
"""

import pickle

import pytest

from stream_icp import IntegrativeDetector
from stream_icp.feedback.events.sampling import is_reserved
from stream_icp.training.updates import refit
from tests.release import probes
from tests.release.released_stores import assert_resumed_alike, copy_of, recorded, resume

SAMPLES = probes.FIXTURES / "format-2"


@pytest.fixture
def store(tmp_path, monkeypatch):
    return copy_of(SAMPLES / "store", tmp_path, monkeypatch)


def test_a_killed_worker_is_resumed_with_the_outputs_that_it_would_have_had(store):
    assert_resumed_alike(resume(store, SAMPLES), SAMPLES)


def test_a_refit_finds_every_label_and_kept_event(store):
    resume(store, SAMPLES)
    summary = store.load(refit(store)).manifest.summary
    # That release trained on every confirmed inlier and on no other event of the stream.
    confirmed = [key for (key,) in store.labels.query("SELECT key FROM labels WHERE NOT outlier AND source = 'kept'")]
    reserved = is_reserved([key.removeprefix("id:") for key in confirmed]).sum()
    inliers = summary.training_inliers - len(store.active().traffic().inliers) + reserved
    assert [summary.outliers, inliers, summary.calibration_inliers] == recorded(SAMPLES, "results")["refit"]


def test_an_outside_model_and_a_pickled_cascade_give_the_p_values_that_they_gave(store):
    own, pickled = (
        IntegrativeDetector.load(SAMPLES / "own-model"),
        pickle.loads((SAMPLES / "detector.pickle").read_bytes()),
    )
    for name, detector in (("own-model", own), ("default", pickled)):
        rows = probes.inputs(name.replace("model", "models"))
        assert detector.p_values(*rows).tolist() == pytest.approx(recorded(SAMPLES, "results")[name], abs=1e-6)

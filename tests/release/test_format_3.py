"""What format 3 stored must always open. The samples hold simulated payments, and are never remade.

`store` was fitted with --label-time. Its one version is a refit, with traffic, carried profiles, and calibration rows
in a part that its pruned parent wrote. It has kept events, reports, and a retraction that waits for its time.
`group.json` holds the checkpoint and changelog of a worker that was killed under `online` with a window open.
"""

import pytest

from stream_icp.training.updates import refit
from tests.feedback.helpers import DAY
from tests.release import probes
from tests.release.released_stores import assert_resumed_alike, copy_of, recorded, resume

SAMPLES = probes.FIXTURES / "format-3"
RESULTS = recorded(SAMPLES, "results")


@pytest.fixture
def store(tmp_path, monkeypatch):
    return copy_of(SAMPLES / "store", tmp_path, monkeypatch)


def trained_frauds(store):
    labelled = store.folder(refit(store)).labelled()
    return sorted(labelled.ids[labelled.outlier])


def test_a_killed_worker_is_resumed_with_the_outputs_that_it_would_have_had(store):
    assert_resumed_alike(resume(store, SAMPLES, RESULTS["now"]), SAMPLES)


def test_the_versions_rows_and_profiles_open(store):
    folder, version = store.active(), store.load()
    assert (folder.path / "calibration.order.npz").exists()
    assert (len(version.calibration_rows), len(folder.traffic().inliers)) == (
        RESULTS["calibration"],
        RESULTS["traffic"],
    )
    assert version.pipeline.score(version.calibration_rows)[:, 0] == pytest.approx(
        version.calibration_p_values, abs=2e-3
    )
    assert len(version.profiles["carried_keys"])


def test_a_refit_finds_every_label_and_the_retraction_once_its_time_has_come(store):
    assert trained_frauds(store) == RESULTS["frauds"]
    resume(store, SAMPLES, RESULTS["now"] + 3 * DAY, refit_seconds=1e9)
    assert trained_frauds(store) == [name for name in RESULTS["frauds"] if name != RESULTS["retracted"]]

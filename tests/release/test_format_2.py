"""What format 2 stored must always open. The samples hold simulated transactions, and are never remade.

`store` has profiles, reports, kept events, verdicts and a refit, and labels that wait in the pool and the inbox.
`group.json` holds the checkpoint and changelog of a worker that was killed under `online` with a window open.
`own-model` serves a LightGBM file, and `detector.pickle` has a cascade.
"""

import base64
import json
import pickle
import shutil

import pytest

from stream_icp import IntegrativeDetector
from stream_icp.store import manifest
from stream_icp.store.store import Store
from stream_icp.streaming.connector import Checkpoint
from stream_icp.training.updates import refit
from tests.release import probes
from tests.streaming.memory import Clock, KeyedConnector, Log, drain, worker

SAMPLES = probes.FIXTURES / "format-2"
SETTINGS = {"procedure": "online", "window": 50, "keep_events": "30d", "refit_after": 1000, "alpha": 0.3}


def sample(name):
    return json.loads((SAMPLES / f"{name}.json").read_text())


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "verify_libraries", lambda *_: None)  # as for format 1
    # With new file times: a worker that finds labels long left in the inbox takes them before its first event.
    return Store(shutil.copytree(SAMPLES / "store", tmp_path / "store", copy_function=shutil.copy))


def resume(store):
    log, group = Log(), sample("group")
    log.send((SAMPLES / "events.jsonl").read_bytes().splitlines())
    log.checkpoints[0] = Checkpoint(*group["checkpoint"])
    log.changelog[0] = dict(map(base64.b64decode, pair) for pair in group["changelog"])
    drain(*worker(store, log, Clock(), kind=KeyedConnector, **SETTINGS))
    return log


def test_a_killed_worker_is_resumed_with_the_outputs_that_it_would_have_had(store):
    log = resume(store)
    for output, expected in sample("outputs").items():
        assert expected
        for old, new in zip(expected, log.read(output), strict=True):
            assert {key: new[key] for key in old if key != "event"} == pytest.approx(
                {key: value for key, value in old.items() if key != "event"}, abs=1e-6
            )


def test_a_refit_finds_every_label_and_kept_event(store):
    resume(store)
    summary = store.load(refit(store)).manifest.summary
    assert [summary.outliers, summary.training_inliers, summary.calibration_inliers] == sample("results")["refit"]


def test_an_outside_model_and_a_pickled_cascade_give_the_p_values_that_they_gave(store):
    own, pickled = (
        IntegrativeDetector.load(SAMPLES / "own-model"),
        pickle.loads((SAMPLES / "detector.pickle").read_bytes()),
    )
    for name, detector in (("own-model", own), ("default", pickled)):
        rows = probes.inputs(name.replace("model", "models"))
        assert detector.p_values(*rows).tolist() == pytest.approx(sample("results")[name], abs=1e-6)

"""What the third release offered and stored. That release wrote the fixtures: never remake them.

`store` holds simulated payments. Its one version is a refit whose parent was pruned, with kept events, reports and
verdicts. `group.json` holds the checkpoint and the changelog of a worker that was killed under `online` with a window
open.
"""

import pickle

import pytest

from stream_icp.observer import Name
from stream_icp.training.updates import refit
from tests.release import probes
from tests.release.released_stores import assert_resumed_alike, copy_of, recorded, resume
from tests.stores import command, read_lines

SAMPLES = probes.FIXTURES / "release-3"
RESULTS = recorded(SAMPLES, "results")


@pytest.fixture
def store(tmp_path, monkeypatch):
    return copy_of(SAMPLES / "store", tmp_path, monkeypatch)


def test_no_setting_flag_metric_or_argument_is_lost_or_changed():
    now, released = probes.surface(Name), recorded(SAMPLES, "surface")
    assert {name: now[name][: len(was)] for name, was in released.items()} == released


def test_a_killed_worker_is_resumed_with_the_outputs_that_it_would_have_had(store):
    assert_resumed_alike(resume(store, SAMPLES, RESULTS["now"], allowance=3000), SAMPLES)


def test_a_file_gets_the_p_values_and_the_flags_that_it_got(store, tmp_path):
    expected, events = RESULTS["file"], tmp_path / "events.jsonl"
    events.write_text("".join((SAMPLES / "events.jsonl").read_text().splitlines(keepends=True)[expected["from"] :]))
    options = "--store", store.path, "--input", events, "--output", tmp_path, "--alpha", 0.3, "--window", 100
    assert command("run", *options) == 0
    p_values = [each["p_value"] for each in read_lines(tmp_path / "scores.jsonl")]
    assert p_values == pytest.approx(expected["p_values"], abs=1e-6)
    assert [each["id"] for each in read_lines(tmp_path / "flags.jsonl")] == expected["flags"] != []


def test_a_refit_learns_every_label(store):
    resume(store, SAMPLES, RESULTS["now"], allowance=3000)
    labelled = store.folder(refit(store)).labelled()
    assert sorted(labelled.ids[labelled.outlier]) == RESULTS["frauds"] != []


def test_a_pickled_detector_gives_the_answers_that_it_gave():
    answers = probes.answers("default", pickle.loads((SAMPLES / "detector.pickle").read_bytes()))
    for name, expected in recorded(SAMPLES, "detector").items():
        assert answers[name] == pytest.approx(expected, abs=1e-6)

"""Open a store that a release wrote, and go on from where its worker was killed."""

import base64
import json
import shutil

import pytest

from stream_icp.feedback.store import Store
from stream_icp.store import manifest
from stream_icp.streaming.connector import Checkpoint
from tests.streaming.memory import Clock, KeyedConnector, Log, drain, worker

SETTINGS = {"procedure": "online", "window": 50, "keep_events": "30d", "refit_after": 1000, "alpha": 0.3}


def recorded(samples, name):
    return json.loads((samples / f"{name}.json").read_text())


def copy_of(path, folder, monkeypatch):
    monkeypatch.setattr(manifest, "verify_libraries", lambda *_: None)  # as for format 1
    # With new file times: a worker that finds labels long left in the inbox takes them before its first event.
    return Store(shutil.copytree(path, folder / "store", copy_function=shutil.copy))


def resume(store, samples, now=1000.0, **settings):
    clock = Clock()
    clock.now = now
    log, group = Log(), recorded(samples, "group")
    log.send((samples / "events.jsonl").read_bytes().splitlines())
    log.checkpoints[0] = Checkpoint(*group["checkpoint"])
    log.changelog[0] = dict(map(base64.b64decode, pair) for pair in group["changelog"])
    drain(*worker(store, log, clock, kind=KeyedConnector, **SETTINGS | settings))
    return log


def assert_resumed_alike(log, samples):
    """The window that was open ends as it would have. Later events get the same p-values, and today's rule."""
    released = recorded(samples, "outputs")
    resumed = released["windows"][0]["window"]
    for output, expected in released.items():
        assert expected
        olds, news = (
            [each for each in records if each["window"] == resumed] for records in (expected, log.read(output))
        )
        for old, new in zip(olds, news, strict=True):
            assert old.get("event", new.get("event")) == new.get("event")  # the second release recorded none
            # The third release's samples are in a flood, whose ceiling was a little lower than today's.
            keys = old.keys() - {"event", *(["threshold", "expected_false"] if samples.name.endswith("3") else [])}
            assert {key: new[key] for key in keys} == pytest.approx({key: old[key] for key in keys}, abs=1e-6)
    scored = "id", "p_value", "p_inlier", "p_outlier", "model", "position"
    for old, new in zip(released["scores"], log.read("scores"), strict=True):
        assert [new[key] for key in scored] == pytest.approx([old[key] for key in scored], abs=1e-6)
    assert [each["id"] for each in log.read("flags")] == [each["id"] for each in log.read("scores") if each["flagged"]]

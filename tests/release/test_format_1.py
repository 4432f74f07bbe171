"""What the first release stored must always open. The samples hold simulated transactions, and are never remade.

The store has a version of the paper preset, one of the default, and a refit of that on three labels. Three more labels
wait. The offset was committed after 13 of the 20 events, with windows of 10.
"""

import json
import shutil

import pytest

from stream_icp.feedback.clocks import WallClock
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import PoolUpdate
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.store import manifest
from stream_icp.streaming.connector import Checkpoint
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.updates import refit
from tests.stores import pool_labels
from tests.streaming.memory import Clock, Log, MemoryConnector, drain
from tests.support import ROOT

SAMPLES = ROOT / "tests" / "fixtures" / "format-1"
EVENTS = (SAMPLES / "events.jsonl").read_bytes().splitlines()


@pytest.fixture
def store(tmp_path):
    return Store(shutil.copytree(SAMPLES / "store", tmp_path / "store"))


@pytest.fixture
def any_scikit_learn(monkeypatch):
    """A new scikit-learn alone must not switch these tests off. Should it truly break old estimators, pin it here."""
    monkeypatch.setattr(manifest, "verify_libraries", lambda *_: None)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_each_version_gives_the_p_values_that_it_gave(store, any_scikit_learn, number):
    pipeline = store.load(number).pipeline
    expected = json.loads((SAMPLES / "p-values.json").read_text())[str(number)]
    assert pipeline.score(Decoder(pipeline.schema).decode(EVENTS).rows)[:, 0] == pytest.approx(expected, abs=1e-6)


def test_a_refit_finds_every_row_and_label(store):
    before = store.active().verified().summary
    assert (store.pointer().version, store.pending().changes, store.pins.versions()) == (3, 2, {3})
    after = store.load(refit(store)).manifest.summary
    assert (after.outliers, after.training_inliers) == (before.outliers + 2, before.training_inliers + 1)
    assert after.calibration_inliers == before.calibration_inliers


def test_an_upgraded_pool_keeps_its_labels_and_which_of_them_wait_for_a_refit(store):
    before = pool_labels(store), store.labels.sequence(), store.pending()
    assert PoolUpdate(store).run().waiting == 0
    assert (pool_labels(store), store.labels.sequence(), store.pending()) == before
    assert store.labels.query("PRAGMA user_version") == [(1,)]  # or that release's workers would exit


def test_an_open_window_is_resumed(store, any_scikit_learn):
    log = Log()
    log.send(EVENTS)
    log.checkpoints[0] = Checkpoint(**json.loads((SAMPLES / "offset.json").read_text()))
    connector = MemoryConnector(log)
    connector.leads = False
    drain(Processor(store, connector, StreamSettings(window=10), clock=WallClock(Clock(), background=False)), connector)
    assert [score["id"] for score in log.read("scores")] == [json.loads(event)["id"] for event in EVENTS[13:]]
    (window,) = log.read("windows")
    assert (window["window"], window["size"], window["model"], window["closed_by"]) == ("0-10", 10, 3, "count")

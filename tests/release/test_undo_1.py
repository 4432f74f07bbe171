"""The first stored form of what labels replaced, the labels' offsets, discarded spans and rebuilt profiles.

`undo-1` has only those files, of a store like format 3's on simulated payments. Never remake it.
"""

import shutil

import msgspec
import numpy as np

from stream_icp.features.history import HistoryProfiles
from stream_icp.feedback.labels import statements
from stream_icp.feedback.labels.filing import restore_labels
from stream_icp.feedback.service import as_guest, labels_offset
from stream_icp.feedback.settings import StoreSettings
from stream_icp.feedback.store import Store
from stream_icp.streaming.checkpoint import read_state
from stream_icp.streaming.connector import Checkpoint
from tests.release.probes import FIXTURES
from tests.release.released_stores import recorded

SAMPLES = FIXTURES / "undo-1"
FACTS = recorded(SAMPLES, "facts")


def test_the_store_knows_whom_it_serves_and_its_labels_can_still_be_taken_back(tmp_path):
    store = Store(shutil.copytree(SAMPLES / "store", tmp_path / "store"))
    assert as_guest(store, StoreSettings(keep_events=60)).keep_events == FACTS["keep_events"]
    assert labels_offset(store, 0, 1000) == FACTS["labels"]
    assert store.labels.query("SELECT outlier, count(*) FROM labels GROUP BY 1") == [(1, 20)]
    with store.labels.writing() as database:
        restore_labels(database, statements.withdraw(database, *FACTS["job"]), np.inf)
    assert store.labels.query("SELECT outlier, count(*) FROM labels GROUP BY 1") == [(0, 10)]


def test_the_span_stays_discarded_and_the_partition_has_taken_the_rebuilt_profiles():
    discarded, (start, end) = Store(SAMPLES / "store").discarded, FACTS["span"]
    assert discarded.cover(np.array([start - 1, start, end, end + 1]), np.zeros(4)).tolist() == [0, 1, 1, 0]
    with np.load(SAMPLES / "carried.npz") as arrays:
        profiles = HistoryProfiles({"end": np.zeros(1), **arrays})
    checkpoint = Checkpoint(*FACTS["checkpoint"])
    state = read_state(checkpoint)
    assert state.rebuilt_at == profiles.rebuilt_at == discarded.read()[0].discarded_at
    assert len(profiles.rebuilt_keys) == FACTS["cards"]
    assert state.without_amounts and state.alarms.feed_is_broken
    assert msgspec.json.decode(state.at(checkpoint.offset).metadata) == msgspec.json.decode(checkpoint.metadata)

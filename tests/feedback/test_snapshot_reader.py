"""A worker's copy of the snapshot, on a file system that fails or caches."""

import pytest

from devtools.worker import wait_until
from stream_icp.feedback.snapshot import Snapshot
from stream_icp.feedback.snapshot_reader import SnapshotReader
from stream_icp.observer import Observer


@pytest.mark.parametrize("in_background", [False, True])
def test_a_read_that_fails_is_tried_again(raw, monkeypatch, caplog, in_background):
    raw.snapshot.write(Snapshot(number=3))
    reader, version, read, failures = SnapshotReader(raw.snapshot, Observer()), raw.load(), raw.snapshot.read, [1]

    def fail_once():
        if failures and failures.pop():
            raise OSError("Stale file handle")
        return read()

    def has_it():
        reader.refresh_in_background(version) if in_background else reader.refresh()
        return reader.latest.number == 3

    monkeypatch.setattr(raw.snapshot, "read", fail_once)
    wait_until(has_it, "the snapshot was read", patience=30)
    assert "Stale file handle" in caplog.text


def test_the_snapshot_that_a_checkpoint_names_is_read_though_the_file_seems_unchanged(raw, monkeypatch):
    monkeypatch.setattr(raw.snapshot, "stamp", lambda: (1, 1, 1))
    reader = SnapshotReader(raw.snapshot, Observer())
    reader.refresh()
    raw.snapshot.write(Snapshot(number=3))
    assert reader.reports(raw.load(), 3) is not None

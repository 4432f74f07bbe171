"""What the pool asks of SQLite. `.ci/versions` also runs these on one that ends joined text at a zero byte."""

import sqlite3

import pytest

from stream_icp.errors import StoreError
from stream_icp.feedback.labels.pool import OLDEST_SQLITE, LabelPool
from stream_icp.feedback.labels.tables import set_fact
from stream_icp.feedback.update import PoolUpdate


def test_reports_of_any_bytes_and_several_lengths_reach_the_snapshot_whole(store):
    reports = [b"ab\0\0", b"\0\0\0\0", b"\xff\0\xfe\1", b"a\0", b"cd", bytes(range(256))]
    insert = "INSERT INTO labels (key, outlier, news, received, event, reading, report) VALUES (?, 1, 0, 0, '', '', ?)"
    with store.labels.writing() as database:
        database.executemany(insert, enumerate([*reports, None]))
        set_fact(database, "snapshot", 1)
    PoolUpdate(store).publish()
    assert store.snapshot.read().reports == sorted(reports)


def test_too_old_a_sqlite_is_refused_by_its_version(tmp_path, monkeypatch):
    pool = LabelPool(tmp_path / "labels.sqlite")
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (*OLDEST_SQLITE, 0))
    with pool.writing():
        pass
    assert pool.has("labels")

    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.7.17")
    refusal = rf"needs SQLite 3\.{OLDEST_SQLITE[1]} or later, but this Python has 3\.7\.17"
    with pytest.raises(StoreError, match=refusal):
        pool.sequence()
    with pytest.raises(StoreError, match=refusal), pool.writing():
        pass

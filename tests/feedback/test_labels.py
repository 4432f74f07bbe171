import sqlite3

import pytest

from stream_icp.errors import StoreError
from stream_icp.feedback.labels.filing import bound_labels, file_labels
from stream_icp.feedback.labels.pool import Label, LabelPool
from stream_icp.feedback.labels.statements import TimedLabel
from stream_icp.feedback.labels.tables import LabelState


@pytest.fixture
def pool(tmp_path):
    return LabelPool(tmp_path / "labels.sqlite")


def put(pool, labels, received=5.0, limit=100):
    with pool.writing() as database:
        file_labels(database, [TimedLabel(label, None) for label in labels], received)
        bound_labels(database, limit)


def add(pool, limit=100, **verdicts):
    put(pool, [Label(key, bool(outlier), b"{}") for key, outlier in verdicts.items()], limit=limit)


def labels(pool):
    return [
        Label(*row) for row in pool.query("SELECT key, outlier, event FROM labels WHERE state = 0 ORDER BY sequence")
    ]


def verdicts(pool):
    return {label.key: label.outlier for label in labels(pool)}


def test_an_unused_pool_is_empty_and_makes_no_file(pool):
    assert (labels(pool), pool.sequence(), pool.pending(0), pool.path.exists()) == ([], 0, (0, None), False)


def test_the_last_label_wins_within_and_across_batches(pool):
    put(pool, [Label("a", True, b"1"), Label("a", False, b"2"), Label("b", True, b"3")], 5.0, 100)
    put(pool, [Label("b", True, b"4")], 6.0, 100)
    assert labels(pool) == [Label("a", False, b"2"), Label("b", True, b"4")]


def test_outliers_and_retractions_are_news_but_repeats_and_inliers_are_not(pool):
    add(pool, a=1, b=1, c=0)
    assert pool.pending(0) == (2, 5.0)
    learned = pool.sequence()
    add(pool, a=1, c=0, d=0)
    assert pool.pending(learned).changes == 0
    add(pool, b=0)
    assert pool.pending(learned).changes == 1


def test_the_bound_drops_the_oldest_and_inliers_first(pool):
    add(pool, limit=3, a=1, b=0, c=1, d=0)
    assert verdicts(pool) == {"a": True, "c": True, "d": False}
    add(pool, limit=3, e=1, f=1)
    assert list(verdicts(pool)) == ["c", "e", "f"]
    assert pool.query(f"SELECT key FROM labels WHERE state = {LabelState.RETIRED:d}") == [("a",)]
    assert pool.query("SELECT value FROM facts WHERE name = 'forgotten'") == [(3,)]


def test_a_pool_full_of_frauds_still_has_room_for_confirmed_inliers(pool):
    add(pool, limit=8, **dict.fromkeys("abcdefgh", 1))
    add(pool, limit=8, x=0, y=0, z=0)
    assert list(verdicts(pool)) == [*"cdefgh", "y", "z"]


def test_a_damaged_or_newer_pool_is_named(pool):
    add(pool, a=1)
    with sqlite3.connect(pool.path) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(StoreError, match="newer"):
        add(pool, b=1)
    pool.path.write_bytes(b"not a database, but long enough to look like one" * 9)
    with pytest.raises(StoreError, match=r"labels\.sqlite"):
        labels(pool)

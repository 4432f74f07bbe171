"""A producer's retries."""

import numpy as np
import pytest

from stream_icp.features import retries
from stream_icp.features.entities import enrich
from stream_icp.features.profiles import Profiles, changelog
from stream_icp.inputs.rows import Rows
from tests.features.payments import RELEASED, SCHEMA, named, rows_of, traffic

RECENT = 100


@pytest.fixture(autouse=True)
def short_memory(monkeypatch):
    monkeypatch.setattr(retries, "RECENT_EVENTS", RECENT)


def in_windows(rows, ids, size, restoring=False):
    """The features, the count of retries and the live changelog, with a new owner for each window if `restoring`."""
    profiles, log, parts, retried = Profiles(None), {}, [], 0
    for start in range(0, len(rows), size):
        if restoring:
            profiles = Profiles(None)
            profiles.restore(list(log), list(log.values()))
        enriched = enrich(SCHEMA, rows.take(slice(start, start + size)), profiles, None, ids[start : start + size])
        for keys, values in (changelog(enriched.keys, enriched.states), profiles.log_memos(enriched.states)):
            log |= zip(keys, values, strict=True)
        parts.append(enriched.rows)
        retried += 0 if enriched.retried is None else enriched.retried.sum()
    return Rows.concat(parts), retried, {key: value for key, value in log.items() if value}


@pytest.mark.parametrize(("size", "restoring"), [(1, False), (7, True), (150, True), (5_000, False)])
def test_a_retry_has_its_originals_features_and_changes_no_later_one(size, restoring):
    rows, random = traffic(1_000, days=5)[0], np.random.default_rng(0)
    again = random.choice(1_000, 300)
    order = np.r_[np.arange(1_000), again][np.argsort(np.r_[np.arange(1_000), again + random.uniform(0, RECENT, 300)])]
    found, retried, _ = in_windows(rows.take(order), order.tolist(), size, restoring)
    assert found == enrich(SCHEMA, rows, Profiles(None), None).rows.take(order)
    assert retried == 300


@pytest.mark.parametrize(("size", "restoring"), [(1, False), (7, True), (5_000, False)])
@pytest.mark.parametrize(("back", "retried"), [(RECENT, 1), (RECENT + 1, 0)])
def test_memory_ends_at_the_same_event_for_any_batches(size, restoring, back, retried):
    order = [*range(500), 500 - back]
    _, found, log = in_windows(rows_of([(n, 5, str(n)) for n in order]), order, size, restoring)
    assert found == retried
    assert sum(len(key) != 8 for key in log) <= RECENT / size + 3


@pytest.mark.parametrize(
    ("second", "ids"),
    [
        ((1, 5), "aa"),
        ((0, 6), "aa"),
        ((0, 5, "a", "y"), "aa"),
        ((0, 5), "ab"),
        ((0, 5), [None] * 2),
        ((0, 5), [""] * 2),
    ],
)
def test_a_reused_id_and_an_equal_event_without_that_id_are_no_retries(second, ids):
    found, retried, _ = in_windows(rows_of([(0, 5), second]), list(ids), 2)
    assert (named(found)["card events 1d"][1], retried) == (pytest.approx(1, abs=0.001), 0)


def test_a_released_version_logs_no_memo():
    profiles = Profiles(None)
    assert profiles.log_memos(enrich(RELEASED, rows_of([(0,)]), profiles, None, ["a"]).states) == ([], [])

"""Profiles: their values, odd events, the changelog and eviction."""

import math

import numpy as np
import pytest

from stream_icp.errors import StreamICPError
from stream_icp.features.decay import advance_ordinary
from stream_icp.features.entities import enrich, enrich_history
from stream_icp.features.habits import Remembered
from stream_icp.features.history import replay, without
from stream_icp.features.keys import hashed
from stream_icp.features.profiles import Profiles, beginning_after, changelog
from stream_icp.features.records import Payments, record_format
from stream_icp.features.unobserved import Beginning
from stream_icp.inputs.rows import Rows
from tests.features.payments import DAY, HOUR, RELEASED, SCHEMA, features, named, rows_of, traffic

YEARS = 70 * 365 * DAY
DAILY = [(day * DAY, 40.0 + day % 3 * 10) for day in range(60)]
USUAL, COUNT, GAP = "card usual amount", "card events 1d", "card seconds since last event"


def test_counts_and_means_are_those_of_the_earlier_events_with_fading_weights():
    random = np.random.default_rng(0)
    times, amounts = np.sort(random.uniform(0, 9 * DAY, 200)), random.uniform(20, 80, 200)
    found = features(zip(times, amounts, strict=True))
    for span, scale in {"10m": 600, "1h": HOUR, "1d": DAY, "7d": 7 * DAY, "30d": 30 * DAY}.items():
        weights = np.tril(np.exp(-3 * np.abs(times[:, None] - times) / scale), -1)
        np.testing.assert_allclose(found[f"card events {span}"], weights.sum(axis=1), rtol=1e-6, atol=1e-9)
        if span in ("1h", "1d", "7d"):
            means = (weights @ amounts)[1:] / weights.sum(axis=1)[1:]
            np.testing.assert_allclose(found[f"card mean amount {span}"][1:], means, rtol=1e-6)
            np.testing.assert_allclose(found[f"amount over card mean {span}"][1:], amounts[1:] / means, rtol=1e-6)
    np.testing.assert_allclose(found[GAP], [30 * DAY, *np.diff(times)], atol=1e-5)
    assert found[USUAL][-1] == pytest.approx(50, abs=6)


def test_a_late_event_counts_as_no_time_passed():
    found = features([(0,), (10 * DAY,), (5 * DAY,), (10 * DAY + 60,)])
    assert found[GAP][2:].tolist() == [0, 60]
    assert found[COUNT][2:] == pytest.approx([1, 2], abs=0.01)


def test_a_time_far_in_the_future_leaves_no_trace():
    spoilt, clean = features([*DAILY[:30], (YEARS,), *DAILY[30:]]), features(DAILY)
    for name, values in clean.items():
        np.testing.assert_array_equal(np.delete(spoilt[name], 30), values)


@pytest.mark.parametrize("at", [0, 1, 2, 20])
@pytest.mark.parametrize(
    "odd", [(YEARS, 50), (-YEARS, 50), (80 * DAY, 50), (None, 1e300), (None, 1e-9), (None, 0), (None, math.nan)]
)
def test_a_profile_recovers_from_one_absurd_event(at, odd):
    event = (at * DAY - 1 if odd[0] is None else odd[0], odd[1])
    spoilt, clean = features([*DAILY[:at], event, *DAILY[at:]]), features(DAILY)
    for name, values in clean.items():
        assert spoilt[name][-1] == pytest.approx(values[-1], rel=0.1, abs=0.2), name


def test_refunds_count_by_their_size_and_a_missing_amount_only_as_an_event():
    found = features([(0, -40), (1, 60), (2, math.nan), (3, -100)])
    assert found[USUAL].tolist() == [40, 40, 50, 50]
    np.testing.assert_array_equal(found["amount over card usual"], [1, 1.5, math.nan, 2])
    assert found[COUNT] == pytest.approx([0, 1, 2, 3], abs=0.001)


def test_events_without_an_entity_share_no_profile():
    assert features([(second, 50, None) for second in range(3)])[COUNT].tolist() == [0, 0, 0]


def test_the_changelog_format_never_changes():
    enriched = enrich(RELEASED, rows_of([(0, 50.0)]), Profiles(None), None)
    (key,), (value,) = changelog(enriched.keys, enriched.states)
    assert key.hex() == "f83d494ca64d0400"
    assert value[0] == 1
    assert np.frombuffer(value[1:], "<f8").tolist() == [1.7e9, -math.inf, 0, 0, 1, 50, 25, 1, 1, 1, 1, 1, 50, 50, 50]
    for foreign in (b"\x02" + value[1:], b"\x03" + value * 2, value[:-1], b""):
        with pytest.raises(StreamICPError, match="changelog"):
            Profiles(None).restore([key], [foreign])


def test_a_worker_restored_at_any_point_gives_the_same_features():
    rows, fraud = traffic(1_500)
    history = enrich_history(SCHEMA, rows.take(slice(500)), fraud[:500])[1]
    stream = rows.take(np.random.default_rng(0).normal(np.arange(1_500), 30).argsort()[450:])
    stream.numbers[::50, 1] += YEARS
    parts, keys, values, beginning = [], [], [], Beginning()
    for start in range(0, len(stream), 37):
        profiles = Profiles(history)
        profiles.restore(keys, values)
        profiles.beginning = beginning
        enriched = enrich(SCHEMA, stream.take(slice(start, start + 37)), profiles, None)
        changes, beginning = changelog(enriched.keys, enriched.states), beginning_after(enriched.states) or beginning
        parts, keys, values = [*parts, enriched.rows], keys + changes[0], values + changes[1]
    assert Rows.concat(parts) == enrich(SCHEMA, stream, Profiles(history), None).rows


def test_an_event_that_history_holds_gets_its_old_features_and_does_not_count_twice():
    rows, fraud = traffic(1_200)
    history = enrich_history(SCHEMA, rows.take(slice(800)), fraud[:800])[1]
    whole = enrich(SCHEMA, rows, Profiles(None), None).rows
    replayed = enrich(SCHEMA, rows.take(slice(300, None)), Profiles(history), None)
    assert replayed.rows == whole.take(slice(300, None))
    assert changelog(replayed.keys[:500], replayed.states[:500]) == ([], [])


def test_a_new_event_in_the_last_second_of_history_counts():
    history = enrich_history(SCHEMA, rows_of([(0, 5)]), np.array([False]))[1]
    assert named(enrich(SCHEMA, rows_of([(0, 6), (0, 7)]), Profiles(history), None).rows)[COUNT].tolist() == [1, 2]


def test_a_newer_history_replaces_an_older_profile():
    profiles = Profiles(None)
    enrich(SCHEMA, rows_of(DAILY[:10]), profiles, None)
    profiles.rebase(enrich_history(SCHEMA, rows_of(DAILY[:40]), np.zeros(40, bool))[1])
    found = named(enrich(SCHEMA, rows_of(DAILY[10:]), profiles, None).rows)
    np.testing.assert_array_equal(found["card events 30d"], features(DAILY)["card events 30d"][10:])


def test_erased_events_are_as_if_history_never_had_them():
    rows, fraud = traffic(600)
    others = (rows.categories[:, 0] != "card 7") | (rows.numbers[:, 1] < rows.numbers[300, 1])
    erased = without(enrich_history(SCHEMA, rows, fraud)[1], hashed("s", "card", ["card 7"]), rows.numbers[~others, 1])
    for name, array in enrich_history(SCHEMA, rows.take(others), fraud[others])[1].items():
        np.testing.assert_array_equal(erased[name], array)


def test_evicting_idle_entities_changes_no_feature():
    rows, _ = traffic(12_000, days=600, cards=3_000)
    profiles, parts, evicted = Profiles(None), [], 0
    for start in range(0, len(rows), 500):
        parts.append(enrich(SCHEMA, rows.take(slice(start, start + 500)), profiles, None).rows)
        evicted += len(profiles.expire())
    assert evicted > 1_000
    assert Rows.concat(parts) == enrich(SCHEMA, rows, Profiles(None), None).rows


def test_absurd_times_evict_nobody():
    profiles = Profiles(None)
    enrich(SCHEMA, rows_of([(n + YEARS * (n % 2 or n > 1_700), 5, str(n)) for n in range(2_000)]), profiles, None)
    assert profiles.expire() == []


def test_profiles_that_do_not_fit_in_memory_change_no_feature_and_still_expire():
    rows, _ = traffic(6_000, days=300, cards=1_500)
    roomy, cramped = Profiles(None), Profiles(None)
    for start in range(0, len(rows), 500):
        part = rows.take(slice(start, start + 500))
        assert enrich(SCHEMA, part, cramped, None).rows == enrich(SCHEMA, part, roomy, None).rows
        assert cramped.held.fit(100) > 0
        assert len(cramped.held.in_memory) == 95
        assert sorted(cramped.expire()) == sorted(roomy.expire())
    assert 500 < len(cramped) == len(roomy) < 1_400


def test_a_restore_replaces_and_deletes_profiles_that_are_not_in_memory():
    source, restored = Profiles(None), Profiles(None)
    for day in (0, 1):
        enriched = enrich(SCHEMA, rows_of([(day * DAY + n, 5, str(n)) for n in range(150)]), source, None)
        keys, values = changelog(enriched.keys, enriched.states)
        restored.restore(keys, values)
        restored.held.fit(10)
    restored.restore(keys[:50], [None] * 50)
    assert len(restored) == 100
    found = named(enrich(SCHEMA, rows_of([(DAY + 200, 5, str(n)) for n in range(150)]), restored, None).rows)
    assert np.bincount(found["card events 30d"].round().astype(int)).tolist() == [50, 0, 100]


@pytest.mark.parametrize(
    ("seed", "remembered"),
    list(
        enumerate(
            [None, Remembered((), (), DAY), Remembered(("a", "b"), ("c",), 30 * DAY), Remembered(("a",), (), HOUR)]
        )
    ),
)
def test_a_large_batch_gives_the_bits_of_single_events(seed, remembered, monkeypatch):
    random, count = np.random.default_rng(seed), 6_000
    keys = np.where(random.random(count) < 0.1, random.integers(0, 3, count), random.integers(3, 80, count))
    times = np.cumsum(random.choice([0, 1, 300, 1e7], count, p=[0.1, 0.4, 0.4995, 0.0005]))
    times += random.choice([0, -3 * DAY, YEARS], count, p=[0.97, 0.025, 0.005])
    amounts = random.lognormal(3, 1, count) * random.choice([1, 0, 1e4, math.nan], count, p=[0.94, 0.02, 0.02, 0.02])
    columns = len(remembered.watched + remembered.categories) if remembered else 0
    tags = random.integers(25, size=(count, columns), dtype=np.uint16)
    form, events = record_format(remembered), Payments(keys.astype(np.uint64), times, amounts, tags)
    history = replay(form, events.take(np.flatnonzero(times[:300] < YEARS)))[1]
    singly, together, at_once = Profiles(history), Profiles(history), []
    monkeypatch.setattr(
        "stream_icp.features.decay.advance_ordinary",
        lambda *arguments: at_once.append(len(arguments[0])) or advance_ordinary(*arguments),
    )

    expected = [singly.update(form, events.take(slice(at, at + 1))) for at in range(200, count)]
    found = together.update(form, events.take(slice(200, None)))

    assert sum(at_once) > count / 3
    np.testing.assert_array_equal(found.features, np.concatenate([each.features for each in expected]))
    assert found.states[:, 0].tolist() == [each.states[0, 0] for each in expected]

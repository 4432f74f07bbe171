"""Counts of frauds on a watched value, while fraud is spread wider than in the time that calibrates."""

import numpy as np
import pytest

from stream_icp.features.reports import Reports, report_measures
from stream_icp.features.spread import Spread
from stream_icp.features.wording import describe
from tests.features.payments import DAY, schema_of

SHOPS, DAYS, WAVE = 2_000, 200, 150
KINDS = {"one delay": {}, "label times": {"delays": tuple(np.linspace(DAY, 5 * DAY, 101).tolist())}}


def frauds(in_the_wave, seed=0):
    """Thirty a day on random cards and shops, and from day `WAVE` on so many more."""
    random = np.random.default_rng(seed)
    days = np.append(random.uniform(0, DAYS, 30 * DAYS), random.uniform(WAVE, DAYS, in_the_wave * (DAYS - WAVE)))
    keys = random.integers((10**6, 1), (10**6 + SHOPS, SHOPS + 1), (len(days), 2)).astype(np.uint64)
    return days * DAY, keys


def fitted(kind):
    widest = Reports(schema_of(**KINDS[kind]), *frauds(0)).widest_spread(0, WAVE * DAY)
    return schema_of(**KINDS[kind], widest_spread=widest)


def of_every_shop(schema, times, keys, day):
    """By shop, the features of its card and its own."""
    shops = np.arange(1, SHOPS + 1, dtype=np.uint64)
    found = Reports(schema, times, keys).features(np.full(SHOPS, day * DAY), np.column_stack([shops + 10**6, shops]))
    return found.reshape(SHOPS, 2, len(report_measures(schema.entities)))


def test_the_spread_is_a_plain_count_of_the_keys_that_have_a_fraud():
    random = np.random.default_rng(0)
    keys, starts = random.integers(1, 30, 300).astype(np.uint64), random.integers(100, size=300).astype(float)
    ends, times = starts + random.integers(-2, 12, 300), np.arange(-1, 115, 0.5)
    expected = [len(set(keys[(starts < time) & (time <= ends)])) for time in times]
    spread = Spread(keys, starts, ends)
    assert spread.at(times).tolist() == expected
    for start in range(0, 220, 10):
        assert spread.widest(times[start], times[start + 9]) == max(expected[start : start + 10])


@pytest.mark.parametrize("kind", KINDS)
def test_a_wave_makes_honest_shops_look_compromised_unless_counts_are_scaled(kind):
    wave, plain = frauds(90), schema_of(**KINDS[kind])
    before, unscaled, scaled = (
        of_every_shop(schema, *wave, day) for schema, day in ((plain, 140), (plain, 199), (fitted(kind), 199))
    )
    suspected = [np.mean(each[:, 1, 0] >= 1.5) for each in (before, unscaled, scaled)]
    assert suspected[2] <= suspected[0] < suspected[1] / 5
    assert np.array_equal(scaled[:, 0], unscaled[:, 0]) and np.array_equal(scaled[..., -2:], unscaled[..., -2:])


@pytest.mark.parametrize("kind", KINDS)
def test_neither_history_nor_an_attack_on_one_shop_is_scaled(kind):
    times, keys = frauds(0)
    times, keys = np.append(times, np.full(5_000, 120 * DAY)), np.vstack([keys, np.tile(keys[:1], (5_000, 1))])
    for day in (20, 126, 149):
        found = of_every_shop(fitted(kind), times, keys, day)
        assert np.allclose(found, of_every_shop(schema_of(**KINDS[kind]), times, keys, day), rtol=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_a_later_wave_changes_no_earlier_feature(kind):
    times, keys = frauds(90)
    known = times < 170 * DAY
    assert np.array_equal(
        of_every_shop(fitted(kind), times, keys, 170), of_every_shop(fitted(kind), times[known], keys[known], 170)
    )


def test_a_reason_never_gives_a_scaled_count_as_the_true_one():
    schema, wave = fitted("one delay"), frauds(90)
    scaled, true = (of_every_shop(each, *wave, 199)[:, 1, 0] for each in (schema, schema_of()))
    for value, count in set(zip(scaled[true > 0].tolist(), true[true > 0].tolist(), strict=True)):
        assert 1 <= int(describe(schema, "shop frauds 7d", value).partition(": at least ")[2]) <= count
    assert describe(schema, "shop frauds 7d", 3.0).endswith(": 3")

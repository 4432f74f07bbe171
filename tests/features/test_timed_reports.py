"""Reports when each label has its own time."""

import numpy as np
import pytest

from stream_icp.features.derived import derived
from stream_icp.features.entities import times_and_keys
from stream_icp.features.reports import Reports, report_spans
from stream_icp.features.timed_reports import counting_times
from stream_icp.features.wording import describe
from tests.features.payments import DAY, HOUR, SCHEMA, schema_of, traffic

DELAYS = tuple(np.linspace(DAY, 21 * DAY, 101).tolist())
TIMED = schema_of(delays=DELAYS)


@pytest.fixture(scope="module")
def events():
    """Times, keys, which are fraud, and the frauds' label times, many of which tie with events."""
    times, keys = times_and_keys(TIMED, traffic(1_500, days=90)[0])
    random = np.random.default_rng(1)
    fraud = random.random(len(times)) < 0.4
    return times, keys, fraud, times[fraud] + random.integers(2, 60, fraud.sum()) * DAY


def test_features_equal_a_plain_count_of_the_frauds_known_before_each_event(events):
    times, keys, fraud, labelled = events
    spans, expected = report_spans(TIMED.entities.horizon, DELAYS), []
    for time, row in zip(times, keys, strict=True):
        for column, key in enumerate(row):
            ages = time - times[fraud][(keys[fraud, column] == key) & (key != 0) & (labelled < time)]
            ages = ages[ages < spans[-1]]
            expected += [(ages < span).sum() for span in spans]
            expected += [ages.min(initial=spans[-1]) / DAY, ages.max(initial=0) / DAY]
    found = Reports(TIMED, times[fraud], keys[fraud], labelled).features(times, keys)
    assert found.ravel().tolist() == expected


def test_labels_that_are_not_due_and_their_order_change_nothing(events):
    times, keys, fraud, labelled = events
    labelled = np.where(np.arange(len(labelled)) % 3, labelled, times[fraud] + HOUR)
    now = np.median(times)
    due = np.random.default_rng(0).permutation(np.flatnonzero(labelled < now))
    whole = Reports(TIMED, times[fraud], keys[fraud], labelled).features(times, keys)
    part = Reports(TIMED, times[fraud][due], keys[fraud][due], labelled[due]).features(times, keys)
    assert np.array_equal(whole[times <= now], part[times <= now])
    assert not np.array_equal(whole, part)


@pytest.mark.parametrize("delay", [np.nan, 4 * HOUR])
def test_a_label_that_is_too_soon_or_has_no_time_waits_as_those_of_history_did(events, delay):
    times, keys = events[:2]
    waited = counting_times(DELAYS, times, keys, times + delay) - times
    assert np.quantile(waited, [0.1, 0.5, 0.9]) / DAY == pytest.approx([3, 11, 19], abs=0.8)
    assert np.array_equal(waited, counting_times(DELAYS, times, keys, None) - times)


def test_no_label_counts_before_its_own_time(events):
    times, keys = events[:2]
    assert (counting_times(DELAYS, times, keys, times + 1.3 * DAY) >= times + 1.3 * DAY).all()


def test_without_delays_label_times_are_ignored(events):
    times, keys, fraud, labelled = events
    given, plain = (Reports(SCHEMA, times[fraud], keys[fraud], each) for each in (labelled, None))
    assert np.array_equal(given.features(times, keys), plain.features(times, keys))


def test_without_frauds_every_feature_says_so_under_a_name_of_its_own(events):
    times, keys = events[:2]
    values = Reports(TIMED, times[:0], keys[:0]).features(times, keys)[0]
    names = [feature.name for feature in derived(TIMED.entities) if feature.is_report]
    assert not set(names) & {feature.name for feature in derived(SCHEMA.entities)}
    for name, value in zip(names, values, strict=True):
        assert describe(TIMED, name, value).startswith("no confirmed fraud")

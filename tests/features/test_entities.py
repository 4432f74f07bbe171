"""Reports, and what holds of all derived features: one result, and no look at the future."""

import math

import numpy as np
import pytest

from stream_icp.features.derived import derived
from stream_icp.features.entities import (
    enrich,
    enrich_history,
    model_schema,
    times_and_keys,
    usable,
)
from stream_icp.features.profiles import Profiles
from stream_icp.features.reports import Reports
from stream_icp.features.wording import describe
from stream_icp.inputs.rows import Rows
from tests.features.payments import DAY, SCHEMA, features, named, rows_of, schema_of, traffic


def reports_of(frauds, schema=SCHEMA):
    return Reports(schema, *times_and_keys(schema, frauds))


def streamed(rows, fraud, schema=SCHEMA, size=10_000):
    """As in a run on files, which has every label before its first event."""
    profiles, reports = Profiles(None), reports_of(rows.take(fraud), schema)
    starts = range(0, len(rows), size)
    return Rows.concat([enrich(schema, rows.take(slice(at, at + size)), profiles, reports).rows for at in starts])


def test_reports_count_the_frauds_that_are_due():
    reports = reports_of(rows_of([(0, 5, "a", "x"), (10 * DAY, 5, "b", "x"), (10 * DAY, 5, "c", None)]))
    found = features(
        [(day * DAY, 5, "z", "x") for day in (0.5, 1, 9, 11, 31, 41)] + [(11 * DAY, 5, "b", None)], reports
    )
    assert found["shop frauds 7d"].tolist() == [0, 1, 0, 1, 0, 0, 0]
    assert found["shop frauds 30d"].tolist() == [0, 1, 1, 2, 1, 0, 0]
    assert found["shop days since last fraud"].tolist() == [31, 1, 9, 1, 21, 31, 31]
    assert found["shop days since first fraud"].tolist() == [0, 1, 9, 11, 21, 0, 0]
    assert found["card frauds 30d"].tolist() == [0, 0, 0, 0, 0, 0, 1]


def test_no_event_sees_its_own_report_even_without_a_delay():
    schema, events = schema_of(label_delay=0.0), [(0,), (0.001,)]
    assert features(events, reports_of(rows_of(events), schema), schema)["shop frauds 7d"].tolist() == [0, 1]


@pytest.mark.parametrize("changes", [{}, {"entity": None}, {"watch": ()}, {"amount": None}, {"horizon": DAY}])
@pytest.mark.parametrize("size", [1, 13, 10_000])
def test_history_and_a_stream_in_any_batches_agree_bit_for_bit(changes, size):
    schema, (rows, fraud) = schema_of(**changes), traffic(500)
    expected = enrich_history(schema, rows, fraud)[0].rows
    assert streamed(rows, fraud, schema, size) == expected
    visible = model_schema(schema)
    assert (expected.numbers.shape[1], expected.categories.shape[1]) == (len(visible.numeric), len(visible.categorical))


def test_partitions_by_entity_and_shuffled_history_give_the_same_features():
    rows, fraud = traffic(2_000)
    rows.numbers[:, 1] += np.arange(2_000) / 100
    expected, reports = enrich_history(SCHEMA, rows, fraud)[0], reports_of(rows.take(fraud))
    for partition in range(3):
        own = expected.keys[:, 0] % 3 == partition
        assert enrich(SCHEMA, rows.take(own), Profiles(None), reports).rows == expected.rows.take(own)
    order = np.random.default_rng(0).permutation(2_000)
    assert enrich_history(SCHEMA, rows.take(order), fraud[order])[0].rows == expected.rows.take(order)


@pytest.mark.parametrize("compute", [streamed, lambda rows, fraud: enrich_history(SCHEMA, rows, fraud)[0].rows])
@pytest.mark.parametrize("at", [300, 900, 1_500])
def test_no_later_event_and_no_label_that_is_not_due_changes_a_feature(compute, at):
    rows, fraud = traffic(2_000)
    known = slice(at + 1)
    expected = compute(rows, fraud).take(known)
    assert compute(rows.take(known), fraud[known]) == expected

    other, _ = traffic(2_000, seed=1)
    other.numbers[:, 1] = rows.numbers[:, 1]
    future = Rows.concat([rows.take(known), other.take(slice(at + 1, None))])
    age = rows.numbers[at, 1] - rows.numbers[:, 1]
    assert compute(future, fraud ^ (age < DAY)).take(known) == expected
    assert compute(future, fraud ^ (age < 2 * DAY)).take(known) != expected


def test_no_feature_grows_with_the_calendar():
    rows, fraud = traffic(40_000, days=400, cards=100)[0], np.arange(40_000) % 30 == 0
    days = (rows.numbers[:, 1] - rows.numbers[0, 1]) / DAY
    found = named(enrich_history(SCHEMA, rows, fraud)[0].rows)
    for feature in derived(SCHEMA.entities):
        early, late = found[feature.name][(days > 31) & (days < 120)], found[feature.name][days > 310]
        assert abs(np.nanmean(late) - np.nanmean(early)) < 0.3 * np.nanstd(early), feature.name


def test_keys_depend_on_the_salt_and_the_column():
    rows = rows_of([(0, 5, "7", "7"), (0, 5, None, "7")])
    keys = times_and_keys(SCHEMA, rows)[1]
    assert (keys[1, 0], keys[1, 1]) == (0, keys[0, 1])
    assert len({*keys[0], *times_and_keys(schema_of(salt="t"), rows)[1][0]}) == 4


def test_an_event_without_a_time_is_refused_by_name():
    (at, rejection), *others = usable(SCHEMA, rows_of([(0,), (math.nan,)])).items()
    assert (at, others) == (1, [])
    assert "'time' is missing" in rejection.detail


def test_features_are_described_in_words():
    assert describe(SCHEMA, "amount over card usual", 5.21) == "amount is 5.21 times what is usual for this card"
    assert describe(SCHEMA, "shop days since last fraud", 31.0).startswith("no confirmed fraud on this shop")
    assert describe(SCHEMA, "amount", 5.0) is None
    assert describe(SCHEMA, "card seconds since same shop", 30 * DAY) == "this shop is new for this card"
    assert describe(SCHEMA, "card seconds since same shop", math.nan) == "shop is missing"
    short = schema_of(horizon=10 * DAY)
    assert describe(short, "shop frauds 60h", 2.0) == "confirmed frauds on this shop in the last 3.5 days: 2"
    assert len({describe(SCHEMA, f.name, 2.0) for f in derived(SCHEMA.entities)}) == len(derived(SCHEMA.entities))

"""What an entity has used before, and the two feature sets side by side."""

import math

import numpy as np
import pytest

from stream_icp.features.categories import worth_remembering
from stream_icp.features.entities import enrich, enrich_history
from stream_icp.features.habits import SLOTS
from stream_icp.features.profiles import Profiles, beginning_after, changelog
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema
from tests.features.payments import DAY, HOUR, RELEASED, SCHEMA, features, named, schema_of, traffic

SINCE, USES, NEW = "card seconds since same shop", "card events with same shop", "card new shop recently"
NEVER = 30 * DAY


def test_a_profile_knows_whether_how_often_and_how_lately_it_met_a_value():
    found = features([(hour * HOUR, 5, "a", shop) for hour, shop in enumerate(["x", "y", "x", "x", None, "z"])])
    np.testing.assert_array_equal(found[SINCE], [NEVER, NEVER, 2 * HOUR, HOUR, math.nan, NEVER])
    assert found[USES] == pytest.approx([0, 0, 1, 2, 0, 0], abs=0.02)
    hourly = (23 / 24) ** 3
    assert found[NEW][[0, 1, 2, 5]] == pytest.approx([1, 1 + hourly, hourly + hourly**2, 1 + hourly**4 + hourly**5])


def test_features_follow_a_plain_search_of_the_earlier_events():
    rows, _ = traffic(1_500, days=150, cards=10)
    rows.categories[:, 1] = [shop and shop[-1] for shop in rows.categories[:, 1]]  # few enough for the slots
    found, times = named(enrich(SCHEMA, rows, Profiles(None), None).rows), rows.numbers[:, 1]
    for column, name in ((1, "shop"), (2, "country")):
        last = {}
        for at, (card, value) in enumerate(rows.categories[:, [0, column]]):
            if card and value:
                expected = min(times[at] - last.get((card, value), -math.inf), NEVER)
                assert found[f"card seconds since same {name}"][at] == expected
                assert (found[f"card events with same {name}"][at] == 0) == (expected == NEVER)
                last[card, value] = times[at]


@pytest.mark.parametrize(("others", "known"), [(SLOTS - 1, True), (SLOTS, False)])
def test_the_value_that_was_met_longest_ago_makes_room(others, known):
    shops = ["x", *map(str, range(others)), "x"]
    assert (features([(at, 5, "a", shop) for at, shop in enumerate(shops)])[SINCE][-1] < NEVER) == known


def test_recent_sums_and_previous_amounts():
    found = features([(0, 10), (1, 20), (2, math.nan), (3, 40), (4, 80)])
    assert found["card previous amount"].tolist() == [10, 10, 20, 20, 40]
    assert found["card third previous amount"][-1] == 10
    assert features([(0, 10), (1, 20), (2, 5)])["card total amount 1d"] == pytest.approx([0, 10, 30], abs=0.01)


def test_an_entity_that_is_back_after_a_long_silence_remembers_only_what_followed():
    old, back = [(0, 9, "a", "x")], [(200 * DAY, 5, "a", "y"), (201 * DAY, 6, "a", "y"), (202 * DAY, 7, "a", "x")]
    for name, values in features(back).items():
        np.testing.assert_array_equal(features(old + back)[name][1:], values)


def test_a_record_has_the_stated_size_however_much_happens():
    enriched = enrich(SCHEMA, traffic(2_000)[0], Profiles(None), None)
    assert set(map(len, changelog(enriched.keys, enriched.states)[1])) == {145 + 138 + 130}


def test_the_second_feature_set_only_adds_to_the_first():
    rows, fraud = traffic(1_000)
    both = named(enrich_history(SCHEMA, rows, fraud)[0].rows)
    for name, values in named(enrich_history(RELEASED, rows, fraud)[0].rows, RELEASED).items():
        np.testing.assert_array_equal(both[name], values)


@pytest.mark.parametrize(
    "before", [RELEASED, schema_of(categories=()), schema_of(watch=("country",), categories=("shop",))]
)
def test_records_of_another_layout_keep_their_activity_and_take_historys_habits(before):
    rows, fraud = traffic(3_000, cards=100)
    past, between, now = (rows.take(slice(at, at + 1_000)) for at in (0, 1_000, 2_000))
    served = enrich(before, between, Profiles(enrich_history(before, past, fraud[:1_000])[1]), None)
    profiles = Profiles(enrich_history(SCHEMA, past, fraud[:1_000])[1])
    profiles.restore(*changelog(served.keys, served.states))
    profiles.beginning = beginning_after(served.states)

    found = named(enrich(SCHEMA, now, profiles, None).rows)

    whole = named(enrich(SCHEMA, rows, Profiles(None), None).rows.take(slice(2_000, None)))
    for name in named(enrich(RELEASED, now, None, None).rows, RELEASED):
        np.testing.assert_array_equal(found[name], whole[name])
    assert np.mean(found["card events with same country"][:50] > 0) > 0.8


def test_a_released_version_writes_released_records_whatever_it_restored():
    rows, _ = traffic(2_000, cards=100)
    written = []
    for before in (RELEASED, SCHEMA):
        profiles = Profiles(None)
        enrich(before, rows.take(slice(1_000)), profiles, None)
        enriched = enrich(RELEASED, rows.take(slice(1_000, None)), profiles, None)
        written.append(changelog(enriched.keys, enriched.states))
    assert written[0] == written[1]


def test_the_categories_in_which_a_new_value_means_fraud_are_remembered():
    random, count = np.random.default_rng(0), 5_000
    cards, fraud = random.integers(100, size=count), random.random(count) < 0.02
    columns = {"card": cards, "home": cards % 7, "zone": np.where(fraud, random.integers(50, size=count), 99)}
    columns |= {f"noise {at}": random.integers(5, size=count) for at in range(5)}
    rows = Rows(np.empty((count, 0)), np.column_stack([*columns.values()]).astype(str).astype(object))
    schema = Schema(tuple(Field(name, "category") for name in columns))
    chosen = worth_remembering(schema, SCHEMA.entities, rows, fraud)
    assert len(chosen) == 3
    assert "zone" in chosen
    assert not {"home", "card"} & {*chosen}

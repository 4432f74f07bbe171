"""A stream that starts long after history, and versions that carry profiles forward."""

import msgspec
import numpy as np
import pytest

from stream_icp.features.carried import carry_forward
from stream_icp.features.entities import enrich, enrich_history
from stream_icp.features.history import HistoryProfiles, without, without_entities
from stream_icp.features.keys import hashed
from stream_icp.features.profiles import Profiles
from stream_icp.inputs.rows import Rows
from tests.features.payments import DAY, HOUR, RELEASED, SCHEMA, named, rows_of, traffic

ROWS = traffic(6_000, days=60, cards=600)[0]
ROWS.numbers[:, 1] += np.arange(6_000) / 8  # no two events in one moment
PAST, KEPT, NEXT = (ROWS.take(slice(at, at + 2_000)) for at in (0, 2_000, 4_000))


def history_of(rows, schema=SCHEMA):
    return enrich_history(schema, rows, np.zeros(len(rows), bool))[1]


def later(rows, days):
    return Rows(rows.numbers + np.array([0, days * DAY]), rows.categories)


def scored(rows, arrays, schema=SCHEMA):
    return enrich(schema, rows, Profiles(arrays), None)


def same_features(first, second):
    """Apart from the time itself."""
    return np.array_equal(*(np.delete(each.rows.numbers, 1, axis=1) for each in (first, second)), equal_nan=True)


def chunks(kept, order=None, size=300):
    order = np.arange(len(kept.rows)) if order is None else order
    parts = [order[at : at + size] for at in range(0, len(order), size)]
    return [(kept.rows.take(part), kept.times[part], kept.keys[part]) for part in parts]


@pytest.mark.parametrize("schema", [RELEASED, SCHEMA])
@pytest.mark.parametrize("days", [2, 60, 200])
def test_unobserved_time_is_not_silence(schema, days):
    history = history_of(PAST, schema)
    assert same_features(scored(later(KEPT, days), history, schema), scored(KEPT, history, schema))


@pytest.mark.parametrize("wrong_time", [HOUR, 70 * 365 * DAY])
def test_a_wrong_first_time_spoils_one_more_event_at_most(wrong_time):
    history, first = history_of(PAST), rows_of([(0, 5, "stranger")])
    first.numbers[0, 1] = PAST.numbers[-1, 1] + wrong_time
    found = named(scored(Rows.concat([first, later(KEPT, 60)]), history).rows)["card seconds since last event"]
    assert found[2:] == pytest.approx(
        named(scored(KEPT, history).rows)["card seconds since last event"][1:], abs=6 * HOUR
    )


def test_a_lull_that_history_also_had_is_silence():
    weekdays = [(day * DAY + hour * HOUR,) for day in range(28) if day % 7 < 5 for hour in (9, 17)]
    found = named(scored(rows_of(weekdays[30:]), history_of(rows_of(weekdays[:30]))).rows)
    assert found["card seconds since last event"][0] == 64 * HOUR


def test_a_later_fit_that_saw_the_unobserved_time_is_believed():
    profiles, between = Profiles(history_of(PAST)), rows_of([(30 * DAY, 5, "new")])
    enrich(SCHEMA, rows_of([(40 * DAY + n, 5, "other") for n in range(20)]), profiles, None)
    profiles.rebase(history_of(Rows.concat([PAST, between, rows_of([(40 * DAY + 5, 5, "other")])])))
    found = named(enrich(SCHEMA, rows_of([(41 * DAY, 5, "new")]), profiles, None).rows)
    assert found["card seconds since last event"][0] == 11 * DAY


@pytest.mark.parametrize("schema", [RELEASED, SCHEMA])
@pytest.mark.parametrize(("first_gap", "second_gap"), [(0, 0), (200, 0), (60, 60)])
def test_a_new_group_on_carried_profiles_goes_on_as_the_old_one_would(schema, first_gap, second_gap):
    history = history_of(PAST, schema)
    kept = scored(later(KEPT, first_gap), history, schema)
    repeated = np.sort(np.r_[np.arange(2_000), np.arange(0, 2_000, 3)])
    halfway = carry_forward(schema, history, chunks(kept, repeated[:1_000], size=77))
    carried = carry_forward(schema, halfway, chunks(kept, repeated, size=2))
    found = scored(later(NEXT, first_gap + second_gap), carried, schema)
    assert same_features(found, scored(NEXT, history_of(Rows.concat([PAST, KEPT]), schema), schema))
    assert len(carried["carried"]) == len(set(kept.keys[:, 0].tolist()) - {0})
    assert carry_forward(schema, carried, chunks(kept)) is carried


def test_profiles_are_carried_though_the_model_ignores_the_amount():
    schema, history = msgspec.structs.replace(SCHEMA, dropped={"amount": "ignored"}), history_of(PAST)
    found, expected = (
        named(scored(NEXT, carry_forward(each, history, chunks(scored(KEPT, history, each)))).rows)["card usual amount"]
        for each in (schema, SCHEMA)
    )
    assert np.mean(np.isclose(found, expected, equal_nan=True)) > 0.99


@pytest.mark.parametrize("days", [0, 60])
def test_carried_profiles_change_nothing_for_a_running_worker_even_if_it_lags(days):
    history, stream = history_of(PAST), later(Rows.concat([KEPT, NEXT]), days)
    whole = scored(stream, history)
    carried, profiles = carry_forward(SCHEMA, history, chunks(whole, np.arange(3_000))), Profiles(history)
    enrich(SCHEMA, stream.take(slice(500)), profiles, None)
    profiles.rebase(carried)
    assert enrich(SCHEMA, stream.take(slice(500, None)), profiles, None).rows == whole.rows.take(slice(500, None))
    assert scored(stream, carried).rows == whole.rows


def test_a_rollback_to_a_version_that_carried_less_makes_no_entity_look_silent():
    history = history_of(PAST)
    profiles = Profiles(carry_forward(SCHEMA, history, chunks(scored(KEPT, history))))
    enrich(SCHEMA, NEXT.take(slice(20)), profiles, None)
    profiles.rebase(history)
    gaps = named(enrich(SCHEMA, NEXT.take(slice(20, 200)), profiles, None).rows)["card seconds since last event"]
    assert np.median(gaps) < 6 * DAY  # a card pays every 6 days, and history ended 20 days ago


def test_wrong_times_and_idle_entities_are_not_carried():
    history = history_of(PAST)
    visitors = [(20 * DAY + n * 2 * HOUR, 5, str(n)) for n in range(3_600)]
    kept = scored(rows_of([*visitors, *((1e10, 5, str(n)) for n in range(300))]), history)
    carried = carry_forward(SCHEMA, history, chunks(kept))
    assert HistoryProfiles(carried).carried_end == kept.times[3_599]
    assert len(carried["carried"]) == 97 * 12 + 1


def test_erasure_reaches_carried_profiles():
    history, key = history_of(PAST), hashed("s", "card", ["card 7"])
    carried = carry_forward(SCHEMA, history, chunks(scored(KEPT, history)))
    assert key in carried["carried_keys"]
    assert set(carried["carried_keys"]) - set(without(carried, key, np.zeros(1))["carried_keys"]) == set(key)

    others = history_of(PAST.take(PAST.categories[:, 0] != "card 7"))
    expected = carry_forward(SCHEMA, others, chunks(scored(KEPT.take(KEPT.categories[:, 0] != "card 7"), others)))
    erased = without_entities(carried, key)
    assert erased.keys() == expected.keys()
    for name, array in expected.items():
        np.testing.assert_array_equal(erased[name], array)

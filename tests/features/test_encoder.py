"""From rows to the matrix. Stored models depend on these exact values."""

import math

import msgspec
import numpy as np

from stream_icp.features.encoder import LIMIT, Encoder
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema

SCHEMA = Schema(
    (Field("amount", "number"), Field("at", "timestamp"), Field("shop", "category"), Field("cur", "category"))
)
MONDAY, HOUR = 4 * 86_400, 3600


def rows(*events):
    numbers = np.array([event[:2] for event in events], dtype=float).reshape(-1, 2)
    return Rows(numbers, np.array([event[2:] for event in events], dtype=object).reshape(-1, 2))


TRAINING = rows(
    *[(10, MONDAY, "big", "eur")] * 30,
    *[(20, MONDAY + 30 * HOUR, f"shop {n}", "usd") for n in range(20)],
    (None, MONDAY, "big", None),
)
ENCODER = Encoder.fit(SCHEMA, TRAINING)


def encoded(*event):
    """The features of one event that are not zero."""
    [values] = ENCODER.transform(rows(event))
    return {name: value for name, value in zip(ENCODER.feature_names, values, strict=True) if value}


def test_a_usual_event():
    assert encoded(7, MONDAY + 54 * HOUR, "big", "usd") == {
        "amount": 7,
        "at (hour_sin)": 1,
        "at (weekday)": 2,
        "shop=big": 1,
        "shop (frequency)": round(math.log(31), 9),
        "cur=usd": 1,
    }


def test_missing_values_get_the_median_and_a_mark_where_training_had_any():
    assert encoded(None, None, None, None) == {
        "amount": 10,
        "amount (missing)": 1,
        "at (hour_cos)": 1,
        "cur (missing)": 1,
    }


def test_an_unseen_category_sets_nothing_and_is_as_rare_as_one_seen_once():
    assert encoded(0, MONDAY, "new", "jpy") == encoded(0, MONDAY, "shop 3", "jpy") == {"at (hour_cos)": 1}


def test_a_huge_amount_is_clipped():
    assert (encoded(1e300, 0, None, None)["amount"], encoded(-1e300, 0, None, None)["amount"]) == (LIMIT, -LIMIT)


def test_many_categories_make_few_columns():
    many = rows(*[(n, MONDAY, f"shop {n % 5000}", f"c{n % 40}") for n in range(10_000)])
    names = Encoder.fit(SCHEMA, many).feature_names
    assert [sum(name.startswith(field) for name in names) for field in ("shop", "cur")] == [1, 17]


def test_missing_and_unseen_values_are_counted():
    batch = rows((None, MONDAY, "new", None), (1, MONDAY, "new", "jpy"), (1, MONDAY, "big", "eur"))
    assert ENCODER.counts(batch) == ({"amount": 1, "cur": 1}, {"shop": 2, "cur": 1})


def test_no_rows_make_an_empty_matrix():
    assert ENCODER.transform(rows()).shape == (0, len(ENCODER.feature_names))


def test_the_order_of_training_rows_is_idle():
    assert Encoder.fit(SCHEMA, TRAINING.take(slice(None, None, -1))) == ENCODER


def test_encoder_and_rows_survive_storage():
    stored = msgspec.json.decode(msgspec.json.encode(ENCODER), type=Encoder)
    assert stored.transform(Rows.from_arrays(TRAINING.to_arrays())).tobytes() == ENCODER.transform(TRAINING).tobytes()

"""What `fit` makes of each column."""

import random

import msgspec
import numpy as np
import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.files.history import learn_schema, read_labels, read_table, to_rows
from stream_icp.inputs.schema import Schema
from tests.inputs.samples import as_csv, as_json_lines, events_of, schema_of, table_of, transactions
from tests.support import public_data

ROWS = range(200)
rng = random.Random(0)


def with_column(name, values):
    return [{"anchor": (at * 37 % 101) / 7, name: value} for at, value in enumerate(values)]


def verdict(schema, name):
    return {field.name: field.kind for field in schema.fields}.get(name) or schema.dropped[name]


COLUMNS = [
    ("amount", [round(rng.lognormvariate(3, 1), 2) for _ in ROWS], "number"),
    ("amount_cents", rng.sample(range(300), 200), "number"),
    ("income", rng.sample(range(10**4, 10**6), 200), "number"),
    ("number_of_cars", [n % 4 for n in ROWS], "number"),
    ("fee", ["n/a" if n % 3 else n / 8 for n in ROWS], "number"),
    ("flat_fee", [None if n % 2 else 5 for n in ROWS], "number"),
    ("response_time", [rng.randrange(20_000, 80_000) for _ in ROWS], "number"),
    ("online", [n % 2 for n in ROWS], "boolean"),
    ("online", [["yes", "no", None][n % 3] for n in ROWS], "boolean"),
    ("sex", ["MF"[n % 2] for n in ROWS], "category"),
    ("mcc", [5411 + n % 9 for n in ROWS], "category"),
    ("merchantId", [n % 60 + 100 for n in ROWS], "category"),
    ("card_number", [4 * 10**15 + n % 40 for n in ROWS], "looks like a card"),
    ("district", [f"{n % 30:05d}" for n in ROWS], "category"),
    ("doors", [["2", "4", "5 or more"][n % 3] for n in ROWS], "category"),
    ("version", [f"1.{n % 3}.{10 + n % 4}" for n in ROWS], "category"),
    ("created", [1_700_000_000 + 977 * n for n in ROWS], "timestamp"),
    ("booking_date", [20240101 + n % 28 for n in ROWS], "timestamp"),
    ("day", [45_300 + n % 50 for n in ROWS], "timestamp"),
    ("opened", [f"{n % 24}:{n % 60:02d}" for n in ROWS], "timestamp"),
    ("x", [1000 + 3 * n for n in ROWS], "id-like"),
    ("x", rng.sample(ROWS, 200), "id-like"),
    ("x", [rng.getrandbits(63) + 2**60 for _ in ROWS], "id-like"),
    ("x", [f"TX-{rng.getrandbits(40):x}" for _ in ROWS], "id-like"),
    ("order_no", rng.sample(range(10**9), 200), "id-like"),
    ("x", [f"2024-01-{n % 28 + 1:02d} 10:{n % 60:02d}:00 CET" for n in ROWS], "dates in a spelling"),
    ("x", [f"{n % 28 + 1}. März 2024" for n in ROWS], "dates in a spelling"),
    ("x", [f"10.20.{n % 30}.2024" for n in ROWS], "category"),
    ("memo", [f"paid to shop {n} in cash" for n in ROWS], "free text"),
    ("x", [7] * 200, "constant"),
    ("x", ["pos", "POS "] * 100, "constant"),
    ("x", [True] * 200, "constant"),
    ("x", [None, "NA"] * 100, "empty"),
]


@pytest.mark.parametrize("save", [as_csv, as_json_lines])
@pytest.mark.parametrize(("name", "values", "expected"), COLUMNS, ids=[f"{c[0]} is {c[2]}" for c in COLUMNS])
def test_the_kind_of_a_column(save, name, values, expected):
    assert verdict(schema_of(save(with_column(name, values))), name).startswith(expected)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([*(n / 8 for n in range(199)), "about 3"], "line 201: 'about 3' in column 'x' is not a number"),
        ([n / 8 if n % 3 == 0 else "declined" for n in ROWS], "line 3: 'declined' in column 'x' is not a number"),
        ([f"{n % 90}.5 EUR" for n in ROWS], "line 2: .* with a unit"),
        ([f"R$ {n % 90},50" for n in ROWS], "line 2: .* with a unit"),
        ([f"{n % 90}.5%" for n in ROWS], "line 2: .* with a unit"),
        ([*(f"2024-01-{n % 28 + 1:02d}" for n in range(199)), "soon"], "line 201: 'soon' .* is not a date"),
    ],
)
def test_strays_do_not_quietly_turn_a_quantity_into_a_category(values, cause):
    content = as_csv(with_column("x", values))
    with pytest.raises(InputError, match=cause):
        schema_of(content)
    assert verdict(schema_of(content, category=("X",)), "x") == "category"


def test_a_realistic_history():
    events = [event | {"items": [1, 2]} for event in transactions(600)]
    schema = learn_schema(table_of(as_json_lines(events)), None, "FRAUD", ignore=["Distance"])
    assert {field.name: field.kind for field in schema.fields} == {
        "created_at": "timestamp",
        "amount": "number",
        "currency": "category",
        "merchant": "category",
        "online": "boolean",
        "card.country": "category",
        "card.age": "number",
    }
    reasons = {name: reason.split(":")[0] for name, reason in schema.dropped.items()}
    assert reasons == {
        "id": "id-like",
        "trace": "id-like",
        "distance": "ignored on request",
        "source": "constant",
        "items": "holds lists",
    }
    assert msgspec.json.decode(msgspec.json.encode(schema), type=Schema) == schema


def test_rows_that_are_held_out_have_no_say():
    seen = [{"a": n / 4, "b": "x", "c": "pq"[n % 2], "d": n % 2} for n in range(40)]
    held_out = [{"a": 1, "b": f"y{n % 2}", "c": f"unique {n}", "d": n} for n in range(2000)]
    table = table_of(as_csv(seen + held_out))
    assert learn_schema(table, np.arange(40), None) == schema_of(as_csv(seen))
    assert learn_schema(table, None, None) != schema_of(as_csv(seen))


def test_na_is_a_country_among_countries_and_else_missing():
    table = table_of("country,shop\nDE,alpha\nFR,beta\nNA,NA\n")
    assert to_rows(table, learn_schema(table, None, None)).categories[2].tolist() == ["na", None]


def test_a_field_that_first_appears_late_in_json_lines_lines_up(monkeypatch):
    monkeypatch.setattr("stream_icp.inputs.files.loading._BATCH", 2)
    events = [{"a": 1}, {"a": 2}, {"a": 3.5, "b": {"c": 4}}, {"A": "5"}, {"a": 6, "b.c": 7}]
    table = table_of(as_json_lines(events))
    numbers = to_rows(table, learn_schema(table, None, None)).numbers
    np.testing.assert_array_equal(numbers.T, [[1, 2, 3.5, 5, 6], [np.nan, np.nan, 4, np.nan, 7]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"label": "frad"}, "no column 'frad' for --label. Nearest: 'fraud'"),
        ({"label": "fraud", "id_field": "key"}, "no column 'key' for --id"),
        ({"label": "fraud", "ignore": ["amuont"]}, "no column 'amuont' for --ignore"),
        ({"label": "fraud", "id_field": "Fraud"}, "the same column"),
        ({"label": "fraud", "ignore": ["amount"]}, "no column that can be a feature .*'shop': constant"),
    ],
)
def test_a_wrong_name_is_explained(arguments, cause):
    with pytest.raises(InputError, match=cause):
        learn_schema(table_of("amount,shop,fraud\n1.5,a,0\n2.5,a,1\n"), None, **arguments)


@pytest.mark.parametrize(
    ("name", "label", "outliers", "categories", "dropped", "noted"),
    [
        ("claims.csv.gz", "FraudFound_P", 923, 22, ["PolicyNumber"], []),
        ("cards.csv.gz", "Class", 492, 0, ["Time"], ["Time"]),
    ],
)
def test_public_data_reads_alike_as_history_and_as_events(name, label, outliers, categories, dropped, noted):
    table = read_table(public_data(name))
    schema = learn_schema(table, None, label)
    assert (read_labels(table, label).sum(), len(schema.categorical)) == (outliers, categories)
    assert (list(schema.dropped), [note.split("'")[1] for note in schema.notes]) == (dropped, noted)
    assert events_of(public_data(name), schema)[0].rows == to_rows(table, schema)

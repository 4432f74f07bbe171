"""Columns that name a customer or count time, whether the user says so or not."""

import random

import pytest

from stream_icp.inputs.files.history import learn_schema, to_rows
from stream_icp.inputs.messages.decoder import Decoder
from tests.inputs.samples import as_csv, as_json_lines, as_parquet, schema_of, table_of
from tests.inputs.test_schema import verdict, with_column

ROWS = range(1000)
rng = random.Random(0)
WHO = [rng.randrange(150) for _ in ROWS]
SHUFFLED = rng.sample(ROWS, len(ROWS))
CARDS = [rng.randrange(4 * 10**17, 5 * 10**17) for _ in range(150)]

COLUMNS = [
    ("cc_num", [CARDS[n] for n in WHO], "looks like a card"),
    ("x", [CARDS[n] for n in WHO], "looks like a card"),
    ("CUSTOMER_ID", WHO, "looks like a card"),
    ("customer", WHO, "looks like a card"),
    ("accountNumber", [10**6 + n for n in WHO], "looks like a card"),
    ("kunde", [f"K{n + 100}" for n in WHO], "looks like a card"),
    ("user_email", [f"u{n}@example.org" for n in WHO], "looks like a card"),
    ("TERMINAL_ID", WHO, "looks like a terminal"),
    ("ip_address", [f"10.0.0.{n}" for n in WHO], "looks like a terminal"),
    ("merchant_id", [f"M{n + 100}" for n in WHO], "category"),
    ("card_type", [f"kind {n % 30}" for n in WHO], "category"),
    ("card", ["visa" if n % 2 else "amex" for n in WHO], "category"),
    ("account_age_days", WHO, "number"),
    ("customer_age", WHO, "number"),
    ("Term", WHO, "number"),
    ("num_cards", WHO, "number"),
    ("days_since_last_device", WHO, "number"),
    ("step", [n // 40 for n in ROWS], "only counts time"),
    ("step", [n // 10 for n in SHUFFLED], "only counts time"),
    ("TransactionDT", [86_400 + 7 * (n // 2) for n in ROWS], "only counts time"),
    ("month", [7 - n // 125 for n in ROWS], "only counts time"),
    ("schritt", [n // 4 for n in ROWS], "only counts time"),
    ("hour", [n // 5 % 24 for n in ROWS], "number"),
    ("amount", [n // 2 for n in ROWS], "number"),
    ("distance", sorted(round(rng.expovariate(0.01)) for _ in ROWS), "number"),
]


@pytest.mark.parametrize(("name", "values", "expected"), COLUMNS, ids=[f"{c[0]}: {c[2]}" for c in COLUMNS])
def test_a_column_is_spotted_or_left_alone(name, values, expected):
    assert verdict(schema_of(as_csv(with_column(name, values))), name).startswith(expected)


def payments():
    return [
        {"when": 1_700_000_000 + 600 * at, "lsn": 5 * (at // 2), "card": CARDS[who], "street": f"Road {who}"}
        | {"terminal": rng.randrange(60), "amount": rng.randrange(9000) / 100}
        for at, who in zip(SHUFFLED, WHO, strict=True)
    ]


def test_what_follows_the_time_or_the_card_goes_too_and_flags_are_suggested():
    content = as_csv(payments())
    schema = schema_of(content)
    assert [field.name for field in schema.fields] == ["amount", "when"]
    assert "'lsn' only rises" in schema.notes[0]
    assert schema.notes[1].endswith("--time when --entity card --amount amount --watch terminal")
    assert verdict(schema_of(content, category=("card",)), "card") == "category"


def test_held_out_rows_have_no_say():
    table = table_of(as_csv(with_column("customer", [f"c{n % 5}" for n in range(100)] + [f"c{n}" for n in WHO])))
    assert verdict(learn_schema(table, range(100), None), "customer") == "category"
    assert verdict(learn_schema(table, None, None), "customer").startswith("looks like")


@pytest.mark.parametrize("save", [as_csv, as_json_lines, as_parquet])
def test_stated_columns_are_kept_with_the_digits_that_messages_give(save):
    events = payments()
    table = table_of(save(events))
    schema = learn_schema(table, None, None, time="lsn", amount="amount", keys=["card", "terminal"])
    assert [verdict(schema, name) for name in ("lsn", "card", "terminal")] == ["number", "category", "category"]
    rows = to_rows(table, schema)
    assert rows.categories[:, 0].tolist() == [str(event["card"]) for event in events]
    for spell in (int, str):
        lines = as_json_lines(event | {"card": spell(event["card"])} for event in events).encode().splitlines()
        assert Decoder(schema).decode(lines).rows == rows


@pytest.mark.parametrize(
    ("start", "kind"), [(1.7e9, "timestamp"), (1.7e12, "timestamp"), (0, "number"), (30_000, "number")]
)
def test_a_stated_time_is_a_timestamp_or_a_count_of_seconds(start, kind):
    table = table_of(as_csv(with_column("x", [int(start) + n for n in range(50)])))
    assert verdict(learn_schema(table, None, None, time="x"), "x") == kind

"""Raw events as decoded rows, for the tests of profiles and reports."""

import numpy as np

from stream_icp.features.entities import enrich, model_schema
from stream_icp.features.profiles import Profiles
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Entities, Field, Schema

HOUR, DAY = 3_600.0, 86_400.0
START = 1_700_000_000.0
FIELDS = (
    Field("amount", "number"),
    *(Field(name, "category") for name in ("card", "shop", "country")),
    Field("time", "timestamp"),
)


def schema_of(**changes):
    roles = {"time": "time", "entity": "card", "amount": "amount", "watch": ("shop",), "label_delay": DAY, "salt": "s"}
    roles |= {"feature_set": 2, "categories": ("country",)}
    return Schema(FIELDS, entities=Entities(**roles | changes))


SCHEMA = schema_of()
RELEASED = schema_of(feature_set=1, categories=())


def rows_of(events):
    """Each event is seconds after `START`, then optionally an amount, a card, a shop and a country."""
    whole = [(*event, *(0, 50.0, "a", "x", "se")[len(event) :]) for event in events]
    return Rows(
        np.array([(amount, START + time) for time, amount, *_ in whole], dtype=np.float64).reshape(-1, 2),
        np.array([event[2:] for event in whole], dtype=object).reshape(-1, 3),
    )


def traffic(count, seed=0, days=60, cards=40):
    """Events in time order with ties, refunds and missing values, and which of them are fraud."""
    random = np.random.default_rng(seed)
    times = np.sort(random.integers(days * 144, size=count)) * 600.0
    amounts = random.lognormal(3, 1, count) * random.choice([1, -1, 0, np.nan], count, p=[0.91, 0.03, 0.03, 0.03])
    owners = [f"card {n}" if n else None for n in random.integers(cards, size=count)]
    shops = [f"shop {n}" if n else None for n in random.integers(20, size=count)]
    fraud, countries = random.random(count) < 0.03, random.choice(["se", "no", "fi"], count, p=[0.9, 0.07, 0.03])
    return rows_of(zip(times, amounts, owners, shops, countries.tolist(), strict=True)), fraud


def named(rows, schema=SCHEMA):
    return dict(zip((field.name for field in model_schema(schema).numeric), rows.numbers.T, strict=True))


def features(events, reports=None, schema=SCHEMA):
    return named(enrich(schema, rows_of(events), Profiles(None), reports).rows, schema)

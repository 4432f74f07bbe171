import logging

import numpy as np
import pytest

from stream_icp.alarms.columns import ColumnWatch
from stream_icp.features.column_summary import summarise
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema

KINDS = {
    "time": "timestamp",
    "amount": "number",
    "currency": "category",
    "present": "boolean",
    "refunds": "number",
    "constant": "number",
    "empty": "number",
    "merchant": "category",
}
SCHEMA = Schema(tuple(Field(name, kind) for name, kind in KINDS.items()))
MERCHANTS = np.array([f"merchant {number}" for number in range(10_000)], dtype=object)


def draw(random, count, outliers=0.02, **changes):
    columns = {
        "time": np.full(count, random.random()),
        "amount": random.lognormal(size=count),
        "currency": random.choice(np.array(["EUR", "USD", None]), count, p=[0.7, 0.29, 0.01]),
        "present": random.random(count) < 0.9,
        "refunds": random.poisson(0.1, count),
        "constant": np.ones(count),
        "empty": np.full(count, np.nan),
        "merchant": random.choice(MERCHANTS, count),
    }
    columns |= {name: change(columns[name], random.random(count)) for name, change in changes.items()}
    numbers = np.column_stack([columns[field.name] for field in SCHEMA.numeric]).astype(float)
    categories = np.column_stack([columns[field.name] for field in SCHEMA.categorical]).astype(object)
    odd = random.random(count) < outliers
    numbers[odd], categories[odd] = 1e300, "odd"
    return Rows(numbers, categories)


class FieldWatch(ColumnWatch):
    """For events without ids and entities."""

    def __init__(self, reference, schema):
        super().__init__(schema, summarise(schema, reference, None), len(reference))

    def update(self, rows):
        super().update(rows, None, [None] * len(rows))


def start(size=2000, seed=0):
    random = np.random.default_rng([size, seed])
    return random, FieldWatch(draw(random, size, outliers=0), SCHEMA)


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("stream_icp.alarms.columns.monotonic", lambda: now[0])
    return now


def listings(caplog):
    return [record.message for record in caplog.records if record.levelno == logging.INFO]


def moved(watch):
    return {name for name, has_moved in watch.moved.items() if has_moved}


@pytest.mark.parametrize("size", [20, 300, 5000])
def test_no_field_moves_in_an_exchangeable_stream(size, caplog):
    caplog.set_level(logging.INFO)
    for seed in range(5):
        random, watch = start(size, seed)
        watch.update(draw(random, 100_000))
        assert watch.moved == dict.fromkeys(set(KINDS) - {"time"}, False)
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("name", "change"),
    [
        pytest.param("amount", lambda values, _: values * 2, id="doubled"),
        pytest.param("amount", lambda values, _: values**2.5, id="wider, same median"),
        pytest.param("amount", lambda values, u: np.where(u < 0.3, np.nan, values), id="missing"),
        pytest.param("present", lambda _, u: u < 0.6, id="boolean"),
        pytest.param("refunds", lambda values, u: values - (u < 0.3), id="below the minimum"),
        pytest.param("constant", lambda values, _: values + 1e-9, id="constant"),
        pytest.param("empty", lambda _, u: u, id="filled"),
        pytest.param("currency", lambda values, u: np.where(u < 0.3, "JPY", values), id="new category"),
        pytest.param("currency", lambda values, u: np.where(u < 0.4, "USD", values), id="new mix"),
        pytest.param("merchant", lambda values, u: np.where(u < 0.3, None, values), id="missing category"),
    ],
)
def test_only_the_changed_field_is_named_for_as_long_as_the_change_lasts(name, change, caplog, clock):
    caplog.set_level(logging.INFO)
    random, watch = start()
    watch.update(draw(random, 50_000))
    for count in (3000, 30_000):
        watch.update(draw(random, count, **{name: change}))
        assert moved(watch) == {name}
    watch.update(draw(random, 5000))
    assert moved(watch) == set()
    assert len(listings(caplog)) == 1
    clock[0] += 60
    watch.update(draw(random, 500))
    assert [message.rpartition(": ")[2] for message in listings(caplog)] == [repr(name), "none"]


def test_a_slow_slide_is_seen():
    random, watch = start()
    for factor in np.linspace(1, 2, 200):
        watch.update(draw(random, 500, amount=lambda values, _, factor=factor: values * factor))
    assert moved(watch) == {"amount"}


@pytest.mark.parametrize("kind", ["timestamp", "category"])
def test_a_schema_without_numbers(kind):
    def rows(word):
        timestamps = kind == "timestamp"
        return Rows(np.zeros((1000, int(timestamps))), np.full((1000, int(not timestamps)), word, dtype=object))

    watch = FieldWatch(rows("old"), Schema((Field("only", kind),)))
    watch.update(rows("new"))
    assert watch.moved == ({"only": True} if kind == "category" else {})

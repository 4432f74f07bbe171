"""Avro and Protobuf through a real broker, with a stand-in for the schema registry."""

import json
import shutil
from contextlib import suppress

import polars as pl
import pytest

from benchmarks.faults.group import Group
from tests.inputs.registry import LoopbackRegistry, avro_record, protobuf_class, protobuf_fields
from tests.stores import QUICK_TOML, command, read_lines, write_lines
from tests.support import public_data

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

COUNT = 600
PASSWORD = "s3cret"


@pytest.fixture(scope="module")
def cards(tmp_path_factory):
    """A store fitted on some of the cards, later ones as events, and their p-values as JSON in a file."""
    folder = tmp_path_factory.mktemp("cards")
    frame = pl.read_csv(public_data("cards.csv.gz"), infer_schema_length=None).with_row_index("id")
    frame.head(4000).write_parquet(folder / "history")
    (folder / "quick.toml").write_text(QUICK_TOML)
    store = ["--store", folder / "store", "--config", folder / "quick.toml"]
    assert command("fit", folder / "history", "--label", "Class", "--id", "id", *store) == 0
    events = frame.slice(4000, COUNT).to_dicts()
    assert command("run", *store, "--input", write_lines(folder / "events", events), "--output", folder / "out") == 0
    return folder / "store", events, [score["p_value"] for score in read_lines(folder / "out" / "scores.jsonl")]


def test_the_cards_give_the_p_values_of_json_and_an_outage_loses_none(broker, cards, tmp_path, client):
    fitted, events, expected = cards
    store = shutil.copytree(fitted, tmp_path / "store")
    kinds = dict.fromkeys(events[0], "double") | {"id": "int", "Class": "int"}
    fields = protobuf_fields(**kinds | {"id": "int32", "Class": "int32"})
    card = protobuf_class("Card", f'name: "card.proto" syntax: "proto3" message_type {{name: "Card" {fields}}}')
    topic = broker.create_topic()
    settings = {"store": store, "client": client, "window": COUNT, "window_seconds": 600, "alpha": 0.5}

    with LoopbackRegistry(f"ann:{PASSWORD}") as registry, Group(broker, topic, tmp_path, settings) as group:
        avro = list(map(registry.avro(avro_record("Card", **kinds)), events))
        protobuf = list(map(registry.protobuf(card), (card(**event) for event in events)))
        worker = group.add(schema_registry=registry.url.replace("//", f"//ann:{PASSWORD}@"))
        broker.produce(topic, [b"\0\0\0\0\x63unknown", *avro])
        broker.read(f"{topic}.windows", 1)

        registry.trouble = 503
        broker.produce(topic, protobuf)
        broker.produce(f"{topic}.labels", protobuf[:1])
        group.until(lambda: "status 503" in worker.log, "the worker met the outage")
        assert len(broker.read(f"{topic}.scores")) == COUNT
        registry.trouble = None
        broker.read(f"{topic}.windows", 2)
        group.until(lambda: b'"V28":' in stored(store), "the label was stored")

    assert [score["p_value"] for score in broker.read_json(f"{topic}.scores")] == expected * 2
    assert [letter["cause"] for letter in broker.read_json(f"{topic}.dead-letters")] == ["unknown_schema"]
    flags = broker.read_json(f"{topic}.flags")
    assert len({flag["window"] for flag in flags}) == 2
    assert all(flag["event"] == events[flag["id"] - 4000] for flag in flags)
    assert PASSWORD not in worker.log + json.dumps(flags) + stored(store).decode(errors="ignore")


def stored(folder):
    content = b""
    for path in folder.rglob("*"):
        with suppress(OSError):  # a folder, or a file that the worker has just replaced
            content += path.read_bytes()
    return content

"""Simulated transactions, the ways to save them, and shortcuts through the readers."""

import csv
import io
import json
import random
from datetime import datetime, timedelta

import polars as pl

from stream_icp.inputs.files.events import read_events
from stream_icp.inputs.files.history import learn_schema, read_table
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Field, Schema

SCHEMA = Schema(
    fields=(
        Field("amount", "number"),
        Field("currency", "category"),
        Field("online", "boolean"),
        Field("created_at", "timestamp"),
        Field("card.age", "number"),
    ),
    label="fraud",
    id_field="id",
)
EVENT = {
    "id": "0007",
    "amount": 12.5,
    "currency": "EUR",
    "online": True,
    "created_at": "2024-01-31T09:30:00",
    "card": {"age": 3},
}
NUMBERS = [12.5, 1.0, 1706693400.0, 3.0]


def transactions(count, seed=0):
    """Nested events with gaps, accents, quotes, and several columns that must not become features."""
    rng = random.Random(seed)
    shops = ["Café Müller", "Smith, Sons & Co", 'The "Anchor"', *(f"Shop {n}" for n in range(count // 8))]
    return [
        {
            "id": f"{n:06d}",
            "created_at": (datetime(2024, 1, 1) + timedelta(minutes=rng.randrange(90 * 1440))).isoformat(),
            "amount": round(rng.lognormvariate(6, 1.5), 2),
            "currency": rng.choice(["EUR", "USD"]),
            "merchant": shops[min(int(rng.expovariate(4 / len(shops))), len(shops) - 1)],
            "online": rng.random() < 0.4,
            "distance": None if n % 7 == 3 else round(rng.gauss(0, 30), 4),
            "card": {"country": rng.choice(["DE", "FR", "NA"]), "age": rng.randrange(12)},
            "trace": f"{rng.getrandbits(64):016x}",
            "source": "pos",
            "fraud": int(n % 10 == 4),
        }
        for n in range(count)
    ]


def flat(event, prefix=""):
    """An event with dotted names in place of nested objects."""
    leaves = {}
    for name, value in event.items():
        leaves |= flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return leaves


def as_csv(events, delimiter=",", cell=lambda name, value: value, **dialect):
    """CSV text; `cell` may respell each value that is present."""
    text, rows = io.StringIO(), [flat(event) for event in events]
    writer = csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n", **dialect})
    writer.writerow(rows[0])
    writer.writerows([None if row[name] is None else cell(name, row[name]) for name in rows[0]] for row in rows)
    return text.getvalue()


def as_json_lines(events):
    return "".join(json.dumps(event, ensure_ascii=False) + "\n" for event in events)


def as_parquet(events):
    file = io.BytesIO()
    (events if isinstance(events, pl.DataFrame) else pl.DataFrame(events, infer_schema_length=None)).write_parquet(file)
    return file.getvalue()


def stream(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def table_of(content, **options):
    return read_table(stream(content), ReadOptions(**options))


def schema_of(content, label=None, id_field=None, **options):
    return learn_schema(table_of(content, **options), None, label, id_field)


def events_of(content, schema=SCHEMA, *, labelled=False, **options):
    """What a worker makes of a file: the decoded events, with the reader's own reasons, and each record's origin."""
    reading = ReadOptions(**options)
    location = stream(content) if isinstance(content, str | bytes) else content
    records = list(read_events(location, schema, reading, labelled=labelled))
    decoder, origins = Decoder(schema, reading), [origin for _, origin in records]
    decoded = (decoder.decode_labels if labelled else decoder.decode)([value for value, _ in records])
    decoded.rejections.update({at: origin.rejection for at, origin in enumerate(origins) if origin.rejection})
    return decoded, origins


def message(**changes):
    return json.dumps(EVENT | changes).encode()

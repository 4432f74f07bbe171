"""A file as people really save it gives the same result as a clean one, as history and as events or labels."""

import csv
import gzip
import json
import unicodedata
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from stream_icp.inputs.files.history import ids, learn_schema, read_labels, table_from_frame, to_rows
from stream_icp.inputs.names import name_key
from tests.inputs.samples import as_csv, as_json_lines, as_parquet, events_of, flat, schema_of, table_of, transactions

EVENTS = transactions(80)
CLEAN = as_csv(EVENTS)
HEADER, BODY = CLEAN.split("\n", 1)
SCHEMA = schema_of(CLEAN, "fraud", "id")
ROWS = to_rows(table_of(CLEAN), SCHEMA)
IDS, LABELS = [event["id"] for event in EVENTS], [bool(event["fraud"]) for event in EVENTS]


def numbers(spell, delimiter=","):
    return as_csv(EVENTS, delimiter, lambda _, value: spell(value) if isinstance(value, float) else value)


def column(name, spell):
    return as_csv(EVENTS, cell=lambda each, value: spell(value) if each == name else value)


def times(spell):
    return column("created_at", lambda value: spell(datetime.fromisoformat(value)))


def dates(pattern):
    return times(lambda time: time.strftime(pattern))


GERMAN = numbers(lambda value: f"{value:,}".translate(str.maketrans(",.", ".,")), ";")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian and unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": as_csv(EVENTS, "\t", lineterminator="\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN.encode()[:999]) + gzip.compress(CLEAN.encode()[999:]),
    "semicolons": as_csv(EVENTS, ";"),
    "bars": as_csv(EVENTS, "|"),
    "all quoted": as_csv(EVENTS, quoting=csv.QUOTE_ALL),
    "a sep= line": "sep=;\n" + as_csv(EVENTS, ";"),
    "decimal commas": numbers(lambda value: str(value).replace(".", ","), ";"),
    "quoted decimal commas": numbers(lambda value: str(value).replace(".", ",")),
    "thousands points": GERMAN,
    "thousands commas": numbers("{:,}".format),
    "thousands spaces": numbers(lambda value: f"{value:,}".replace(",", "\u202f").replace(".", ","), ";"),
    "currency signs": column("amount", "${:,.2f}".format),
    "negatives in brackets": numbers(lambda value: f"({-value})" if value < 0 else value),
    "exponents": numbers("{:.17e}".format),
    "padded cells": as_csv(EVENTS, cell=lambda _, value: f" {value} "),
    "a line break in a cell": CLEAN.replace("Smith, Sons", "Smith,\r\nSons"),
    "title rows": "Card transactions\nExported,2024-04-01\n\n" + CLEAN,
    "title rows padded by a spreadsheet": "Card transactions" + ";" * 11 + "\n" + ";" * 11 + "\n" + GERMAN,
    "export details as wide as the table": ",".join("abcdefghijkl") + "\n\n" + CLEAN,
    "group names above the header": "Payment,,,,Shop,,,Card,,,,\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n", 3) + "  \n,,,,,,,,,,,\n",
    "the header again": CLEAN.replace("\n000040", f"\n{HEADER}\n000040"),
    "header in capitals, with spaces": f" {HEADER.upper().replace(',', ' , ').replace('_', ' ')} \n{BODY}",
    "columns in another order": as_csv([dict(reversed(event.items())) for event in EVENTS]),
    "a delimiter after each line": CLEAN.replace("\n", ",\n"),
    "a delimiter after each row only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "an unnamed index": pd.DataFrame(map(flat, EVENTS)).to_csv(),
    "31/01/2024": dates("%d/%m/%Y %H:%M"),
    "01/31/2024": dates("%m/%d/%Y %I:%M %p"),
    "31.01.2024": dates("%d.%m.%Y %H:%M:%S"),
    "2024/01/31": dates("%Y/%m/%d %H:%M"),
    "31-Jan-24": dates("%d-%b-%y %H:%M"),
    "Wed, 31 January 2024": dates("%a, %d %B %Y %H:%M:%S GMT"),
    "an offset": times(lambda time: f"{time - timedelta(hours=5, minutes=30)}-05:30"),
    "20240131093000": dates("%Y%m%d%H%M%S"),
    "Unix milliseconds": times(lambda time: (time - datetime(1970, 1, 1)) // timedelta(milliseconds=1)),
    "a spreadsheet's day numbers": times(lambda time: (time - datetime(1899, 12, 30)) / timedelta(days=1)),
    "booleans as Y and N": column("online", "NY".__getitem__),
    "labels as true and false": column("fraud", ["FALSE", "True"].__getitem__),
    "labels as yes and no": column("fraud", ["no", "Yes"].__getitem__),
    "labels as 1.0": column("fraud", float),
    "labels as 1,00": column("fraud", "{},00".format),
    "labels as numpy writes them": column("fraud", "{:.18e}".format),
    "JSON Lines": as_json_lines(EVENTS),
    "JSON Lines with a mark, CRLF and blank lines": as_json_lines(EVENTS).replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "JSON Lines in UTF-16": as_json_lines(EVENTS).encode("utf-16"),
    "JSON Lines, gzipped": gzip.compress(as_json_lines(EVENTS).encode()),
    "a JSON array": json.dumps(EVENTS),
    "an indented JSON array": json.dumps(EVENTS, indent=2),
    "a JSON array with an element a line": "[" + ",\n".join(map(json.dumps, EVENTS)) + "]",
    "indented JSON objects": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "Parquet": as_parquet(EVENTS),
    "Parquet, gzipped": gzip.compress(as_parquet(EVENTS)),
    "Parquet with its own types": as_parquet(
        pl.DataFrame(EVENTS).with_columns(
            pl.col("created_at").str.to_datetime(time_zone="UTC").dt.convert_time_zone("Asia/Tokyo"),
            pl.col("amount").cast(pl.String).cast(pl.Decimal(12, 2)),
            pl.col("distance").cast(pl.Float32),
            pl.col("currency").cast(pl.Categorical),
            pl.col("fraud").cast(pl.Boolean),
        )
    ),
}


def assert_is_the_clean_history(table):
    schema = learn_schema(table, None, "fraud", "id")
    assert [(name_key(f.name), f.kind) for f in schema.fields] == [(f.name, f.kind) for f in SCHEMA.fields]
    assert to_rows(table, schema) == ROWS
    assert (ids(table, schema), read_labels(table, "fraud").tolist()) == (IDS, LABELS)


def test_the_clean_file_is_read_as_it_was_written():
    numeric, categorical = SCHEMA.numeric, SCHEMA.categorical
    written = [flat(event) | {"created_at": np.datetime64(event["created_at"], "s").astype(int)} for event in EVENTS]
    assert (len(numeric), len(categorical)) == (5, 3)
    np.testing.assert_array_equal(ROWS.numbers, np.array([[e[f.name] for f in numeric] for e in written], dtype=float))
    assert ROWS.categories.tolist() == [[e[f.name].lower() for f in categorical] for e in written]


@pytest.mark.parametrize("way", SAVED)
def test_history(way):
    assert_is_the_clean_history(table_of(SAVED[way]))


@pytest.mark.parametrize("way", SAVED)
def test_events_and_labels(way):
    decoded, _ = events_of(SAVED[way], SCHEMA, labelled=True)
    assert decoded.rejections == {}
    assert decoded.rows == ROWS
    assert (decoded.ids, decoded.labels.tolist()) == (IDS, LABELS)


@pytest.mark.parametrize("way", ["an indented JSON array", "thousands points", "Parquet", "JSON Lines"])
def test_the_content_decides_the_format_not_the_name(tmp_path, way):
    content, path = SAVED[way], tmp_path / "export [1] é.JSONL"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert events_of(path, SCHEMA)[0].rows == ROWS


def test_data_frames():
    frame = pd.DataFrame(map(flat, EVENTS)).astype({"created_at": "datetime64[ns]", "currency": "category"})
    assert_is_the_clean_history(table_from_frame(frame))
    assert_is_the_clean_history(table_from_frame(pl.DataFrame(EVENTS)))

"""The first stored form of --skip, the summary of each column, and ids that entities share.

`meaning-1` has only those files, of a store like format 3's on simulated payments. Never remake it.
"""

import shutil
import sqlite3
from contextlib import closing

import msgspec
import polars as pl

from stream_icp.alarms.columns import ColumnWatch
from stream_icp.features.entities import enrich
from stream_icp.feedback.labels.known_events import decoded_examples
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.rejection import Cause
from stream_icp.store.manifest import read_manifest
from tests.release.probes import FIXTURES

SAMPLES = FIXTURES / "meaning-1"
MANIFEST = read_manifest(SAMPLES, "The version")
EVENTS = (SAMPLES / "events.jsonl").read_bytes().splitlines()


def test_its_events_have_the_keys_that_they_were_kept_and_labelled_under(tmp_path):
    decoded = Decoder(MANIFEST.schema).decode(EVENTS)
    events = decoded_examples(MANIFEST.schema, decoded.rows, decoded.ids)
    assert events.ids.tolist() == pl.read_parquet(SAMPLES / "kept.parquet")["id"].to_list() != decoded.ids
    with closing(sqlite3.connect(shutil.copy(SAMPLES / "labels.sqlite", tmp_path))) as pool:
        assert {key for (key,) in pool.execute("SELECT key FROM labels")} == set(events.names()[:3])


def test_it_still_skips_and_knows_a_guest():
    changed = [msgspec.json.encode(msgspec.json.decode(EVENTS[0]) | each) for each in ({"amount": 0}, {"card": 0})]
    decoded = Decoder(MANIFEST.schema).decode(changed)
    assert (decoded.rejections[0].cause, decoded.rows.categories[0, 0]) == (Cause.SKIPPED, None)


def test_its_summary_still_tells_a_difference(caplog):
    decoded = Decoder(MANIFEST.schema).decode(EVENTS * 50)
    decoded.rows.numbers[::4, 0] *= -1
    events = enrich(MANIFEST.schema, decoded.rows, None, None)
    watch = ColumnWatch(MANIFEST.schema, MANIFEST.columns, MANIFEST.summary.calibration_inliers)
    watch.update(events.rows, events.keys, [None] * len(events.rows))
    assert all(part in caplog.text for part in ("amount", "negative", "25%"))

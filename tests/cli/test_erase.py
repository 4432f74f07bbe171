"""`erase`."""

import base64
import io
import json
import shutil

import numpy as np
import polars as pl

from devtools.feature_tables import simulate
from stream_icp.demo.simulation import write_history
from stream_icp.feedback.erasure.wanted import entity_keys
from stream_icp.feedback.labels.known_events import decode_event
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings
from stream_icp.store import manifest
from stream_icp.training.fit import fit_table
from stream_icp.training.updates import refit
from tests.feedback.helpers import DAY, by_id, files_of, serve
from tests.stores import add_labels, command, fraud_labels, messages, payments, pool_labels, read_lines, write_lines
from tests.support import ROOT


def holders(store, name):
    """The files that hold an id, also in compressed or encoded form."""
    found = set()
    for path, content in files_of(store).items():
        if path.suffix == ".parquet":
            content = pl.read_parquet(io.BytesIO(content)).write_csv().encode()
        elif path == store.dead_letters:
            content = b"".join(base64.b64decode(letter["value_base64"]) for letter in read_lines(path))
        if name.encode() in content:
            found.add(path.name if path.suffix != ".parquet" else "kept")
    return found


def test_no_file_holds_an_erased_id_and_an_open_window_goes_on(raw, tmp_path):
    stream, folder = payments(1)[:300], raw.active()
    history = folder.history()
    names = [
        history.ids[history.outlier][0],
        folder.calibration().ids[0],
        folder.unused().ids[0],
        stream[3].event["id"],
    ]
    events = len(folder.profiles()["events"])
    log = serve(raw, stream[:250], procedure="conditional", keep_events=9 * DAY)
    labels = [*by_id(stream[3:5], is_fraud=1), *by_id(stream[3:5], is_fraud="perhaps")]
    assert command("refit", "--store", raw.path, "--labels", write_lines(tmp_path / "labels.jsonl", labels)) == 0
    places = {"kept", "labels.sqlite", "labelled.npz", "dead-letters.jsonl"}
    assert holders(raw, names[3]) == places

    assert command("erase", *names, "--store", raw.path) == 0
    assert [holders(raw, name) for name in names] == [set()] * 4
    assert holders(raw, stream[4].event["id"]) == places
    assert (len(raw.snapshot.read().reports), len(raw.load(2).profiles["events"])) == (1, events - 3)
    assert len(raw.load(1).calibration_p_values) == len(raw.load(1).calibration_rows)
    serve(raw, stream[250:], log=log, procedure="conditional", keep_events=9 * DAY)
    assert [(each["model"], each["closed_by"]) for each in log.read("windows")] == [(1, "count")] * 3
    assert command("refit", "--store", raw.path) == 0


def test_an_erasure_that_is_cut_short_damages_nothing(store, fitted, monkeypatch):
    def crash(path, content):
        if path.name != manifest.FILE:
            raise OSError(28, "No space left on device")
        path.write_bytes(content)

    name, rows = fitted.calibration.ids[0], fitted.history.rows
    with monkeypatch.context() as patch:
        patch.setattr(manifest, "replace_file", crash)
        assert command("erase", name, "--store", store.path) == 1
    store.load()
    assert (command("erase", name, "--store", store.path), holders(store, name)) == (0, set())
    np.testing.assert_array_equal(store.load().pipeline.score(rows), fitted.pipeline.score(rows))


def test_a_model_that_is_trained_on_load_is_replaced(tmp_path):
    write_history(tmp_path / "history.csv", simulate(300, fraud_rate=0))
    settings, store = (
        FitSettings(toolbox=[{"model": "half-space-trees", "params": {"window_size": 20}}]),
        Store(tmp_path / "store"),
    )
    store.publish(fit_table(read_table(tmp_path / "history.csv"), "is_fraud", settings, "id", ["timestamp"]))
    assert command("erase", *store.active().history().ids[:30], "--store", store.path) == 0
    assert store.load().number == 2


def test_a_damaged_version_is_named_and_the_rest_is_erased(store, fitted, capsys):
    store.publish(fitted)
    (store.folder(1).path / "encoder.json").write_text("{}")
    assert command("erase", fitted.history.ids[0], "--store", store.path) == 2
    assert "Versions 1 are damaged" in capsys.readouterr().err
    assert len(store.active().history()) == len(fitted.history) - 1


def test_a_store_of_the_first_release_is_erased(tmp_path):
    store = Store(shutil.copytree(ROOT / "tests" / "fixtures" / "format-1" / "store", tmp_path / "store"))
    name, digest = pool_labels(store)[0].key.removeprefix("id:"), store.active().manifest().digest
    assert holders(store, name) == {"labels.sqlite", "labelled.npz"}
    assert (command("erase", name, "--store", store.path), holders(store, name)) == (0, set())
    assert (store.active().verified().digest, store.pending().changes, len(pool_labels(store))) == (digest, 2, 5)


def keys_in(store):
    """The entity keys in each file that holds rows, profiles, labels or reports."""
    found = {}
    for path in files_of(store):
        if path.suffix == ".npz":
            arrays = dict(np.load(path))
            keys = [arrays[name].ravel() for name in ("keys", "carried_keys") if name in arrays]
            keys += [arrays["events"].real.astype(np.uint64)] if "events" in arrays else []
            found[path] = {key for each in keys for key in each.tolist()}
        elif path.suffix == ".parquet":
            found[path] = set(pl.read_parquet(path)["key.0"])
    known = store.labels.query("SELECT known FROM labels WHERE known IS NOT NULL")
    found[store.labels.path] = {decode_event(each).keys[0] for (each,) in known}
    snapshot = store.snapshot.read()
    reports = snapshot.reports + [report for *_, report in snapshot.ended]
    found[store.snapshot.path] = {int.from_bytes(report[25:33], "little") for report in reports}
    return found


def test_no_file_holds_an_erased_entity_and_shared_files_stay_shared(raw, tmp_path, capsys):
    stream = payments(2)[:1000]
    card, other = stream[0].event["card"], stream[1].event["card"]
    own = [each for each in stream if each.event["card"] == card]
    [key], [others_key] = (entity_keys(raw.active().manifest().schema, [each]) for each in (card, other))
    unseen = own[0].event | {"id": "never-scored", "is_fraud": 1}
    serve(raw, stream, [*by_id([*own, stream[1]], is_fraud=1), unseen], keep_events=9 * DAY)
    serve(raw, labels=by_id(own[:1], is_fraud=0), keep_events=9 * DAY)
    unusable = write_lines(
        tmp_path / "labels.jsonl", [own[0].event | {"is_fraud": "perhaps"}, *by_id(stream[1:2], is_fraud=1)]
    )
    assert command("refit", "--store", raw.path, "--labels", unusable) == 0
    before = keys_in(raw)
    places = {path.name if path.suffix != ".parquet" else "kept" for path in before if key in before[path]}
    assert places >= {"history.npz", "labelled.npz", "profiles.npz", "kept", "labels.sqlite", "snapshot.msgpack"}
    assert holders(raw, card) == {"dead-letters.jsonl"}
    capsys.readouterr()

    assert command("erase", "--entity", card, "--store", raw.path) == 0
    after = keys_in(raw)
    assert [path for path in after if key in after[path]] == []
    assert {path for path in before if others_key in before[path]} == {
        path for path in after if others_key in after[path]
    }
    assert [holders(raw, name) for name in (card, "never-scored", own[0].event["id"])] == [set()] * 3
    assert (raw.folder(1).path / "history.npz").samefile(raw.folder(2).path / "history.npz")
    assert (raw.folder(1).path / "calibration.npz").samefile(raw.folder(2).path / "calibration.0.npz")
    for version in map(raw.load, raw.numbers()):
        np.testing.assert_array_equal(
            version.pipeline.score(version.calibration_rows)[:, 0], version.calibration_p_values
        )
    said = "".join(capsys.readouterr())
    assert ("changelog topic" in said, "Warning" in said) == (True, False)
    assert command("refit", "--store", raw.path) == 0


def test_what_matches_nothing_is_named(raw, capsys):
    known = raw.active().history().ids[0]
    assert command("erase", known, "card-00043", "--store", raw.path) == 0
    said = " ".join("".join(capsys.readouterr()).split())
    assert "nothing matched the id 'card-00043'. For a card or customer, give --entity." in said
    assert command("erase", "--entity", "card-00043", "--entity", "card-99999", "--store", raw.path) == 0
    assert "nothing matched the entity 'card-99999'." in "".join(capsys.readouterr())
    assert command("erase", "--store", raw.path) == 2


def test_fields_that_the_model_does_not_read_are_not_stored_with_labels(store):
    label = fraud_labels(1)[0]
    serve(store, labels=[label | {"card": "4111111111111111", "payer": {"iban": "DE8937040044"}}])
    assert (holders(store, "4111111111111111"), holders(store, "DE8937040044")) == (set(), set())
    [stored] = pool_labels(store)
    assert json.loads(stored.event) == {name: value for name, value in label.items() if name != "timestamp"}
    assert len(store.folder(refit(store)).labelled()) == 1


def test_erasing_an_entity_drops_the_ignored_fields_that_an_earlier_release_stored(store, capsys):
    add_labels(store, labels := fraud_labels(1))
    with store.labels.writing() as database:
        database.execute("UPDATE labels SET event = ?", messages([labels[0] | {"card": "card-00543"}]))
    assert command("erase", "--entity", "card-00543", "--store", store.path) == 0
    assert (holders(store, "card-00543"), len(pool_labels(store))) == (set(), 1)
    assert "fitted without --entity" in "".join(capsys.readouterr())

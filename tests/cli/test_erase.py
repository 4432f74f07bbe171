"""`erase`."""

import base64
import io
import shutil

import numpy as np
import polars as pl

from stream_icp.demo.simulation import simulate, write_history
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings
from stream_icp.store import manifest
from stream_icp.training.fit import fit_table
from tests.feedback.helpers import DAY, by_id, files_of, serve
from tests.stores import command, payments, pool_labels, read_lines, write_lines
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
    log = serve(raw, stream[:250], keep_events=9 * DAY)
    labels = [*by_id(stream[3:5], is_fraud=1), *by_id(stream[3:5], is_fraud="perhaps")]
    assert command("refit", "--store", raw.path, "--labels", write_lines(tmp_path / "labels.jsonl", labels)) == 0
    places = {"kept", "labels.sqlite", "labelled.npz", "dead-letters.jsonl"}
    assert holders(raw, names[3]) == places

    assert command("erase", *names, "--store", raw.path) == 0
    assert [holders(raw, name) for name in names] == [set()] * 4
    assert holders(raw, stream[4].event["id"]) == places
    assert (len(raw.snapshot.read().reports), len(raw.load(2).profiles["events"])) == (1, events - 3)
    assert len(raw.load(1).calibration_p_values) == len(raw.load(1).calibration_rows)
    serve(raw, stream[250:], log=log, keep_events=9 * DAY)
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

import json

import numpy as np
import pytest

from stream_icp.errors import StoreError
from stream_icp.store import version
from stream_icp.store.versions import SupersededError
from stream_icp.training.updates import refit
from tests.stores import add_labels, fraud_labels


def edit_manifest(store, **changes):
    path = store.active().path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_loaded_version_scores_exactly_as_the_fitted_one(store, fitted):
    rows = fitted.history.rows
    np.testing.assert_array_equal(store.load().pipeline.score(rows), fitted.pipeline.score(rows))


def test_another_user_cannot_lock_the_owner_out(store, fitted, monkeypatch):
    monkeypatch.setattr("stream_icp.store.versions._new_files_owner", lambda folder: folder.stat().st_uid + 1)
    for write in (lambda: store.publish(fitted), lambda: store.activate(1), lambda: refit(store)):
        with pytest.raises(StoreError, match=f"Run this command as user {store.path.stat().st_uid}"):
            write()
    assert store.numbers() == [1]


def test_only_the_owner_can_read_a_store(store):
    add_labels(store, fraud_labels(2))
    store.pins.add("holder", 1)
    assert [path for path in [store.path, *store.path.rglob("*")] if path.stat().st_mode & 0o077] == []


@pytest.mark.parametrize("damage", [lambda content: content[: len(content) // 2], lambda content: b"", None])
def test_damage_to_any_file_is_refused_by_name(store, damage):
    for path in store.active().path.iterdir():
        whole = path.read_bytes()
        path.write_bytes(damage(whole)) if damage else path.unlink()
        with pytest.raises(StoreError, match=f"Version 1 .*{path.name}"):
            store.load()
        path.write_bytes(whole)
    assert store.load().number == 1


@pytest.mark.parametrize(("changes", "cause"), [({"seed": 7}, "altered"), ({"format_version": 4}, "has format 4")])
def test_an_altered_or_newer_manifest_is_refused(store, changes, cause):
    edit_manifest(store, **changes)
    with pytest.raises(StoreError, match=f"Version 1 .*{cause}"):
        store.load()


def test_after_a_scikit_learn_upgrade_the_message_says_refit_and_refit_works(store, fitted):
    edit_manifest(store, libraries={"scikit-learn": "1.0.2"})
    with pytest.raises(StoreError, match=r"1\.0\.2.*stream-icp refit"):
        store.load()
    refit(store)
    rows = fitted.history.rows
    np.testing.assert_array_equal(store.load().pipeline.score(rows), fitted.pipeline.score(rows))


def test_a_failed_publication_leaves_no_trace(store, fitted, monkeypatch):
    def full(*_):
        raise OSError("no space")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(version, "sync", full)
        store.publish(fitted)
    assert [path.name for path in (store.path / "versions").iterdir()] == ["000001"]
    assert (store.pointer().version, store.publish(fitted)) == (1, 2)


def test_a_rollback_during_a_refit_wins(store, fitted):
    store.publish(fitted)
    with pytest.raises(SupersededError):
        refit(store, progress=lambda *_: store.activate(1))
    assert (store.pointer().version, store.numbers()) == (1, [1, 2])


def test_only_a_usable_version_can_be_activated(store, fitted):
    store.publish(fitted)
    (store.folder(1).path / "encoder.json").write_text("{}")
    for number, cause in [(1, "damaged"), (9, "no version 9")]:
        with pytest.raises(StoreError, match=cause):
            store.activate(number)
    assert store.pointer().version == 2


def test_a_damaged_pointer_is_mended_by_activation(store):
    (store.path / "active.json").write_text('{"ver')
    with pytest.raises(StoreError, match="--activate"):
        store.load()
    store.activate(1)
    assert store.load().number == 1

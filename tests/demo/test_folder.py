from pathlib import Path

import pytest

from stream_icp.demo.folder import deliver, scratch_folder
from stream_icp.errors import InputError


def run(folder, text):
    with scratch_folder(folder) as name:
        (Path(name) / "store").mkdir()
        (Path(name) / "store" / "model").write_text(text)
        (Path(name) / "history.csv").write_text(text)
        return deliver(Path(name), folder)


def test_a_second_run_replaces_the_first_and_leaves_other_files(tmp_path):
    run(tmp_path, "first")
    (tmp_path / "notes.txt").write_text("mine")
    assert run(tmp_path, "second") == tmp_path
    assert [(tmp_path / name).read_text() for name in ("store/model", "notes.txt")] == ["second", "mine"]
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize("after_a_run", [False, True])
@pytest.mark.parametrize("name", ["history.csv", "store/model", "store/added", ".stream-icp-demo.json"])
def test_what_the_user_made_or_changed_is_kept(tmp_path, name, after_a_run):
    if after_a_run:
        run(tmp_path, "first")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert run(tmp_path, "second") == run(tmp_path, "third") == tmp_path / "run-2"
    assert (tmp_path / name).read_text() == "mine"
    assert (tmp_path / "run-2" / "history.csv").read_text() == "third"


def test_a_link_to_the_users_store_is_not_followed(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "store").symlink_to(tmp_path / "real")
    assert run(tmp_path, "first") == tmp_path / "run-2"
    assert list((tmp_path / "real").iterdir()) == []


def test_a_file_is_refused_as_the_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="not a folder"):
        scratch_folder(tmp_path / "file")

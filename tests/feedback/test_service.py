"""A store knows its topic, its retention and how far it has read the labels."""

import shutil

import pytest

from stream_icp.errors import InputError
from stream_icp.feedback.service import as_guest, begin_service, labels_offset
from stream_icp.feedback.settings import StoreSettings
from stream_icp.feedback.store import Store
from tests.feedback.helpers import DAY, serve
from tests.stores import add_labels, command, fraud_labels, transactions, write_lines


def run_on_a_file(store, folder):
    events = write_lines(folder / "events.jsonl", [each.event for each in transactions(50, first=10**6)])
    options = ["--input", events, "--output", folder / "out", "--keep-events", "60s"]
    assert command("run", "--store", store.path, *options) == 0


@pytest.mark.parametrize(
    ("workers_keep", "stay"), [([9e9], True), ([9e9, None], True), ([9e9, DAY], False), ([], False)]
)
def test_only_its_workers_can_shorten_a_stores_retention(store, tmp_path, capsys, caplog, workers_keep, stay):
    for seconds in workers_keep:
        begin_service(store, "payments", StoreSettings(keep_events=seconds))
    assert ("now go after 1d" in caplog.text) == (DAY in workers_keep)
    serve(store, transactions(300), keep_events=9e9)  # long ago
    run_on_a_file(store, tmp_path)
    assert any(file.kept_at < 2000 for file in store.kept.files()) == stay
    assert ("in place of --keep-events" in capsys.readouterr().err) == bool(workers_keep)


def test_nor_does_a_command_on_files_lower_their_other_limits(store):
    begin_service(store, "payments", StoreSettings(max_labels=10**6, max_kept_megabytes=10**5))
    guest = as_guest(store, StoreSettings())
    assert (guest.max_labels, guest.max_kept_megabytes, guest.keep_events) == (10**6, 10**5, None)


def test_a_second_topic_is_refused_until_the_first_is_given_up(store):
    for topic in ("payments", None, "payments"):
        begin_service(store, topic, StoreSettings())
    with pytest.raises(InputError, match=r"serves the topic payments.*--frozen.*service\.json"):
        begin_service(store, "refunds", StoreSettings())
    store.service.unlink()
    begin_service(store, "refunds", StoreSettings())
    assert b"refunds" in store.service.read_bytes()


def test_a_backup_knows_how_far_its_labels_go(store, tmp_path):
    backups = [Store(shutil.copytree(store.path, tmp_path / "fitted"))]
    log = serve(store, labels=[*fraud_labels(7), {"no": "label"}])
    backups.append(Store(shutil.copytree(store.path, tmp_path / "later")))
    serve(store, labels=fraud_labels(5, first=10**7), log=log)
    assert [labels_offset(each, 0, 13) for each in (*backups, store)] == [0, 8, 13]
    serve(backups[0], labels=fraud_labels(1))
    assert labels_offset(backups[0], 1, 5) == 0  # another partition, whose worker starts a little later
    assert labels_offset(store, 0, 0) == 0  # the topic was created anew
    with Store(store.path).labels.locked():
        assert labels_offset(store, 0, 13) is None


def test_a_store_of_an_earlier_release_goes_on_from_its_groups_offset_and_remembers_that(store):
    add_labels(store, fraud_labels(7))
    assert [labels_offset(store, 0, committed) for committed in (7, 20)] == [7, 7]

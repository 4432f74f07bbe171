import shutil
from types import SimpleNamespace

import pytest

from stream_icp.feedback.store import Store
from tests.evaluation import countries, sums
from tests.stores import command, read_lines, write_lines

HISTORY_DAYS, DAYS = 30, 58


@pytest.fixture(scope="session")
def rows():
    return countries.payments(DAYS)


@pytest.fixture(scope="session")
def unused_store(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    assert countries.on_history("fit", folder, countries.between(rows, 0, HISTORY_DAYS), "--store", folder / "s") == 0
    return folder / "s"


@pytest.fixture(scope="session")
def deployment(rows, unused_store, tmp_path_factory):
    """Four weeks under a budget, with weekly refits, chargebacks, and verdicts that clear some cases.

    The events of the last 17 days are still kept. Only the newest version is kept whole.
    """
    folder, stream = tmp_path_factory.mktemp("deployment"), countries.between(rows, HISTORY_DAYS, DAYS)
    store = Store(shutil.copytree(unused_store, folder / "store"))
    events = write_lines(folder / "events.jsonl", map(countries.event_of, stream))
    known = [row for row in countries.between(stream, 0, DAYS - 3) if row["is_fraud"] or row["id"][-1] in "01"]
    labels = write_lines(folder / "labels.jsonl", ({"id": row["id"], "is_fraud": row["is_fraud"]} for row in known))
    options = "--replay --budget 12 --priority money --block 0.1 --reasons 3 --keep-events 17d --refit-interval 7d"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stream_icp.store.versions.KEPT_VERSIONS", 1)
        files = "--store", store.path, "--input", events, "--labels", labels, "--output", folder
        assert command("run", *files, *options.split(), "--window-seconds", 4 * 3600) == 0
    return SimpleNamespace(
        path=store.path,
        payments=sums.read_records(folder, read_lines(events), {row["id"]: bool(row["is_fraud"]) for row in known}),
        scores={score["id"]: score for score in read_lines(folder / "scores.jsonl")},
        flags={flag["id"]: flag for flag in read_lines(folder / "flags.jsonl")},
    )


@pytest.fixture
def live(deployment, tmp_path):
    """A copy of that deployment's store."""
    return Store(shutil.copytree(deployment.path, tmp_path / "live"))


@pytest.fixture
def fresh(unused_store, tmp_path):
    """A store that has screened nothing yet."""
    return Store(shutil.copytree(unused_store, tmp_path / "fresh"))

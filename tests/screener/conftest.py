import polars as pl
import pytest

from tests.stores import command, payments, read_lines


@pytest.fixture(scope="session")
def stream():
    """Labelled payments that follow the history of the store `raw`."""
    return pl.DataFrame([each.labelled() for each in payments(5)])


@pytest.fixture
def run(tmp_path):
    """The scores that `stream-icp run` gives a polars frame in a file."""

    def run(store, frame, *options):
        frame.write_parquet(tmp_path / "events.parquet")
        files = "--input", tmp_path / "events.parquet", "--output", tmp_path / "output"
        assert command("run", "--store", store, *files, *options) == 0
        return pl.DataFrame(read_lines(tmp_path / "output" / "scores.jsonl"))

    return run

import gzip
from contextlib import closing

import pytest

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Commit, Output, open_connector
from tests.stores import messages, transactions, write_lines


@pytest.fixture
def connect(fitted, tmp_path):
    events = write_lines(tmp_path / "events.jsonl", [each.event for each in transactions(5)])
    options = {"input": events, "output": tmp_path / "out", "schema": fitted.pipeline.schema}
    return lambda **changes: closing(open_connector("files", options | changes))


def test_a_file_comes_in_numbered_batches_and_then_ends(connect):
    with connect() as connector:
        polls = [connector.poll(3, 0), connector.poll(3, 0)]
    assert [(each.assigned, each.events[0].offsets, each.exhausted) for each in polls] == [
        ({0: None}, [0, 1, 2], False),
        ({}, [3, 4], True),
    ]


def test_outputs_are_private_and_an_earlier_run_is_kept(connect, tmp_path):
    for record in (b"1", b"2", b"3"):
        with connect() as connector:
            connector.commit(Commit([(Output.FLAGS, 0, [record])]))
    flags = [tmp_path / "out" / folder / "flags.jsonl" for folder in ("previous-1", "previous-2", "")]
    assert [path.read_bytes() for path in flags] == [b"1\n", b"2\n", b"3\n"]
    assert {path.stat().st_mode & 0o777 for path in flags} == {0o600}


def test_two_runs_cannot_share_a_folder(connect):
    with connect(), pytest.raises(InputError, match="Another run"):
        connect()


def test_an_output_that_is_a_file_is_refused(connect, tmp_path):
    with pytest.raises(InputError, match="must be a folder"):
        connect(output=tmp_path / "events.jsonl")


def test_a_truncated_archive_yields_its_whole_events_and_then_an_error(connect, tmp_path):
    lines = messages(each.event for each in transactions(20_000))
    packed = gzip.compress(b"\n".join(lines), 1)
    (tmp_path / "cut.jsonl.gz").write_bytes(packed[: len(packed) * 3 // 4])
    with connect(input=tmp_path / "cut.jsonl.gz") as connector:
        polled = connector.poll(20_000, 0)
        assert not polled.exhausted
        assert polled.events[0].values[:5000] == lines[:5000]
        with pytest.raises(InputError, match=r"cut\.jsonl\.gz"):
            connector.poll(20_000, 0)


def test_an_unknown_connector_lists_the_installed_ones():
    with pytest.raises(InputError, match="files, kafka"):
        open_connector("pulsar", {})

"""The limits on a table that is read whole. The command runs with little memory and little time."""

import gzip
import json
import os
import re
import resource
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from stream_icp.cli import main as command
from stream_icp.errors import InputError
from stream_icp.inputs.files import limits
from stream_icp.inputs.files.history import read_table, table_from_frame
from stream_icp.inputs.files.limits import MAX_COLUMNS
from stream_icp.inputs.memory import free_memory
from tests.inputs.samples import as_csv, as_json_lines, as_parquet, stream, table_of
from tests.inputs.test_stray_cells import CORNER, excel, open_cell, open_document, open_row

GIB = 1 << 30
SECONDS = 20
"""Of the processor's time, which other work on the machine does not lengthen."""


def fit(history, folder, *, limit=resource.RLIMIT_DATA, memory=2 * GIB, stdin=None):
    def cap():
        resource.setrlimit(limit, (memory, memory))
        resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))

    # Each thread reserves memory, so their number must not follow the machine's cores.
    threads = dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    arguments = ["fit", str(history), "--label", "fraud", "--store", str(folder / "store")]
    return subprocess.run(
        [sys.executable, "-c", "from stream_icp.cli.main import main; main()", *arguments],
        env=os.environ | threads | {"STREAM_ICP_TOOLBOX": '["logistic"]'},
        preexec_fn=cap,
        stdin=stdin,
        capture_output=True,
        text=True,
        timeout=6 * SECONDS,
        check=False,
    )


def expanding(start, repeated, size=64 * GIB):
    """A gzip file of many members, which takes no time to make."""
    piece = repeated * ((1 << 24) // len(repeated))
    return gzip.compress(start) + gzip.compress(piece) * (size // len(piece))


def assert_too_large(result, name, memory=2 * GIB):
    found = re.fullmatch(
        r"Error: (.*) is too large: .* the ([\d.]+) ([MG])iB of memory .*more memory\.\n", result.stderr
    )
    assert found and result.returncode == 2, result.stderr
    assert found[1] == str(name)
    assert 0 < float(found[2]) * (GIB if found[3] == "G" else 1 << 20) < memory


def test_a_workbook_with_a_cell_in_its_last_corner_is_fitted(tmp_path):
    (path := tmp_path / "history.xlsx").write_bytes(CORNER)
    result = fit(path, tmp_path)
    assert result.returncode == 0 and "left out: XFD1048576" in result.stderr, result.stderr


@pytest.mark.parametrize(
    ("start", "repeated"),
    [
        (b"amount,fraud\n", b"1,0\n"),
        (b"", b"\n"),
        (b"", b'{"amount":1,"fraud":0}\n'),
    ],
    ids=["short rows", "blank lines", "JSON"],
)
def test_a_gzip_file_that_expands_past_memory(tmp_path, start, repeated):
    (path := tmp_path / "history.gz").write_bytes(expanding(start, repeated))
    assert_too_large(fit(path, tmp_path), path)


def test_standard_input_under_a_limit_on_address_space(tmp_path):
    (path := tmp_path / "history.gz").write_bytes(expanding(b"amount,fraud\n", b"1,0\n"))
    with path.open("rb") as file:
        result = fit("-", tmp_path, limit=resource.RLIMIT_AS, memory=4 * GIB, stdin=file)
    assert_too_large(result, "Standard input", 4 * GIB)


def test_one_endless_line(tmp_path):
    (path := tmp_path / "history.gz").write_bytes(expanding(b"amount,fraud\n", b"1"))
    result = fit(path, tmp_path)
    assert result.returncode == 2 and f"{path} has a line of over 16 MiB" in result.stderr


def test_a_folder_of_plain_parts_that_each_would_fit(tmp_path):
    (folder := tmp_path / "export").mkdir()
    (first := folder / "0.csv").write_bytes(b"amount,fraud\n" + b"1,0\n" * 1_000_000)
    for number in range(1, 40):
        (folder / f"{number}.csv").hardlink_to(first)
    assert_too_large(fit(folder, tmp_path), folder)


@pytest.mark.parametrize(("rows", "text"), [(30_000_000, "a"), (50_000, "a" * 100_000)], ids=["rows", "text"])
def test_a_parquet_file_that_expands_past_memory(tmp_path, rows, text):
    column = pl.repeat(text, rows, dtype=pl.Enum([text]))
    pl.select(fraud=column).write_parquet(path := tmp_path / "history.parquet")
    assert_too_large(fit(path, tmp_path), path)


def test_workbooks_that_expand_past_memory(tmp_path):
    (path := tmp_path / "history.ods").write_bytes(open_document(open_row(open_cell(1, 900), 1_000_000)))
    assert_too_large(fit(path, tmp_path), path)
    (path := tmp_path / "history.xlsx").write_bytes(CORNER)
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet2.xml", "w") as sheet,
    ):
        sheet.writelines([b"<row><c><v>1</v></c></row>" * 40_000] * 400)
    assert_too_large(fit(path, tmp_path), path)


def test_a_stream_that_is_too_long_to_look_through_is_counted_as_it_is_read(monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 8 << 20)
    notes = [f"{n:05d}" + "x" * 1000 for n in range(10_000)]
    assert table_of("note\n" + "\n".join(notes[:3000])).columns[0].to_list() == notes[:3000]
    for content in ("note\n" + "\n".join(notes), as_json_lines({"note": note} for note in notes)):
        with pytest.raises(InputError, match="more than the 8 MiB"):
            table_of(content)


def test_a_file_is_refused_by_its_start_when_the_rest_cannot_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 4 * GIB)
    content = expanding(b"note\n", b"x" * 5000 + b"\n")
    (path := tmp_path / "history.gz").write_bytes(content)
    with path.open("rb") as file:
        with pytest.raises(InputError, match="too large"):
            read_table(file)
        assert file.tell() < len(content) / 100


def test_blank_lines_that_are_passed_over_are_still_counted():
    assert list(table_of("a,b\n1,2\n" + "\n" * 1_000_000 + "3,4\n").lines) == [2, 1_000_003]


def test_a_lack_of_memory_ends_in_one_plain_line(monkeypatch, capsys):
    monkeypatch.setattr(command, "app", lambda *_, **__: np.empty(1 << 60, np.uint8))
    with pytest.raises(SystemExit, match="1"):
        command.main([])
    assert "This command ran out of memory" in capsys.readouterr().err


@pytest.mark.parametrize(
    "files",
    [
        {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 2048 kB"},
        {
            "proc/self/cgroup": "0::/pod/worker",
            "sys/fs/cgroup/pod/worker/memory.max": "max",
            "sys/fs/cgroup/pod/memory.max": str(3 << 20),
            "sys/fs/cgroup/pod/memory.stat": f"anon {1 << 20}\nfile {1 << 20}",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": str(3 << 20),
            "sys/fs/cgroup/memory/memory.stat": f"total_rss {1 << 20}",
        },
    ],
    ids=["machine", "cgroup 2", "cgroup 1"],
)
def test_the_tightest_limit_is_the_memory_that_there_is(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert free_memory(tmp_path) == 2 << 20


def wide(columns, rows=3):
    return [{f"v{at}": at + row for at in range(columns)} for row in range(rows)]


def as_workbook(events):
    return excel({}, [list(events[0]), *(list(event.values()) for event in events)])


@pytest.mark.parametrize(
    ("save", "counted"),
    [
        (lambda: b"v," * 9_999 + b"v\n" + b"1," * 9_999 + b"1\n", "10,000 columns"),
        (lambda: as_parquet(wide(10_000)), "10,000 columns"),
        (lambda: as_workbook(wide(10_000)), "10,000 columns"),
        (lambda: as_json_lines({f"k{n}": 1} for n in range(50_000)).encode(), "at least 20,000 different fields"),
        (
            lambda: as_json_lines({"a": {f"k{n}": 1}} for n in range(50_000)).encode(),
            "at least 20,000 different fields",
        ),
    ],
    ids=["one name", "Parquet", "workbook", "new keys", "new nested keys"],
)
def test_too_many_columns(save, counted):
    with pytest.raises(InputError, match=f"has {counted}, and the limit is 2,000"):
        table_of(save())


def test_the_command_refuses_too_many_columns_at_the_header(tmp_path):
    header = ",".join(f"v{at}" for at in range(10_000))
    (path := tmp_path / "history.csv").write_text(f"{header}\n" + ("1," * 9_999 + "1\n") * 2000)
    result = fit(path, tmp_path)
    assert result.returncode == 2 and f"{path} has 10,000 columns, and the limit is 2,000" in result.stderr


@pytest.mark.parametrize(
    "read",
    [
        lambda events, **given: read_table(stream(as_csv(events)), **given),
        lambda events, **given: read_table(stream(as_json_lines(events)), **given),
        lambda events, **given: read_table(stream(as_parquet(events)), **given),
        lambda events, **given: table_from_frame(pl.DataFrame(events), **given),
        lambda events, **given: table_from_frame(pd.DataFrame(events), **given),
    ],
    ids=["delimited", "JSON", "Parquet", "polars", "pandas"],
)
def test_ignored_columns_do_not_count(read):
    events = wide(MAX_COLUMNS + 2)
    assert read(events, ignore=["V0", "v1"]).names == list(events[0])
    with pytest.raises(InputError, match=r"2,001 .* besides those ignored"):
        read(events, ignore=["v0"])


def test_an_object_is_not_a_column_and_an_envelope_does_not_double_them():
    event = {f"v{at}": {"value": at} for at in range(1200)}
    message = json.dumps({"op": "c", "before": None, "after": event, "source": {"table": "payments"}})
    assert table_of(f"{message}\n" * 3).names[:1200] == [f"v{at}.value" for at in range(1200)]

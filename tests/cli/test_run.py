import base64
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager

import pytest

from devtools.broker import free_port
from stream_icp.demo.simulation import write_history
from tests.stores import add_labels, command, fraud_labels, messages, read_lines, transactions, write_lines


def outputs(folder):
    return [read_lines(folder / f"{name}.jsonl") for name in ("scores", "flags", "windows", "dead-letters")]


def wait_for_lines(path, count):
    deadline = time.monotonic() + 120
    while not path.exists() or path.read_bytes().count(b"\n") < count:
        assert time.monotonic() < deadline, f"{path.name} never got {count} lines"
        time.sleep(0.05)


@contextmanager
def piped(store, output, events, *options):
    """A run that has scored `events` from its standard input, which stays open."""
    arguments = ["run", "--store", store.path, "--input", "-", "--output", output, *options]
    with subprocess.Popen([sys.executable, "-m", "stream_icp", *map(str, arguments)], stdin=subprocess.PIPE) as process:
        try:
            process.stdin.write(b"".join(message + b"\n" for message in messages(each.event for each in events)))
            process.stdin.flush()
            wait_for_lines(output / "scores.jsonl", len(events))
            yield process
        finally:
            process.kill()


def test_every_line_ends_in_a_score_or_a_dead_letter(store, tmp_path):
    events = [each.event for each in transactions(250, fraud_rate=0.2)]
    lines = messages(events)
    lines[100:100] = [b'{"amount": 12', b"[1]"]
    (tmp_path / "events.jsonl").write_bytes(b"\n".join(lines))
    options = ["--input", tmp_path / "events.jsonl", "--output", tmp_path / "out", "--window", 100]
    assert command("run", "--store", store.path, *options) == 0

    scores, flags, windows, letters = outputs(tmp_path / "out")
    assert [score["id"] for score in scores] == [event["id"] for event in events]
    assert [(each["size"], each["closed_by"]) for each in windows] == [(100, "count"), (100, "count"), (50, "end")]
    assert sum(window["flagged"] for window in windows) == len(flags) > 0
    assert all(flag["event"] in events and flag["event"]["id"] == flag["id"] for flag in flags)
    assert [(each["line"], base64.b64decode(each["value_base64"])) for each in letters] == [
        (101, lines[100]),
        (102, lines[101]),
    ]


def test_a_table_and_json_lines_give_the_same_scores(store, tmp_path):
    sample = transactions(300)
    write_history(tmp_path / "events.csv", sample)
    write_lines(tmp_path / "events.jsonl", [each.event for each in sample])
    for kind in ("csv", "jsonl"):
        options = ["--input", tmp_path / f"events.{kind}", "--output", tmp_path / kind]
        assert command("run", "--store", store.path, *options) == 0
    assert len(outputs(tmp_path / "csv")[0]) == 300
    assert outputs(tmp_path / "csv")[0] == outputs(tmp_path / "jsonl")[0]


def test_labels_from_a_file_start_a_refit_that_the_run_waits_for(store, tmp_path):
    events = write_lines(tmp_path / "events.jsonl", [each.event for each in transactions(10)])
    labels = write_lines(tmp_path / "labels.jsonl", [*fraud_labels(20), {"amount": 1}])
    assert command("run", "--store", store.path, "--input", events, "--labels", labels, "--output", tmp_path) == 0
    assert store.active().manifest().summary.outliers == store.folder(1).manifest().summary.outliers + 20
    assert [(each["source"], each["line"]) for each in outputs(tmp_path)[3]] == [(str(labels), 21)]


def test_a_run_without_labels_leaves_waiting_labels_alone(store, tmp_path):
    add_labels(store, fraud_labels(20))
    events = write_lines(tmp_path / "events.jsonl", [each.event for each in transactions(10)])
    assert command("run", "--store", store.path, "--input", events, "--output", tmp_path / "out") == 0
    assert (store.numbers(), store.pending().changes) == ([1], 20)


def test_another_package_can_bring_a_connector(store, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(
        "from stream_icp.streaming.connector import Polled\n"
        "from tests.streaming.memory import Log, MemoryConnector\n"
        "log = Log()\n"
        "class Once(MemoryConnector):\n"
        "    def poll(self, *arguments):\n"
        "        return Polled(exhausted=True) if self.idle else super().poll(*arguments)\n"
        "def connect(options):\n"
        "    log.send([options['event'].encode()])\n"
        "    return Once(log)\n"
    )
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info" / "entry_points.txt").write_text("[stream_icp.connectors]\nmine = mine:connect\n")
    (tmp_path / "mine.toml").write_text("""connector_options.event = '{"id": "a", "amount": 5}'""")
    monkeypatch.syspath_prepend(tmp_path)
    assert command("run", "--store", store.path, "--connector", "mine", "--config", tmp_path / "mine.toml") == 0
    assert [score["id"] for score in sys.modules.pop("mine").log.read("scores")] == ["a"]


def test_a_silent_pipe_gets_its_decision_at_the_deadline_and_metrics_agree(store, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    with piped(store, tmp_path, transactions(3), "--window-seconds", 1, "--metrics", address) as process:
        wait_for_lines(tmp_path / "windows.jsonl", 1)
        assert [(each["size"], each["closed_by"]) for each in outputs(tmp_path)[2]] == [(3, "time")]
        with urllib.request.urlopen(f"http://{address}/metrics", timeout=30) as page:
            assert b"\nstream_icp_events_total 3.0\n" in page.read()
        process.stdin.close()
        assert process.wait(60) == 0


def test_sigterm_judges_the_open_window_of_a_pipe(store, tmp_path):
    with piped(store, tmp_path, transactions(5)) as process:
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert [(each["size"], each["closed_by"]) for each in outputs(tmp_path)[2]] == [(5, "end")]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "either --input"),
        (["--input", "events.jsonl"], "--output is missing"),
        (["--input", "absent.jsonl", "--output", "out"], "absent.jsonl"),
        (["--input", "events.jsonl", "--topic", "payments"], "one or the other"),
        (["--input", "events.jsonl", "--output", "out", "--alpha", "10"], "--alpha is not valid"),
        (["--input", "events.jsonl", "--output", "out", "--metrics", "nonsense"], "nonsense"),
        (["--input", "events.jsonl", "--output", "out", "--store", "elsewhere"], "no model in elsewhere"),
        (["--connector", "pigeon"], "No connector is named 'pigeon'"),
        (["--input", "-", "--labels", "-", "--output", "out"], "both be standard input"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(store, tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(tmp_path)
    write_lines(tmp_path / "events.jsonl", [each.event for each in transactions(2)])
    assert command("run", "--store", store.path, *options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--frozen", "--keep-events", "7d"], "--frozen only reads"),
        (["--frozen", "--labels", "events.jsonl"], "--frozen only reads"),
        (["--recalibrate-every", "1d"], "give --keep-events"),
        (["--keep-events", "7"], "90s, 15m, 12h or 7d"),
        (["--confidence", "0.95"], "--procedure online"),
        (["--start", "latest"], "one or the other"),
    ],
)
def test_settings_that_cannot_work_together_are_refused(store, tmp_path, capsys, options, cause):
    assert command("run", "--store", store.path, "--input", "events.jsonl", "--output", tmp_path, *options) == 2
    assert cause in capsys.readouterr().err


def test_a_run_of_nothing_but_dead_letters_fails_and_names_the_commonest_cause(store, tmp_path, capsys):
    events = write_lines(tmp_path / "events.jsonl", [{"amount": "much"}, {"other": 1}, {"other": 2}])
    assert command("run", "--store", store.path, "--input", events, "--output", tmp_path / "out") == 2
    assert "commonest cause is no_known_fields (2 of 3)" in capsys.readouterr().err
    assert len(outputs(tmp_path / "out")[3]) == 3


def test_too_few_calibration_inliers_for_the_confidence_are_mentioned(store, tmp_path, capsys):
    events = write_lines(tmp_path / "events.jsonl", [each.event for each in transactions(5)])
    options = ["--input", events, "--output", tmp_path / "out", "--procedure", "online", "--confidence", 0.95]
    assert command("run", "--store", store.path, *options) == 0
    assert "and confidence 0.95" in capsys.readouterr().err

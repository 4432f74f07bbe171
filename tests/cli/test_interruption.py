"""A long command shows that it is at work, and leaves no rows behind when it is ended."""

import os
import signal
import subprocess

import pytest

from devtools.worker import COMMAND, environment, wait_until
from stream_icp.cli import progress
from stream_icp.demo.payments import timestamp
from stream_icp.demo.simulation import write_history
from tests.timed_stores import COLUMNS, simulated


def test_redirected_progress_goes_on_while_one_thing_lasts(capsys, monkeypatch):
    monkeypatch.setattr(progress.time, "monotonic", iter([0, 1, 6, 7, 8]).__next__)
    with progress.fit_progress() as report:
        for done in range(4):
            report("replaying", done, 9)
        report("writing", 0, 1)
    monkeypatch.undo()
    assert capsys.readouterr().err.splitlines() == ["[0/9] replaying", "[2/9] replaying", "[0/1] writing"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_ends_a_backtest_and_its_temporary_files(tmp_path, number):
    write_history(tmp_path / "history.csv", simulated(90), timestamp(90))
    (scratch := tmp_path / "scratch").mkdir()
    variables = environment({"toolbox": '["gaussian", "logistic"]'}) | {"TMPDIR": os.fspath(scratch)}
    command = [*COMMAND, "evaluate", tmp_path / "history.csv", *COLUMNS.split(), "--refit-interval", "1d"]
    with subprocess.Popen(command, env=variables, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)) as process:
        try:
            wait_until(lambda: any(scratch.glob("*/output")), "the replay had begun")
        finally:
            process.send_signal(number)
    assert (process.returncode, list(scratch.iterdir())) == (-number, [])

"""Workers that start at once, forked from a process that has done their imports. A long run starts about a hundred."""

import multiprocessing
import os
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from devtools.worker import Worker, environment
from stream_icp.cli.main import main

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload([__name__, "stream_icp.cli.worker", "skops.io", "sklearn.linear_model"])


class ForkedWorker(Worker):
    """A worker like any other once it runs: a process of its own, with the same entry point."""

    def __init__(self, log: Path, settings: Mapping[str, object]) -> None:
        self.name, self._log = log.stem, log
        log.touch()
        self.process: Any = _Process(log, environment({**settings, "kafka__common__client_id": self.name}))


class _Process:
    """What a `Worker` needs of `subprocess.Popen`."""

    def __init__(self, log: Path, variables: dict[str, str]) -> None:
        self._process = _SERVER.Process(target=_run, args=[log, variables])
        self._process.start()
        self.pid = int(self._process.pid or 0)

    @property
    def returncode(self) -> int | None:
        return self._process.exitcode

    def poll(self) -> int | None:
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        self._process.join(timeout)
        if self.returncode is None:
            raise TimeoutError(f"Process {self.pid} has not ended.")
        return self.returncode

    def send_signal(self, number: int) -> None:
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


def _run(log: Path, variables: dict[str, str]) -> None:
    os.environ.clear()
    os.environ.update(variables)
    with log.open("wb") as output:
        for descriptor in (1, 2):
            os.dup2(output.fileno(), descriptor)
    main(["run"])

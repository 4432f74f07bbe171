"""A `stream-icp run` process that reads Kafka, for tests and benchmarks to start, signal and stop."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self

COMMAND = (sys.executable, "-m", "stream_icp")


def environment(settings: Mapping[str, object]) -> dict[str, str]:
    """This process's environment with only the given settings. `kafka__delivery` stands for `kafka.delivery`."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("STREAM_ICP_")}
    return inherited | {f"STREAM_ICP_{name.upper()}": str(value) for name, value in settings.items()}


def run_command(*arguments: str | Path, **settings: object) -> str:
    """Run `stream-icp` to its end with only these settings, insist that it succeeds, and return what it printed."""
    done = subprocess.run(
        [*COMMAND, *arguments], env=environment(settings), capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"stream-icp {arguments[0]} failed:\n{done.stderr[-3000:]}")
    return done.stdout


def wait_until(condition: Callable[[], object], what: str, patience: float = 180, pause: float = 0.1) -> None:
    """Return once `condition()` is true."""
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {patience:g} s in vain until {what}.")
        time.sleep(pause)


class Worker:
    """The stem of `log` is its name, which is also its client id in the consumer group."""

    command: tuple[str, ...] = (*COMMAND, "run")

    def __init__(self, log: Path, settings: Mapping[str, object]) -> None:
        self.name = log.stem
        self._log = log
        variables = environment({**settings, "kafka__common__client_id": self.name})
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                self.command, env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )

    @property
    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def require_alive(self) -> None:
        if self.process.poll() is not None:
            raise self._ended()

    def terminate(self, patience: float = 60) -> None:
        """Send SIGTERM, and insist on a clean exit."""
        self.process.send_signal(signal.SIGTERM)
        if self.process.wait(patience):
            raise self._ended()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def _ended(self) -> RuntimeError:
        return RuntimeError(f"{self.name} ended with status {self.process.returncode}:\n{self.log[-3000:]}")

"""The command line of each contender, and a way to run one for a while."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from devtools.worker import COMMAND, environment

Contender = Callable[[], list[str | Path]]
"""Gives a command that takes `stream-icp run`'s flags for files or Kafka, and writes one score for each event."""


def served(store: Path) -> Path:
    """The copy of a store that a contender works on, so that no run sees what an earlier one wrote."""
    return store.with_name("served")


def stream_icp(store: Path, *options: str) -> Contender:
    def command() -> list[str | Path]:
        shutil.rmtree(served(store), ignore_errors=True)
        shutil.copytree(store, served(store))
        return [*COMMAND, "run", "--store", served(store), "--log-level", "error", *options]

    return command


def tuned_loop(trees: Path, *options: str) -> Contender:
    return lambda: [sys.executable, "-m", "benchmarks.throughput.loop", trees, *options]


@contextmanager
def running(contender: Contender, **flags: object) -> Iterator[psutil.Popen]:
    """A process with one thread for numerical work, which is ended on the way out."""
    command = [*contender(), *(f"--{name}={value}" for name, value in flags.items())]
    process = psutil.Popen(command, env=environment({}) | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.terminate()
        try:
            process.wait(20)
        except psutil.TimeoutExpired:
            process.kill()
            process.wait()

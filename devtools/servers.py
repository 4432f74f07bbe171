"""Start a Java server, and keep it in the foreground."""

import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from devtools.kafka_jars import BrokerError

START_SECONDS = 240


def start_server(
    name: str, command: Sequence[str], log: Path, ready: str, folder: Path | None = None
) -> subprocess.Popen[bytes]:
    """Run a command in `folder`, and return once its `log` says `ready`. A server that fails to start is killed."""
    with log.open("wb") as file:
        process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
    try:
        deadline = time.monotonic() + START_SECONDS
        while ready not in log.read_text(errors="replace"):
            if process.poll() is not None or time.monotonic() > deadline:
                raise failure(f"{name} did not start", log)
            time.sleep(0.1)
    except BaseException:
        process.kill()
        process.wait()
        raise
    return process


def failure(what: str, log: Path) -> BrokerError:
    """An error with the end of a server's log."""
    return BrokerError(f"{what}:\n{log.read_text(errors='replace')[-2000:]}")


def until_interrupted(serve: Callable[[], None]) -> int:
    """The exit code of a command that serves until Ctrl-C or SIGTERM, unless its server fails."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        serve()
    except KeyboardInterrupt:
        pass
    except BrokerError as error:
        print(error, file=sys.stderr)
        return 1
    return 0

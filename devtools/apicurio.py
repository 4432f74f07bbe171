"""A real schema registry on loopback, for development and tests: `python -m devtools.apicurio --port 8081`."""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Self

from devtools.broker import HOST, free_port
from devtools.kafka_jars import BrokerError, Download

VERSION = "2.3.1.Final"
APICURIO = Download(
    f"Apicurio Registry {VERSION}",
    f"apicurio-{VERSION}",
    "unpack",
    [f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"],
)
_READY = "Listening on:"
_START_SECONDS = 240
_JAVA_OPTIONS = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Djava.net.preferIPv4Stack=true")


class Apicurio:
    """One registry process, which keeps its schemas in memory. `url` is that of its Confluent-compatible routes."""

    def __init__(self, folder: Path, port: int | None = None) -> None:
        self._folder = folder.resolve()
        self._port = port or free_port()
        self.url = f"http://{HOST}:{self._port}/apis/ccompat/v6"
        self.log = self._folder / "apicurio.log"

    def __enter__(self) -> Self:
        """Return once the registry serves requests."""
        jar = APICURIO.fetch() / f"apicurio-registry-app-{VERSION}-runner.jar"
        address = f"-Dquarkus.http.host={HOST}", f"-Dquarkus.http.port={self._port}"
        command = ["java", *_JAVA_OPTIONS, *address, f"-Djava.io.tmpdir={self._folder}", "-jar", str(jar)]
        with self.log.open("wb") as log:
            self._process = subprocess.Popen(
                command, cwd=self._folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        try:
            deadline = time.monotonic() + _START_SECONDS
            while _READY not in (output := self.log.read_text(errors="replace")):
                if self._process.poll() is not None or time.monotonic() > deadline:
                    raise BrokerError(f"Apicurio did not start:\n{output[-2000:]}")
                time.sleep(0.1)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()

    def wait(self) -> int:
        """Wait for the registry to end, and return its exit code."""
        return self._process.wait()


def main() -> int:
    parser = argparse.ArgumentParser(description="Run Apicurio Registry on loopback until interrupted.")
    parser.add_argument("--port", type=int, default=8081)
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with (
            tempfile.TemporaryDirectory(prefix="stream-icp-apicurio-") as scratch,
            Apicurio(Path(scratch), arguments.port) as registry,
        ):
            print(f"{APICURIO.title} is ready at {registry.url}; Ctrl-C stops it.", flush=True)
            code = registry.wait()
            raise BrokerError(f"Apicurio ended with code {code}:\n{registry.log.read_text(errors='replace')[-2000:]}")
    except KeyboardInterrupt:
        return 0
    except BrokerError as error:
        print(error, file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())

"""A real schema registry on loopback, for development and tests: `python -m devtools.apicurio --port 8081`."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Self

from devtools.broker import HOST, free_port
from devtools.kafka_jars import Download
from devtools.servers import failure, start_server, until_interrupted

VERSION = "2.3.1.Final"
APICURIO = Download(
    f"Apicurio Registry {VERSION}",
    f"apicurio-{VERSION}",
    "unpack",
    [f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"],
)
_READY = "Listening on:"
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
        self._process = start_server("Apicurio", command, self.log, _READY, self._folder)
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
    return until_interrupted(partial(_serve, parser.parse_args().port))


def _serve(port: int) -> None:
    with (
        tempfile.TemporaryDirectory(prefix="stream-icp-apicurio-") as scratch,
        Apicurio(Path(scratch), port) as registry,
    ):
        print(f"{APICURIO.title} is ready at {registry.url}; Ctrl-C stops it.", flush=True)
        raise failure(f"Apicurio ended with code {registry.wait()}", registry.log)


if __name__ == "__main__":
    sys.exit(main())

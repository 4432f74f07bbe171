"""Fetch Apache Kafka and other Java servers with Maven, once, into the user's cache folder."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

KAFKA_VERSION = "4.1.2"
"""Not the newest: after kill -9, 4.4.0 can leave a transaction hanging (KAFKA-20734), which fails the fault tests."""
_PLUGIN = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1"
_POM = f"""\
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>stream-icp</groupId><artifactId>broker</artifactId><version>1</version><packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version></dependency>
  </dependencies>
</project>
"""


class BrokerError(RuntimeError):
    """The broker, or another server, cannot be fetched or started."""


@dataclass(frozen=True)
class Download:
    """A server's files, and the goal of Maven's dependency plugin that fetches them, with its options and project."""

    title: str
    folder_name: str
    goal: str
    options: Sequence[str]
    pom: str | None = None

    @property
    def folder(self) -> Path:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return cache / "stream-icp" / self.folder_name

    def missing_tools(self) -> str | None:
        """What to install before the server can start, or `None` when nothing is missing."""
        if shutil.which("java") is None or (not self.folder.is_dir() and shutil.which("mvn") is None):
            return f"{self.title} needs Java 17 or later and Maven (Debian: default-jre-headless and maven)."
        return None

    def fetch(self) -> Path:
        """The folder of the files. It appears whole or not at all, so an interrupted fetch does no harm."""
        if reason := self.missing_tools():
            raise BrokerError(reason)
        folder = self.folder
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):
            if folder.is_dir():
                return folder
            print(f"Fetching {self.title} with Maven into {folder}", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                if self.pom:
                    Path(scratch, "pom.xml").write_text(self.pom)
                goal = f"{_PLUGIN}:{self.goal}"
                command = ["mvn", "--batch-mode", "--quiet", goal, *self.options, "-DoutputDirectory=jars"]
                maven = subprocess.run(command, cwd=scratch, capture_output=True, text=True, timeout=900, check=False)
                if maven.returncode:
                    raise BrokerError(f"Maven could not fetch {self.title}:\n{(maven.stdout + maven.stderr)[-2000:]}")
                Path(scratch, "jars").rename(folder)
        return folder


_KAFKA = Download(
    f"Apache Kafka {KAFKA_VERSION}", f"kafka-{KAFKA_VERSION}", "copy-dependencies", ["-DincludeScope=runtime"], _POM
)
missing_tools = _KAFKA.missing_tools
fetch_jars = _KAFKA.fetch

"""A real single-node Apache Kafka on loopback, for development and tests: `python -m devtools.broker --port 9092`."""

import argparse
import base64
import contextlib
import socket
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Self

from devtools.kafka_jars import KAFKA_VERSION, BrokerError, fetch_jars
from devtools.servers import START_SECONDS, failure, start_server, until_interrupted

HOST = "127.0.0.1"
_READY = "Kafka Server started"
_JAVA_OPTIONS = (
    "-Xms128m",
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
    "-Dorg.slf4j.simpleLogger.log.org.apache.kafka.coordinator.group.GroupMetadataManager=info",
)
_PROPERTIES = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.replication.factor": "1",
    "offsets.topic.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": "500",
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    "log.cleaner.dedupe.buffer.size": str(8 << 20),
    "log.index.size.max.bytes": str(1 << 20),
}


def free_port() -> int:
    """A loopback port on which nothing listens."""
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


class Quorum:
    """What the brokers of one cluster must agree on: its id, and the port of each node's controller."""

    def __init__(self, nodes: int) -> None:
        self.cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self.ports = {node: free_port() for node in range(1, nodes + 1)}


class Broker:
    """One broker process, which keeps its data in `folder` across `stop` and `start`.

    `listeners` maps further security protocols to ports, `properties` overrides the broker's settings, and
    `format_options` go to Kafka's storage tool. Brokers of one cluster share a `quorum`, and differ in `node`.
    """

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        *,
        listeners: Mapping[str, int] | None = None,
        properties: Mapping[str, str] | None = None,
        format_options: Sequence[str] = (),
        quorum: Quorum | None = None,
        node: int = 1,
    ) -> None:
        self._folder = folder.resolve()
        self._port = port or free_port()
        self._listeners = {"PLAINTEXT": self._port, **(listeners or {})}
        self._properties = dict(properties or {})
        self._format_options = format_options
        self._quorum = quorum or Quorum(1)
        self._process: subprocess.Popen[bytes] | None = None
        self.node = node
        self.bootstrap = f"{HOST}:{self._port}"
        self.log = self._folder / "broker.log"

    def start(self) -> None:
        """Return once the broker serves requests."""
        self._require_free_port()
        java = ["java", *_JAVA_OPTIONS, "-cp", f"{fetch_jars()}/*"]
        settings = self._write_settings()
        if not (self._folder / "data" / "meta.properties").exists():
            self._format(java, settings)
        self._process = start_server("Kafka", [*java, "kafka.Kafka", str(settings)], self.log, _READY)

    def wait(self) -> int:
        """Wait for the broker to end, and return its exit code."""
        return self._process.wait() if self._process else 0

    def stop(self, grace: float = 60) -> None:
        """Ask the broker to shut down, and kill it after `grace` seconds."""
        if self._process is None:
            return
        if grace:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(grace)
        self._process.kill()
        self._process.wait()
        self._process = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(grace=0)

    def _require_free_port(self) -> None:
        try:
            socket.create_server((HOST, self._port)).close()
        except (OSError, OverflowError) as error:
            raise BrokerError(f"Cannot listen on {self.bootstrap}: {error}") from None

    def _write_settings(self) -> Path:
        advertised = ",".join(f"{protocol}://{HOST}:{port}" for protocol, port in self._listeners.items())
        protocols = ",".join(f"{protocol}:{protocol}" for protocol in self._listeners)
        properties = {
            **_PROPERTIES,
            "node.id": str(self.node),
            "log.dirs": str(self._folder / "data"),
            "listeners": f"{advertised},CONTROLLER://{HOST}:{self._quorum.ports[self.node]}",
            "advertised.listeners": advertised,
            "listener.security.protocol.map": f"{protocols},CONTROLLER:PLAINTEXT",
            "controller.quorum.voters": ",".join(f"{node}@{HOST}:{port}" for node, port in self._quorum.ports.items()),
            **self._properties,
        }
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / "server.properties"
        path.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        return path

    def _format(self, java: list[str], settings: Path) -> None:
        arguments = ["format", f"--cluster-id={self._quorum.cluster_id}", f"--config={settings}", *self._format_options]
        command = [*java, "kafka.tools.StorageTool", *arguments]
        tool = subprocess.run(command, capture_output=True, text=True, timeout=START_SECONDS, check=False)
        if tool.returncode:
            raise BrokerError(f"Kafka could not format its storage:\n{(tool.stdout + tool.stderr)[-2000:]}")


def main() -> int:
    parser = argparse.ArgumentParser(description="Run a single-node Apache Kafka on loopback until interrupted.")
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--data", type=Path, help="keep topics in this folder (default: discard them on exit)")
    arguments = parser.parse_args()
    return until_interrupted(partial(_serve, arguments.port, arguments.data))


def _serve(port: int, data: Path | None) -> None:
    with tempfile.TemporaryDirectory(prefix="stream-icp-kafka-") as scratch:
        # As on a stock broker, a producer may create a topic by writing to it.
        broker = Broker(data or Path(scratch), port, properties={"auto.create.topics.enable": "true"})
        try:
            broker.start()
            print(f"Apache Kafka {KAFKA_VERSION} is ready on {broker.bootstrap}; Ctrl-C stops it.", flush=True)
            raise failure(f"Kafka ended with code {broker.wait()}", broker.log)
        finally:
            broker.stop(grace=20)


if __name__ == "__main__":
    sys.exit(main())

"""A `stream-icp serve` process on a free port of loopback, for tests and benchmarks to ask."""

import json
import re
import time
from collections.abc import Mapping
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, Self

from prometheus_client.parser import text_string_to_metric_families

from devtools.worker import COMMAND, Worker, wait_until


class ServeProcess(Worker):
    """It listens once its block is entered, and may then have yet to catch up."""

    command: tuple[str, ...] = (*COMMAND, "serve")

    def __init__(self, log: Path, settings: Mapping[str, object]) -> None:
        super().__init__(log, {"listen": "127.0.0.1:0", **settings})
        self.port = 0

    def __enter__(self) -> Self:
        try:
            wait_until(self._listens, f"{self.name} listened")
        except BaseException:
            self.kill()
            raise
        return self

    def request(self, method: str, route: str, body: bytes | None = None, **headers: str) -> tuple[int, bytes]:
        """The status and the body, over a new connection."""
        self.require_alive()
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, route, body, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def screen(self, event: Mapping[str, Any]) -> Any:
        """The answer, which must come."""
        status, body = self.request("POST", "/screen", json.dumps(event).encode())
        if status != 200:
            raise RuntimeError(f"{self.name} replied {status}: {body.decode()}")
        return json.loads(body)

    def metric(self, name: str, **labels: str) -> float | None:
        families = text_string_to_metric_families(self.request("GET", "/metrics")[1].decode())
        samples = (each for family in families for each in family.samples)
        return next(
            (each.value for each in samples if (each.name, each.labels) == (f"stream_icp_{name}", labels)), None
        )

    def catch_up(self) -> None:
        """Wait until it is ready, and has all that the topic holds now."""
        asked = time.monotonic()

        def has_caught_up() -> bool:
            since = time.monotonic() - asked
            return self.request("GET", "/readyz")[0] == 200 and (self.metric("serve_stale_seconds") or 0) < since

        wait_until(has_caught_up, f"{self.name} caught up", pause=0.05)

    def _listens(self) -> bool:
        self.require_alive()
        if said := re.search(r"POST /screen on \S+ port (\d+)", self.log):
            self.port = int(said[1])
        return bool(said)

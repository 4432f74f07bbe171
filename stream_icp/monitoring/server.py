"""The HTTP routes of a worker: /metrics, /healthz and /readyz."""

import errno
import logging
import re
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client.exposition import choose_encoder

from stream_icp.errors import InputError, StreamICPError
from stream_icp.monitoring.metrics import Metrics

logger = logging.getLogger(__name__)

_ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[^\[\]\s]+)\]|(?P<host>[^:\[\]/\s]*)):)?(?P<port>[0-9]{1,5})")
_TEXT = "text/plain; charset=utf-8"


def parse_address(address: str) -> tuple[str, int]:
    """Split HOST:PORT. Without a host, only this machine can connect.

    >>> parse_address("9464"), parse_address("[::1]:9464")
    (('127.0.0.1', 9464), ('::1', 9464))
    """
    match = _ADDRESS.fullmatch(address.strip())
    if not match or int(match["port"]) > 65535:
        raise InputError(f"The metrics address must be HOST:PORT, such as 127.0.0.1:9464, not {address!r}.")
    return match["ipv6"] or match["host"] or "127.0.0.1", int(match["port"])


@contextmanager
def serve(address: str, metrics: Metrics) -> Iterator[tuple[str, int]]:
    """Answer in background threads while the block runs. Yields the host and port bound; port 0 takes a free one."""
    host, port = parse_address(address)
    try:
        server = _Server(host, port, metrics)
    except (socket.gaierror, UnicodeError):
        raise InputError(f"Cannot serve metrics on {address!r}: the host name is unknown.") from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"Cannot serve metrics on {address!r}: port {port} is already in use.") from None
        if error.errno == errno.EADDRNOTAVAIL:
            raise InputError(f"Cannot serve metrics on {address!r}: this machine has no such address.") from None
        raise StreamICPError(f"Cannot serve metrics on {address!r}: {error.strerror}.") from None

    with server:
        host, port = server.socket.getsockname()[:2]
        thread = threading.Thread(target=server.serve_forever, args=(0.1,), name="stream-icp-http", daemon=True)
        thread.start()
        logger.info("Serving /metrics, /healthz and /readyz on %s port %d", host, port)
        try:
            yield host, port
        finally:
            server.shutdown()
            thread.join()


class _Server(ThreadingTCPServer):
    # Not an HTTPServer, which looks its own name up in DNS as it starts.
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, metrics: Metrics) -> None:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        self.address_family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        self.metrics = metrics
        super().__init__(address, _Handler)  # type: ignore[arg-type]

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):
            logger.exception("A request for metrics or health failed")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        status, content_type, body = self._answer(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_GET

    def _answer(self, route: str) -> tuple[HTTPStatus, str, bytes]:
        metrics = self.server.metrics
        if route == "/metrics":
            encode, content_type = choose_encoder(self.headers.get("Accept", ""))
            return HTTPStatus.OK, content_type, encode(metrics.registry)
        if route not in ("/healthz", "/readyz"):
            return HTTPStatus.NOT_FOUND, _TEXT, b"The routes are /metrics, /healthz and /readyz.\n"

        condition = metrics.health.check()
        problems = "; ".join(condition.problems)
        if condition.ready:
            passes, text = True, "ok"
        elif route == "/readyz":
            passes, text = False, f"not ready: {problems}"
        elif condition.alive:
            passes, text = True, f"alive, but not ready: {problems}"
        else:
            passes, text = False, f"unhealthy: {problems}"
        return HTTPStatus.OK if passes else HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, f"{text}\n".encode()

    def version_string(self) -> str:
        return "stream-icp"

    def log_message(self, format: str, *args: Any) -> None:
        """Probes come every few seconds, and would drown the worker's own log."""

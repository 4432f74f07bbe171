"""The HTTP routes of a worker: /metrics, /healthz and /readyz."""

import logging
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

from stream_icp.monitoring.addresses import bound_socket
from stream_icp.monitoring.metrics import Metrics

logger = logging.getLogger(__name__)

ROUTES = ("/metrics", "/healthz", "/readyz")
_TEXT = "text/plain; charset=utf-8"


def page(metrics: Metrics, route: str, accept: str) -> tuple[HTTPStatus, str, bytes]:
    """The status, the content type and the body of one of the `ROUTES`."""
    if route == "/metrics":
        encode, content_type = choose_encoder(accept)
        return HTTPStatus.OK, content_type, encode(metrics.registry)
    if route not in ROUTES:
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


@contextmanager
def serve(address: str, metrics: Metrics) -> Iterator[tuple[str, int]]:
    """Answer in background threads while the block runs. Yields the host and port bound; port 0 takes a free one."""
    with _Server(bound_socket(address, "serve metrics"), metrics) as server:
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
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, bound: socket.socket, metrics: Metrics) -> None:
        super().__init__(bound.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self.metrics = bound, metrics
        self.server_activate()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):
            logger.exception("A request for metrics or health failed")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        route = self.path.partition("?")[0]
        status, content_type, body = page(self.server.metrics, route, self.headers.get("Accept", ""))
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "stream-icp"

    def log_message(self, format: str, *args: Any) -> None:
        """Probes come every few seconds, and would drown the worker's own log."""

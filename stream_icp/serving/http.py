"""The routes of a server and their limits, on aiohttp."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http import HTTPStatus
from importlib.resources import files
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from stream_icp.inputs.messages.json_objects import MAX_BYTES, TOO_LARGE
from stream_icp.inputs.rejection import Cause
from stream_icp.monitoring.server import ROUTES, page
from stream_icp.serving.metrics import ServerMetrics
from stream_icp.serving.replies import Reply, refusal
from stream_icp.serving.tokens import BearerTokens
from stream_icp.serving.waiting import Answerer, WaitingRoom

logger = logging.getLogger(__name__)

MOST_CONNECTIONS = 512
BODY_SECONDS = 5.0
IDLE_SECONDS = 75.0
"""Longer than the 60 seconds of many proxies, which would otherwise send a request into a closing connection."""
_SURPLUS_SECONDS = 1.0
"""A connection beyond the limit gets so long to be told so, or to ask a probe."""
_STOP_SECONDS, _STOP_PAUSE = 10.0, 0.05

_UNAUTHORISED = refusal(HTTPStatus.UNAUTHORIZED, "unauthorised", "Send the header `Authorization: Bearer TOKEN`.")
_NO_ROUTE = refusal(HTTPStatus.NOT_FOUND, "no_such_route", "POST an event to /screen. /openapi.json has all routes.")
_WRONG_METHOD = refusal(HTTPStatus.METHOD_NOT_ALLOWED, "wrong_method", "The header `Allow` says what this route takes.")
_SLOW = refusal(HTTPStatus.REQUEST_TIMEOUT, "slow_body", f"The body did not come within {BODY_SECONDS:g} seconds.")
_MALFORMED = refusal(HTTPStatus.BAD_REQUEST, "malformed_body", "The body does not follow HTTP.")
_TOO_LARGE = refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, Cause.TOO_LARGE, TOO_LARGE)
_CROWDED = refusal(HTTPStatus.SERVICE_UNAVAILABLE, "overloaded", f"{MOST_CONNECTIONS} connections are open already.")
_HEADERS = {
    HTTPStatus.UNAUTHORIZED: {"WWW-Authenticate": "Bearer"},
    HTTPStatus.SERVICE_UNAVAILABLE: {"Retry-After": "1"},
}


@contextmanager
def listening(bound: socket.socket, answer: Answerer, metrics: ServerMetrics, tokens: BearerTokens) -> Iterator[None]:
    """Answer in background threads while the block runs. Requests that have begun by its end still get replies."""

    async def start() -> tuple[_Routes, asyncio.Server]:
        routes = _Routes(WaitingRoom(answer), metrics, tokens)
        return routes, await loop.create_server(routes, sock=bound, backlog=2 * MOST_CONNECTIONS)

    async def stop() -> None:
        listener.close()
        await routes.finish()

    with closing(asyncio.new_event_loop()) as loop:
        routes, listener = loop.run_until_complete(start())
        thread = threading.Thread(target=loop.run_forever, name="stream-icp-http", daemon=True)
        thread.start()
        logger.info("Answering POST /screen on %s port %d", *bound.getsockname()[:2])
        try:
            yield
        finally:
            asyncio.run_coroutine_threadsafe(stop(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


class _Routes(web.Server):
    def __init__(self, room: WaitingRoom, metrics: ServerMetrics, tokens: BearerTokens) -> None:
        library_log = logging.getLogger("aiohttp.server")
        library_log.addFilter(_without_exception)
        super().__init__(
            self._route,
            handler_cancellation=True,
            keepalive_timeout=IDLE_SECONDS,
            lingering_time=BODY_SECONDS,
            auto_decompress=False,
            access_log=None,
            logger=library_log,
        )
        self._room, self._metrics, self._tokens = room, metrics, tokens
        self._admitted: set[web.RequestHandler] = set()
        self._begun, self._is_stopping = 0, False
        self._document = files(__package__).joinpath("openapi.json").read_bytes()

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if len(self._admitted) < MOST_CONNECTIONS:
            self._admitted.add(handler)
        else:
            asyncio.get_running_loop().call_later(_SURPLUS_SECONDS, transport.abort)

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._admitted.discard(handler)

    async def finish(self) -> None:
        """Reply to the requests that have begun, and close. The library's shutdown reads no more, even of a body."""
        self._is_stopping, deadline = True, time.monotonic() + _STOP_SECONDS
        await asyncio.sleep(_STOP_PAUSE)  # for connections that were just accepted
        while self._begun and time.monotonic() < deadline:
            await asyncio.sleep(_STOP_PAUSE)
        self.pre_shutdown()
        await self.shutdown(timeout=1)

    async def _route(self, request: web.BaseRequest) -> web.Response:
        if request.path not in ("/screen", "/openapi.json", *ROUTES):
            return _response(_NO_ROUTE)
        methods = ("POST",) if request.path == "/screen" else ("GET", "HEAD")
        if request.method not in methods:
            return _response(_WRONG_METHOD, Allow=", ".join(methods))
        if request.path == "/screen":
            started = time.monotonic()
            self._begun += 1
            try:
                reply = await self._screen(request)
            finally:
                self._begun -= 1
            self._metrics.replied(reply.status, time.monotonic() - started)
            response = _response(reply)
        elif request.path == "/openapi.json":
            response = _response(Reply(HTTPStatus.OK, self._document))
        else:
            status, content_type, body = page(self._metrics, request.path, request.headers.get("Accept", ""))
            response = web.Response(status=status, body=body, headers={"Content-Type": content_type})
        if self._is_stopping or request.protocol not in self._admitted:
            response.force_close()
        return response

    async def _screen(self, request: web.BaseRequest) -> Reply:
        if request.protocol not in self._admitted:
            return _CROWDED
        if not self._tokens.admit(request.headers.get("Authorization", "")):
            return _UNAUTHORISED
        if (request.content_length or 0) > MAX_BYTES:
            return _TOO_LARGE
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = bytearray()
        try:
            async with asyncio.timeout(BODY_SECONDS):
                while len(body) <= MAX_BYTES and (chunk := await request.content.readany()):
                    body += chunk
        except TimeoutError:
            return _SLOW
        except (web.RequestPayloadError, HttpProcessingError):
            return _MALFORMED
        return _TOO_LARGE if len(body) > MAX_BYTES else await self._room.ask(bytes(body))


def _response(reply: Reply, **headers: Any) -> web.Response:
    headers |= _HEADERS.get(reply.status, {})
    return web.Response(status=reply.status, body=reply.body, content_type="application/json", headers=headers)


def _without_exception(record: logging.LogRecord) -> bool:
    """The library's errors quote what they could not parse, which may be a token or a card. Bad HTTP is not logged."""
    error, record.exc_info = record.exc_info and record.exc_info[1], None
    if error:
        record.msg = f"{record.msg}: {type(error).__name__}"
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError)

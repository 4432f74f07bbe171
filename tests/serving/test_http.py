"""The routes and their limits, over real sockets on loopback."""

import json
import logging
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http import HTTPStatus
from http.client import HTTPConnection, HTTPResponse

import pytest

from devtools.worker import wait_until
from stream_icp.inputs.messages.json_objects import MAX_BYTES
from stream_icp.monitoring.addresses import bound_socket
from stream_icp.serving.http import listening
from stream_icp.serving.metrics import ServerMetrics
from stream_icp.serving.replies import Reply
from stream_icp.serving.tokens import BearerTokens
from stream_icp.serving.waiting import MOST_WAITING

HEAD = b"POST /screen HTTP/1.1\r\nHost: here\r\n"


class Echo:
    """Stands in for screening, and can be held up."""

    def __init__(self):
        self.seen, self.open = [], threading.Event()
        self.open.set()

    def __call__(self, bodies):
        self.seen += bodies
        assert self.open.wait(120)
        return [Reply(HTTPStatus.OK, body) for body in bodies]


class Caller:
    def __init__(self, port, metrics, sockets):
        self.port, self._metrics, self._sockets = port, metrics, sockets

    def request(self, method="POST", route="/screen", body=b"{}", **headers):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, route, body if method == "POST" else None, headers)
            response = connection.getresponse()
            return response.status, response.read(), response.headers

    def send(self, raw):
        connection = self._sockets.enter_context(socket.create_connection(("127.0.0.1", self.port), 60))
        connection.sendall(raw)
        return connection

    def post(self, body):
        return self.send(HEAD + b"Content-Length: %d\r\n\r\n%s" % (len(body), body))

    def count(self, status):
        return self._metrics.registry.get_sample_value("stream_icp_serve_requests_total", {"status": str(status)})


def reply_on(connection):
    with closing(HTTPResponse(connection)) as response:
        response.begin()
        return response.status, response.read()


def cause(reply):
    return reply[0], json.loads(reply[1])["cause"]


@contextmanager
def served(answer, token=None):
    metrics = ServerMetrics(lambda: 0.0)
    metrics.stepped()
    bound = bound_socket("0", "listen")
    with ExitStack() as sockets, bound, listening(bound, answer, metrics, BearerTokens(token)):
        yield Caller(bound.getsockname()[1], metrics, sockets)


def test_many_callers_each_get_their_own_reply():
    bodies = [b"%d" % number for number in range(400)]
    with served(Echo()) as caller, ThreadPoolExecutor(20) as pool:
        assert [reply[1] for reply in pool.map(lambda body: caller.request(body=body), bodies)] == bodies
        assert b"stream_icp_serve_latency_seconds_count 400" in caller.request("GET", "/metrics")[1]


def test_a_wrong_route_or_method_is_told_so():
    with served(Echo()) as caller:
        assert cause(caller.request(route="/score")) == (404, "no_such_route")
        wrong = caller.request("GET")
        assert (cause(wrong), wrong[2]["Allow"]) == ((405, "wrong_method"), "POST")
        assert caller.request("HEAD", "/readyz")[:2] == (200, b"")


def test_only_a_token_lets_a_caller_screen_and_probes_need_none():
    with served(echo := Echo(), "old\nnew") as caller:
        for wrong in ("", "Bearer", "Bearer ne", "Bearer newer", "Basic new", "new", "Bearer \xe9"):
            reply = caller.request(Authorization=wrong)
            assert (cause(reply), reply[2]["WWW-Authenticate"]) == ((401, "unauthorised"), "Bearer")
        assert echo.seen == []
        assert [caller.request(Authorization=each)[0] for each in ("Bearer old", "bearer new")] == [200, 200]
        assert {caller.request("GET", route)[0] for route in ("/healthz", "/readyz", "/metrics")} == {200}


def test_a_body_has_a_limit_however_it_comes():
    with served(echo := Echo()) as caller:
        assert caller.request(body=b" " * MAX_BYTES)[0] == 200
        assert cause(caller.request(body=b" " * (MAX_BYTES + 1))) == (413, "too_large")
        assert cause(caller.request(body=iter([b" " * MAX_BYTES, b" "]))) == (413, "too_large")
        assert cause(reply_on(caller.send(HEAD + b"Content-Length: 99999999999\r\n\r\n"))) == (413, "too_large")
        assert len(echo.seen) == 1


def test_a_caller_that_expects_to_continue_is_asked_to():
    with served(Echo()) as caller:
        connection = caller.send(HEAD + b"Expect: 100-continue\r\nContent-Length: 2\r\n\r\n")
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(b"{}")
        assert reply_on(connection) == (200, b"{}")


def test_a_slow_body_slow_headers_and_silence_all_end(monkeypatch):
    monkeypatch.setattr("stream_icp.serving.http.BODY_SECONDS", 0.2)
    monkeypatch.setattr("stream_icp.serving.http.IDLE_SECONDS", 2.0)
    with served(Echo()) as caller:
        assert cause(reply_on(caller.send(HEAD + b"Content-Length: 9\r\n\r\n{"))) == (408, "slow_body")
        assert [each.recv(1) for each in [caller.send(HEAD), caller.send(b"")]] == [b"", b""]


def test_overload_is_refused_while_screening_is_stuck_and_the_rest_is_answered():
    with served(echo := Echo()) as caller:
        echo.open.clear()
        connections = [caller.post(b"first")]
        wait_until(lambda: echo.seen, "the first was taken")
        connections += [caller.post(b"later") for _ in range(MOST_WAITING + 5)]
        wait_until(lambda: caller.count(503) == 5, "five were refused")
        refused = caller.request()
        assert (cause(refused), refused[2]["Retry-After"]) == ((503, "overloaded"), "1")
        assert caller.request("GET", "/healthz")[0] == 200
        echo.open.set()
        assert sorted(reply_on(each)[0] for each in connections) == [200] * (MOST_WAITING + 1) + [503] * 5


def test_a_request_whose_caller_has_left_is_not_screened():
    with served(echo := Echo()) as caller:
        echo.open.clear()
        first = caller.post(b"first")
        wait_until(lambda: echo.seen, "the first was taken")
        (left := caller.post(b"left")).shutdown(socket.SHUT_WR)
        assert left.recv(1) == b""
        caller.request("GET", "/healthz")
        echo.open.set()
        assert (reply_on(first)[0], caller.request(body=b"last")[0], echo.seen) == (200, 200, [b"first", b"last"])


def test_a_connection_beyond_the_limit_is_refused_but_may_ask_a_probe(monkeypatch):
    monkeypatch.setattr("stream_icp.serving.http.MOST_CONNECTIONS", 3)
    with served(Echo()) as caller:
        kept = [caller.post(b"{}") for _ in range(3)]
        assert [reply_on(each)[0] for each in kept] == [200] * 3
        assert cause(caller.request()) == (503, "overloaded")
        assert caller.request("GET", "/healthz")[0] == 200
        assert caller.send(b"").recv(1) == b""
        kept[0].close()
        wait_until(lambda: caller.request()[0] == 200, "there was room again", 30)


def test_a_stop_waits_for_a_request_whose_body_is_still_to_come():
    def finish(connection):
        time.sleep(0.5)
        connection.sendall(b"{}")
        return reply_on(connection)

    with ExitStack() as later, served(Echo()) as caller:
        connection = later.enter_context(caller.send(HEAD + b"Expect: 100-continue\r\nContent-Length: 2\r\n\r\n").dup())
        assert b"100 Continue" in connection.recv(100)
        reply = later.enter_context(ThreadPoolExecutor(1)).submit(finish, connection)
    assert reply.result() == (200, b"{}")


def fails(bodies):
    raise ValueError(bodies)


@pytest.mark.parametrize(
    ("raw", "status"),
    [
        (HEAD + b"Content-Length: 6\r\n\r\n411142", 500),
        (HEAD + b"Authorization: Bearer 411142\0\r\n\r\n", 400),
        (HEAD + b'Transfer-Encoding: chunked\r\n\r\n{"card": 411142}\r\n', 400),
        (b'{"card": 411142}\r\n\r\n', 400),
        (b"GET /411142?card=411142 HTTP/1.1\r\nHost: here\r\n\r\n", 404),
    ],
)
def test_no_failure_logs_what_was_sent(caplog, raw, status):
    caplog.set_level(logging.DEBUG)
    with served(fails) as caller:
        assert reply_on(caller.send(raw))[0] == status
    assert "411142" not in caplog.text
    assert ("Screening failed: ValueError" in caplog.text) == (status == 500)

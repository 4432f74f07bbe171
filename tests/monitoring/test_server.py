import socket
from contextlib import closing
from http.client import HTTPConnection

import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.rejection import Cause
from stream_icp.monitoring.addresses import parse_address
from stream_icp.monitoring.metrics import Metrics
from stream_icp.monitoring.server import serve
from stream_icp.streaming.connector import Status


def get(address, route, method="GET", **headers):
    with closing(HTTPConnection(*address, timeout=30)) as connection:
        connection.request(method, route, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


class Worker:
    def __init__(self):
        self.now = 0.0
        self.status = Status()
        self.metrics = Metrics(lambda: self.status, 0.1, 1000, clock=lambda: self.now)
        self.metrics.stepped()


@pytest.fixture
def worker():
    worker = Worker()
    with serve("0", worker.metrics) as worker.address:
        yield worker


def probes(worker):
    return get(worker.address, "/healthz"), get(worker.address, "/readyz")


def test_a_working_worker_answers_on_loopback(worker, capsys):
    assert worker.address[0] == "127.0.0.1"
    assert probes(worker) == ((200, "ok\n"), (200, "ok\n"))
    assert "\nstream_icp_ready 1.0\n" in get(worker.address, "/metrics?any=query")[1]
    assert get(worker.address, "/metrics", Accept="application/openmetrics-text; version=1.0.0")[1].endswith("# EOF\n")
    assert get(worker.address, "/readyz", "HEAD") == (200, "")
    assert get(worker.address, "/")[0] == 404
    assert capsys.readouterr().err == ""


def test_a_lost_broker_is_named_by_both_routes(worker):
    worker.status = Status(connected=False)
    assert probes(worker) == (
        (200, "alive, but not ready: the broker is unreachable\n"),
        (503, "not ready: the broker is unreachable\n"),
    )


def test_a_stall_fails_both_routes(worker):
    worker.now = 300.0
    assert probes(worker) == (
        (503, "unhealthy: the loop is stalled: no step for 300 s\n"),
        (503, "not ready: the loop is stalled: no step for 300 s\n"),
    )


def test_dead_letters_fail_readiness(worker):
    worker.metrics.dead_letters(Cause.INVALID_JSON, 40, of_labels=False)
    worker.metrics.stepped()
    assert get(worker.address, "/readyz") == (503, "not ready: 100% of the last 40 messages were dead letters\n")


def test_a_silent_client_blocks_neither_others_nor_shutdown_and_the_port_is_freed():
    metrics = Worker().metrics
    with socket.socket() as silent:
        with serve("127.0.0.1:0", metrics) as address:
            silent.connect(address)
            assert get(address, "/healthz")[0] == 200
        with serve(f":{address[1]}", metrics) as again:
            assert get(again, "/healthz")[0] == 200


def test_a_port_in_use_is_one_clear_error(worker):
    port = worker.address[1]
    with pytest.raises(InputError, match=f"port {port} is already in use"), serve(str(port), worker.metrics):
        pass


@pytest.mark.parametrize(
    ("address", "expected"),
    [(":80", ("127.0.0.1", 80)), ("0.0.0.0:9464", ("0.0.0.0", 9464)), (" localhost:1 ", ("localhost", 1))],
)
def test_addresses(address, expected):
    assert parse_address(address) == expected


@pytest.mark.parametrize("address", ["", "localhost", "localhost:", ":65536", ":-1", "::1:80", "http://localhost:80"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match="must be HOST:PORT"):
        parse_address(address)

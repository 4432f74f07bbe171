"""The services of the compose file, run as local processes on loopback."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import urlencode

import yaml
from prometheus_client.parser import text_string_to_metric_families

from devtools.broker import free_port
from tests.support import ROOT, require

DOCKER = ROOT / "docker"
COMPOSE = yaml.safe_load((DOCKER / "compose.yaml").read_text())
ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
SPEED_UP = 15
_DURATION = re.compile(r"(?:(?<=\[)|(?<=offset )|(?<=: ))(\d+)([smhd])\b")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


def tool(*names):
    """The first of a program's names that is installed."""
    path = next(filter(None, (shutil.which(name, path=ENVIRONMENT["PATH"]) for name in names)), None)
    require(path, f"{names[0]} is not installed")
    return path


def command_of(service, replacements):
    """What a compose service runs, with its paths and addresses replaced by local ones."""
    definition = COMPOSE["services"][service]
    words = [*definition.get("entrypoint", ["stream-icp"]), *definition["command"]]
    quote = shlex.quote if words[0] == "sh" else str
    local = {"/opt/generate.py": DOCKER / "generate.py", **replacements}
    pattern = re.compile("|".join(map(re.escape, local)))
    return [pattern.sub(lambda match: quote(str(local[match[0]])), word) for word in words]


class Service:
    """A background process that listens on `port`."""

    def __init__(self, process, port, log):
        self.process, self.port, self.log = process, port, log

    def get(self, route):
        """The status and the body; status 0 while nothing answers."""
        assert self.process.poll() is None, f"ended with code {self.process.returncode}:\n{self.log.read_text()}"
        try:
            with closing(HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
                connection.request("GET", route)
                response = connection.getresponse()
                return response.status, response.read().decode()
        except OSError:
            return 0, ""

    def post(self, route, body, **headers):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
            connection.request("POST", route, body, headers)
            return connection.getresponse().status

    def wait_for(self, what, condition, seconds=180):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert time.monotonic() < deadline, f"Waited in vain for {what}:\n{self.log.read_text()[-3000:]}"
            time.sleep(0.2)
        return result

    def wait_for_status(self, route, status=200):
        self.wait_for(f"{route} to give {status}", lambda: self.get(route)[0] == status)

    def metric(self, name, **labels):
        """One of a worker's values."""
        samples = [
            each for family in text_string_to_metric_families(self.get("/metrics")[1]) for each in family.samples
        ]
        return next(
            (each.value for each in samples if (each.name, each.labels) == (f"stream_icp_{name}", labels)), None
        )

    def query(self, expression):
        """Prometheus's series for an expression."""
        status, body = self.get("/api/v1/query?" + urlencode({"query": expression}))
        assert status == 200, f"{expression}: {body}"
        return json.loads(body)["data"]["result"]


@contextmanager
def running(command, port, log, variables=None, **options):
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=output, env=ENVIRONMENT | (variables or {}), **options
        )
    with process:
        try:
            yield Service(process, port, log)
        finally:
            process.kill()


@contextmanager
def worker(data, bootstrap, topic, log, *flags):
    port = free_port()
    local = {"/data": data, "kafka:19092": bootstrap, "transactions": topic, "0.0.0.0:9464": f"127.0.0.1:{port}"}
    with running([*command_of("worker-1", local), *flags], port, log) as service:
        service.wait_for_status("/readyz")
        yield service


@contextmanager
def server(data, bootstrap, topic, log):
    port = free_port()
    local = {"/data": data, "kafka:19092": bootstrap, "transactions": topic, "0.0.0.0:8470": f"127.0.0.1:{port}"}
    with running(command_of("server", local), port, log, COMPOSE["services"]["server"]["environment"]) as service:
        service.wait_for_status("/readyz")
        yield service


def shortened(name):
    """A shipped YAML file with every duration divided by SPEED_UP, and nothing else changed."""
    text = (DOCKER / name).read_text()
    return _DURATION.sub(lambda match: f"{int(match[1]) * _SECONDS[match[2]] * 1000 // SPEED_UP}ms", text)


@contextmanager
def webhook():
    """Yields its port and a list that grows by (receiver, alert) for each firing alert delivered."""
    delivered = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            notice = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            delivered.extend((notice["receiver"], each) for each in notice["alerts"] if each["status"] == "firing")
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_port, delivered
        finally:
            server.shutdown()


@contextmanager
def alertmanager(folder, webhook_port):
    settings = yaml.safe_load(shortened("alertmanager/alertmanager.yml"))
    for receiver in settings["receivers"]:
        receiver["webhook_configs"] = [{"url": f"http://127.0.0.1:{webhook_port}/"}]
    (folder / "alertmanager.yml").write_text(yaml.safe_dump(settings))
    port = free_port()
    command = [
        tool("prometheus-alertmanager", "alertmanager"),
        f"--config.file={folder / 'alertmanager.yml'}",
        f"--storage.path={folder / 'alertmanager'}",
        f"--web.listen-address=127.0.0.1:{port}",
        "--cluster.listen-address=",
    ]
    with running(command, port, folder / "alertmanager.log") as service:
        service.wait_for_status("/-/ready")
        yield service


@contextmanager
def prometheus(folder, worker_ports, alertmanager_port, server_ports=()):
    settings = yaml.safe_load(shortened("prometheus/prometheus.yml"))
    for job, ports in zip(settings["scrape_configs"], (worker_ports, server_ports), strict=True):
        job["static_configs"] = [{"targets": [f"127.0.0.1:{port}" for port in ports]}]
    settings["alerting"]["alertmanagers"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{alertmanager_port}"]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
    (folder / "alerts.yml").write_text(shortened("prometheus/alerts.yml"))
    port = free_port()
    command = [
        tool("prometheus"),
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'prometheus'}",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with running(command, port, folder / "prometheus.log") as service:
        service.wait_for_status("/-/ready")
        service.wait_for(
            "the first scrapes", lambda: len(service.query("up == 1")) == len([*worker_ports, *server_ports])
        )
        yield service

"""From a transaction to a page: real Kafka, two workers, Prometheus and Alertmanager."""

import json
import shutil
import subprocess
from contextlib import ExitStack

import pytest

from stream_icp.demo.payments import simulate_payments
from tests.operations import stack

pytestmark = [pytest.mark.kafka, pytest.mark.prometheus, pytest.mark.slow]

DASHBOARD = json.loads((stack.DOCKER / "grafana" / "dashboards" / "stream-icp.json").read_text())
RATE = 500
SURGE, LABEL_SURGE = "StreamICPFlagRateSurge", "StreamICPLabelSurge"


class Deployment:
    def __init__(self, services, broker, volume, folder):
        self.broker, self.volume = broker, volume
        self.topic = broker.create_topic(partitions=4)
        broker.create_topic(name=f"{self.topic}.labels")
        self.workers = [
            services.enter_context(stack.worker(volume, broker.bootstrap, self.topic, folder / f"worker-{number}.log"))
            for number in (1, 2)
        ]
        self.workers[1].wait_for("its share", lambda: [each.metric("partitions") for each in self.workers] == [2, 2])
        webhook_port, self.delivered = services.enter_context(stack.webhook())
        self.alertmanager = services.enter_context(stack.alertmanager(folder, webhook_port))
        ports = [each.port for each in self.workers]
        self.prometheus = services.enter_context(stack.prometheus(folder, ports, self.alertmanager.port))

    def generate(self, seconds, *flags):
        local = {"kafka:19092": self.broker.bootstrap, "transactions": self.topic, "/data": self.volume}
        command = [*stack.command_of("generator", local), f"--rate={RATE}", f"--count={RATE * seconds}", *flags]
        subprocess.run(command, env=stack.ENVIRONMENT, check=True)

    def received(self, receiver):
        return {alert["labels"]["alertname"]: alert for name, alert in self.delivered if name == receiver}

    def wait_for_total(self, metric, at_least):
        expression = f"sum(stream_icp_{metric}) >= {at_least}"
        self.prometheus.wait_for(expression, lambda: self.prometheus.query(expression))

    def empty_panels(self):
        """The dashboard's queries for which Prometheus has had no number in the last minute."""
        queries = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
        assert len(queries) > 20
        filled = [query.replace("$job", "stream-icp").replace("$__rate_interval", "2m") for query in queries]
        return [query for query in filled if not self.prometheus.query(f"max_over_time(({query})[1m:1s]) >= 0")]


@pytest.fixture
def deployment(broker, fitted_volume, tmp_path):
    volume = shutil.copytree(fitted_volume, tmp_path / "volume", symlinks=True)
    with ExitStack() as services:
        yield Deployment(services, broker, volume, tmp_path)


def test_an_ordinary_stream_informs_a_burst_pages_and_the_dashboard_has_data(deployment):
    prometheus = deployment.prometheus

    # Thirty seconds here are seven and a half minutes to the shipped rules.
    deployment.generate(30)
    deployment.wait_for_total("events_total", 30 * RATE)
    deployment.wait_for_total("flags_total", 50)
    deployment.alertmanager.wait_for("a notice", lambda: "StreamICPOutliersFlagged" in deployment.received("inform"))
    assert deployment.received("page") == {}
    assert prometheus.query(f'count_over_time(ALERTS{{alertname=~"{SURGE}|StreamICPCalibrationDrift"}}[1h])') == []

    # The attack's 5,000 payments are all labelled as fraud, and are all of one day. Either page may come first.
    deployment.generate(10, "--attack")
    deployment.alertmanager.wait_for("two pages", lambda: len(deployment.received("page")) >= 2)
    pages = deployment.received("page")
    assert set(pages) == {SURGE, LABEL_SURGE}
    assert pages[SURGE]["annotations"]["runbook_url"] == "docs/runbook.md#streamicpflagratesurge"
    assert int(pages[SURGE]["annotations"]["summary"].split()[0]) > 500

    deployment.broker.produce(deployment.topic, [b"not JSON"])
    deployment.wait_for_total("dead_letters_total", 1)
    deployment.wait_for_total('reviewed_flags_total{verdict="confirmed"}', 200)
    deployment.wait_for_total('refits_total{outcome="published"}', 1)
    assert prometheus.query("sum(stream_icp_miskeyed_events_total) == 0 and sum(stream_icp_profiles) > 900")
    deployment.wait_for_total("labels_total", 200)
    prometheus.wait_for(
        "a dead letter's rate", lambda: prometheus.query("sum(rate(stream_icp_dead_letters_total[2m] offset 2s)) > 0")
    )
    deployment.wait_for_total('result_frauds{fraud="caught"}', 200)
    assert deployment.empty_panels() == []


def test_the_compose_files_server_answers_quietly_and_a_wrong_token_pages(broker, fitted_volume, tmp_path):
    event = json.dumps(next(simulate_payments(1, first_day=60)).event)
    with ExitStack() as services:
        topic, log = broker.create_topic(partitions=4), tmp_path / "server.log"
        server = services.enter_context(stack.server(fitted_volume, broker.bootstrap, topic, log))
        webhook_port, delivered = services.enter_context(stack.webhook())
        alertmanager = services.enter_context(stack.alertmanager(tmp_path, webhook_port))
        prometheus = services.enter_context(stack.prometheus(tmp_path, [], alertmanager.port, [server.port]))

        def asks(token, status):
            assert server.post("/screen", event, Authorization=f"Bearer {token}") == status
            return True

        answered = 'stream_icp_serve_requests_total{status="200"} >= 20'
        prometheus.wait_for("answers", lambda: asks("demo", 200) and prometheus.query(answered))
        assert prometheus.query("ALERTS") == []
        alertmanager.wait_for("a page", lambda: asks("wrong", 401) and delivered)
    assert [(name, alert["labels"]["alertname"]) for name, alert in delivered] == [("page", "StreamICPRequestsRefused")]

"""The headline figures as metrics."""

import pytest

from devtools.worker import wait_until
from stream_icp.monitoring.metrics import Metrics
from stream_icp.monitoring.results import exported
from stream_icp.streaming.connector import Status
from stream_icp.streaming.settings import StreamSettings
from tests.evaluation import sums


def test_the_leader_alone_exports_what_the_records_add_up_to(deployment, live, monkeypatch):
    monkeypatch.setattr("stream_icp.monitoring.results.LOOK_SECONDS", 0.01)
    metrics, leads = Metrics(Status, 0.1, 100), [True]

    def gauge(name, **labels):
        return metrics.registry.get_sample_value(f"stream_icp_result_{name}", labels)

    with exported(live, metrics, lambda: leads[0], StreamSettings()):
        wait_until(lambda: gauge("days", weeks="settled"), "the results are exported", 60)
        waiting_from = sums.monday(deployment.payments[-1].time - 2 * 86_400).timestamp()
        for weeks in ("settled", "waiting"):
            total = sums.add_up([e for e in deployment.payments if (e.time >= waiting_from) == (weeks == "waiting")])
            expected = {
                "money": {"caught": total.saved, "missed": total.lost},
                "frauds": {"caught": total.caught, "missed": total.frauds - total.caught},
                "cases": {"confirmed": total.cases - total.false, "false": total.false},
            }
            for name, values in expected.items():
                label = "verdict" if name == "cases" else "fraud"
                assert {each: gauge(name, **{label: each}, weeks=weeks) for each in values} == pytest.approx(values)
        days = gauge("days", weeks="settled") + gauge("days", weeks="waiting")
        assert days == pytest.approx(sums.days_of(deployment.payments))
        leads[0] = False
        wait_until(lambda: gauge("days", weeks="settled") is None, "the results are withdrawn", 60)


def test_a_worker_that_redacts_the_amount_exports_no_money_of_earlier_events(live, monkeypatch):
    monkeypatch.setattr("stream_icp.monitoring.results.LOOK_SECONDS", 0.01)
    metrics, labels = Metrics(Status, 0.1, 100), {"fraud": "caught", "weeks": "settled"}
    with exported(live, metrics, lambda: True, StreamSettings(redact=["amount"])):
        wait_until(lambda: metrics.registry.get_sample_value("stream_icp_result_frauds", labels), "frauds come", 60)
        assert metrics.registry.get_sample_value("stream_icp_result_money", labels) is None

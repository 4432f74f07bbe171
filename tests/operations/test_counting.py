"""The metrics of a real processor and store, over a connector in memory."""

import pytest
from prometheus_client import generate_latest

from stream_icp.feedback.clocks import WallClock
from stream_icp.monitoring.metrics import Metrics
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.settings import StreamSettings
from tests.stores import fraud_labels, messages, quick_store, transactions
from tests.streaming.memory import Clock, Log, MemoryConnector, drain


class Worker:
    def __init__(self, store):
        self.log = Log()
        self.connector = MemoryConnector(self.log)
        settings = StreamSettings(window=100, refit_after=1, refit_interval=0)
        fields = [field.name for field in store.active().manifest().schema.fields]
        self.metrics = Metrics(self.connector.status, settings.alpha, settings.window, fields)
        self.processor = Processor(store, self.connector, settings, self.metrics, WallClock(Clock(), background=False))

    def send(self, values, labels=()):
        self.log.send(values)
        self.log.labels += messages(labels)
        drain(self.processor, self.connector)

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"stream_icp_{name}", labels)

    def series(self):
        lines = generate_latest(self.metrics.registry).splitlines()
        return [line.rpartition(b" ")[0] for line in lines if not line.startswith(b"#")]


@pytest.fixture
def worker(tmp_path):
    return Worker(quick_store(tmp_path, size=1000))


def test_counters_equal_the_outputs_although_a_commit_failed(worker):
    events = [each.event for each in transactions(1050, fraud_rate=0.1)]
    worker.connector.fail_next = "before"
    worker.send([*messages(events), b"not JSON"], fraud_labels(3))

    assert worker.metric("commit_failures_total") == 1
    assert worker.metric("events_total") == worker.metric("p_value_count") == len(worker.log.read("scores")) == 1050
    assert worker.metric("flags_total") == len(worker.log.read("flags")) > 0
    assert worker.metric("windows_total", closed_by="count") == len(worker.log.read("windows")) == 10
    assert worker.metric("dead_letters_total", input="events", cause="invalid_json") == 1
    assert worker.metric("labels_total", label="outlier") == 3
    assert worker.metric("missing_values_total", field="km_from_home") == sum(
        event["km_from_home"] is None for event in events
    )


def test_ten_refits_and_ten_thousand_merchants_add_no_series(worker):
    before = worker.series()
    events = [each.event | {"merchant_category": each.event["id"]} for each in transactions(10_000)]
    for number, label in enumerate(fraud_labels(10)):
        worker.send(messages(events[number::10]), [label])
    assert worker.metric("refits_total", outcome="published") == 10
    assert worker.metric("model_version") == 11
    assert worker.metric("unseen_categories_total", field="merchant_category") == 10_000
    assert worker.series() == before


def test_the_drift_alarm_outlasts_a_refit(worker):
    worker.send(messages(each.event | {"purchases_last_day": 9, "amount": 900} for each in transactions(1000)))
    assert worker.metric("drift_alarm") == 1
    worker.send([], fraud_labels(1))
    assert worker.metric("model_version") == 2
    assert worker.metric("drift_alarm") == worker.metric("field_drift", field="amount") == 1


def test_a_drift_alarm_with_an_absent_field_names_it(worker, caplog):
    events = [each.event | {"purchases_last_day": 9, "km_from_home": 900} for each in transactions(1000)]
    worker.send(messages(event | {"amount": None} for event in events))
    (alarm,) = (record.message for record in caplog.records if record.message.startswith("Drift alarm"))
    assert ("'amount'" in alarm, "recalibrate" in alarm) == (True, False)
    assert worker.metric("field_absent", field="amount") == 1


def test_the_digest_tells_apart_two_stores_with_the_same_version_number(worker, tmp_path):
    (other := tmp_path / "other").mkdir()
    store = quick_store(other, size=1000, seed=1)
    workers = [worker, Worker(store), Worker(store)]
    assert {each.metric("model_version") for each in workers} == {1}
    first, second, third = (each.metric("model_digest") for each in workers)
    assert first != second == third

import shutil
import subprocess
import time
from types import SimpleNamespace

import numpy as np
import pytest
from prometheus_client import REGISTRY, CollectorRegistry, Histogram, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from stream_icp.inputs.rejection import Cause
from stream_icp.monitoring.metrics import Metrics, Name
from stream_icp.monitoring.series import MAX_FIELDS, P_VALUE_BUCKETS
from stream_icp.screening.records import WindowRecord
from stream_icp.streaming.connector import Progress, Status
from tests.support import require


def fresh(status=Status, **options):
    return Metrics(status, alpha=0.1, window=1000, **options)


def read(metrics, name, **labels):
    return metrics.registry.get_sample_value(f"stream_icp_{name}", labels)


def samples(metrics):
    page = generate_latest(metrics.registry).decode()
    return [sample for family in text_string_to_metric_families(page) for sample in family.samples]


def window(size, flagged, closed_by="count", model=1):
    return WindowRecord("0:0", size, flagged, 0.1, "conditional", model, closed_by, 2, 0.75)


def version(number, age=0):
    manifest = SimpleNamespace(created=time.time() - age, digest="0" * 12)
    return SimpleNamespace(number=number, manifest=manifest, calibration_rows=range(5000))


def busy():
    metrics = fresh(procedure="online", connector="kafka")
    metrics.version_adopted(version(3, age=100), 2)
    metrics.scored(np.array([0.001, 0.5, 1.0]), 0.2)
    metrics.window_closed(window(1000, 7))
    metrics.window_closed(window(30, 0, "time"))
    metrics.dead_letters(Cause.INVALID_JSON, 4, of_labels=False)
    metrics.dead_letters(Cause.INVALID_LABEL, 1, of_labels=True)
    metrics.commit_ended(failed=True)
    metrics.count(Name.MODEL_REFUSALS_TOTAL)
    for _ in range(2):
        metrics.count(Name.SKIPPED_EVENTS_TOTAL, 1000)
        metrics.count(Name.REVIEWED_FLAGS_TOTAL, 9, "confirmed")
        metrics.gauge(Name.PROFILES, 40)
        metrics.by_field(Name.MISSING_VALUES_TOTAL, {"amount": 1})
        metrics.by_field(Name.UNSEEN_CATEGORIES_TOTAL, {"currency": 1})
        metrics.by_field(Name.FIELD_DRIFT, {"amount": True, "currency": False})
    metrics.gauge(Name.STORE_WRITABLE, False, "labels")
    metrics.gauge(Name.REGISTRY_REACHABLE, False)
    metrics.gauge(Name.HELD_VERSION, 4)
    metrics.by_field(Name.FIELD_ABSENT, {"amount": 1})
    metrics.stepped()
    return metrics


@pytest.mark.parametrize(
    ("name", "labels", "expected"),
    [
        ("events_total", {}, 3),
        ("judged_events_total", {}, 1030),
        ("flags_total", {}, 7),
        ("expected_false_flags_total", {}, 1.5),
        ("reviewed_flags_total", {"verdict": "confirmed"}, 18),
        ("reviewed_flags_total", {"verdict": "false"}, 0),
        ("skipped_events_total", {}, 2000),
        ("profiles", {}, 40),
        ("store_writable", {"writing": "labels"}, 0),
        ("store_writable", {"writing": "events"}, 1),
        ("registry_reachable", {}, 0),
        ("field_absent", {"field": "amount"}, 1),
        ("held_version", {}, 4),
        ("run_info", {"procedure": "online", "connector": "kafka"}, 1),
        ("windows_total", {"closed_by": "count"}, 1),
        ("windows_total", {"closed_by": "time"}, 1),
        ("flagged_windows_total", {}, 1),
        ("dead_letters_total", {"input": "events", "cause": "invalid_json"}, 4),
        ("dead_letters_total", {"input": "labels", "cause": "invalid_label"}, 1),
        ("latency_seconds_bucket", {"le": "0.1"}, 0),
        ("latency_seconds_bucket", {"le": "0.25"}, 3),
        ("latency_seconds_sum", {}, pytest.approx(0.6)),
        ("commit_failures_total", {}, 1),
        ("alpha", {}, 0.1),
        ("window_size", {}, 1000),
        ("min_flags", {}, 2),
        ("calibration_size", {}, 5000),
        ("model_version", {}, 3),
        ("model_age_seconds", {}, pytest.approx(130, abs=30)),
        ("model_refusals_total", {}, 1),
        ("field_drift", {"field": "amount"}, 1),
        ("field_drift", {"field": "currency"}, 0),
        ("missing_values_total", {"field": "amount"}, 2),
        ("unseen_categories_total", {"field": "currency"}, 2),
    ],
)
def test_what_is_observed_is_exposed(name, labels, expected):
    assert read(busy(), name, **labels) == expected


def test_counters_start_at_zero():
    found = samples(fresh(fields=["amount"]))
    for name in Metrics.exposed:
        if name.kind == "counter":
            assert {sample.value for sample in found if sample.name == name.exposed} == {0}, name
    assert sum(sample.name == Name.DEAD_LETTERS_TOTAL.exposed for sample in found) == 2 * len(Cause)


def test_the_p_value_histogram_equals_the_client_librarys():
    p_values = np.concatenate([np.random.default_rng(0).random(2000) ** 3, P_VALUE_BUCKETS])
    registry = CollectorRegistry()
    reference = Histogram("stream_icp_p_value", "", buckets=P_VALUE_BUCKETS, registry=registry)
    for p_value in p_values:
        reference.observe(p_value)
    metrics = fresh()
    for batch in [p_values[:0], *np.array_split(p_values, 7)]:
        metrics.scored(batch, 0.1)

    for sample in next(iter(registry.collect())).samples:
        if not sample.name.endswith("_created"):
            assert metrics.registry.get_sample_value(sample.name, sample.labels) == pytest.approx(sample.value)


def test_a_clock_that_runs_ahead_does_not_lower_the_latency_sum():
    metrics = fresh()
    metrics.scored(np.array([0.5]), -30.0)
    assert read(metrics, "latency_seconds_sum") == 0


def test_lag_and_connection_are_read_at_scrape_time():
    statuses = [Status(progress={0: Progress(10, 25), 1: Progress(7, 5), 2: Progress(0, 5)})]
    metrics = fresh(lambda: statuses[-1])
    metrics.stepped()
    assert [read(metrics, name) for name in ("consumer_lag", "partitions", "connected", "ready")] == [20, 3, 1, 1]
    statuses.append(Status(connected=False))
    assert [read(metrics, name) for name in ("consumer_lag", "partitions", "connected", "ready")] == [0, 0, 0, 0]


def test_a_connectors_own_lag_counts_what_was_read_but_not_committed():
    assert read(fresh(lambda: Status(progress={0: Progress(25, 25)}, lag=25)), "consumer_lag") == 25


def test_a_new_worker_reports_no_trouble():
    metrics = fresh()
    assert [read(metrics, name) for name in ("registry_reachable", "group_agrees", "threshold_price")] == [1, 1, 1]


def test_trouble_that_has_ended_no_longer_shows():
    metrics = busy()
    assert read(metrics, "field_absent", field="amount") == 1
    metrics.by_field(Name.FIELD_ABSENT, {})
    metrics.gauge(Name.HELD_VERSION, 0)
    assert (read(metrics, "field_absent", field="amount"), read(metrics, "held_version")) == (None, 0)


def test_commits_and_the_registry_decide_readiness_and_the_store_does_not():
    metrics = fresh()
    metrics.stepped()
    metrics.gauge(Name.STORE_WRITABLE, False, "labels")
    metrics.gauge(Name.STORE_WRITABLE, False, "events")
    assert metrics.health.check().ready
    metrics.gauge(Name.REGISTRY_REACHABLE, False)
    for _ in range(3):
        metrics.commit_ended(failed=True)
    assert metrics.health.check().problems == ["commits keep failing", "the schema registry is unreachable"]
    metrics.gauge(Name.REGISTRY_REACHABLE, True)
    metrics.commit_ended(failed=False)
    assert metrics.health.check().ready


def test_unusable_events_fail_readiness_but_unusable_labels_do_not():
    metrics = fresh()
    metrics.dead_letters(Cause.INVALID_LABEL, 500, of_labels=True)
    metrics.stepped()
    assert (read(metrics, "ready"), read(metrics, "dead_letter_ratio")) == (1, 0)
    metrics.scored(np.full(10, 0.5), 0.1)
    metrics.dead_letters(Cause.INVALID_JSON, 30, of_labels=False)
    metrics.stepped()
    assert (read(metrics, "ready"), read(metrics, "dead_letter_ratio"), read(metrics, "healthy")) == (0, 0.75, 1)


def test_deletes_and_updates_are_counted_but_do_not_fail_readiness():
    metrics = fresh()
    metrics.dead_letters(Cause.ROW_CHANGE, 500, of_labels=False)
    metrics.dead_letters(Cause.TOMBSTONE, 500, of_labels=False)
    metrics.stepped()
    assert (read(metrics, "ready"), read(metrics, "dead_letter_ratio")) == (1, 0)
    assert read(metrics, "dead_letters_total", input="events", cause="row_change") == 500


def test_two_processors_share_a_process():
    first, second = busy(), fresh()
    assert (read(first, "events_total"), read(second, "events_total")) == (3, 0)
    assert b"stream_icp" not in generate_latest(REGISTRY)


def test_refits_and_new_categories_add_no_series():
    metrics = busy()
    before = len(samples(metrics))
    for number in range(4, 104):
        metrics.count(Name.REFITS_TOTAL, 1, "published")
        metrics.version_adopted(version(number), 2)
        metrics.window_closed(window(1000, 1, model=number))
        metrics.by_field(Name.UNSEEN_CATEGORIES_TOTAL, {"currency": 100})
        metrics.by_field(Name.FIELD_DRIFT, {"amount": False, "currency": True})
    assert len(samples(metrics)) == before


def test_series_stay_bounded_when_field_names_keep_changing():
    metrics = fresh()
    for number in range(10_000):
        metrics.by_field(Name.MISSING_VALUES_TOTAL, {f"field {number}": 1, "amount": 1})
    assert sum(sample.name == Name.MISSING_VALUES_TOTAL.exposed for sample in samples(metrics)) == MAX_FIELDS
    assert read(metrics, "missing_values_total", field="amount") == 10_000


def test_a_fields_name_stays_a_label_value():
    name = 'größe"} 1\nstream_icp_flags_total 99\n\\'
    metrics = fresh(fields=[name, "\ud800"])
    found = samples(metrics)
    assert {sample.labels["field"] for sample in found if "field" in sample.labels} == {name, "\\ud800"}
    assert [sample.value for sample in found if sample.name == "stream_icp_flags_total"] == [0]


def test_every_name_has_the_prefix():
    assert all(sample.name.startswith("stream_icp_") for sample in samples(busy()))


@pytest.mark.prometheus
def test_promtool_finds_no_fault():
    require(shutil.which("promtool"), "promtool is not installed")
    page = generate_latest(busy().registry)
    checked = subprocess.run(["promtool", "check", "metrics"], input=page, capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, b"")

import shutil
import subprocess
import time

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


def busy():
    metrics = fresh(procedure="online", connector="kafka")
    metrics.model_adopted(3, time.time() - 100, 5000, 2)
    metrics.scored(np.array([0.001, 0.5, 1.0]), 0.2)
    metrics.fields_seen({"amount": 2}, {"currency": 1})
    metrics.window_closed(window(1000, 7))
    metrics.window_closed(window(30, 0, "time"))
    metrics.dead_letters(Cause.INVALID_JSON, 4, of_labels=False)
    metrics.dead_letters(Cause.INVALID_LABEL, 1, of_labels=True)
    metrics.labelled(5, 6)
    metrics.commit_failed()
    metrics.model_refused()
    metrics.refit_ended("published", 8.0)
    metrics.refit_ended("failed", 1.5)
    metrics.drift_checked(True, 2.1, {"amount": True, "currency": False})
    for _ in range(2):
        metrics.events_skipped(1000)
        metrics.flags_reviewed(9, 2)
        metrics.profiles_counted(40, 3)
        metrics.miskeyed(4)
        metrics.labels_unmatched(12, 5)
        metrics.retried(7)
        metrics.labels_contradicted(8)
        metrics.labels_forgotten(11)
        metrics.kept_events_checked(3600.0, 86400.0, 13)
    metrics.ceiling_checked(True)
    metrics.price_changed(1.5)
    metrics.store_checked("labels", False)
    metrics.registry_checked(False)
    metrics.group_checked(False)
    metrics.fields_absent(["amount"])
    metrics.recalibration_ended("held")
    metrics.version_held(4)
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
        ("reviewed_flags_total", {"verdict": "false"}, 4),
        ("threshold_price", {}, 1.5),
        ("threshold_at_ceiling", {}, 1),
        ("retried_events_total", {}, 14),
        ("contradicted_labels_total", {}, 16),
        ("forgotten_labels_total", {}, 22),
        ("oldest_kept_event_age_seconds", {}, 3600),
        ("label_delay_seconds", {}, 86400),
        ("crowded_out_files_total", {}, 26),
        ("skipped_events_total", {}, 2000),
        ("profiles", {}, 40),
        ("dropped_profiles_total", {}, 6),
        ("miskeyed_events_total", {}, 8),
        ("waiting_labels", {}, 12),
        ("expired_labels_total", {}, 10),
        ("store_writable", {"writing": "labels"}, 0),
        ("store_writable", {"writing": "events"}, 1),
        ("registry_reachable", {}, 0),
        ("group_agrees", {}, 0),
        ("field_absent", {"field": "amount"}, 1),
        ("recalibrations_total", {"outcome": "held"}, 1),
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
        ("labels_total", {"label": "outlier"}, 5),
        ("labels_total", {"label": "inlier"}, 6),
        ("refits_total", {"outcome": "failed"}, 1),
        ("refit_seconds_total", {}, 9.5),
        ("drift_alarm", {}, 1),
        ("drift_ratio", {}, 2.1),
        ("field_drift", {"field": "amount"}, 1),
        ("field_drift", {"field": "currency"}, 0),
        ("missing_values_total", {"field": "amount"}, 2),
        ("unseen_categories_total", {"field": "currency"}, 1),
    ],
)
def test_what_is_observed_is_exposed(name, labels, expected):
    assert read(busy(), name, **labels) == expected


def test_counters_start_at_zero():
    found = samples(fresh(fields=["amount"]))
    for name in Name:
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
    assert metrics.broken_fields() == ["amount"]
    metrics.fields_absent([])
    assert not metrics.broken_fields()
    metrics.version_held(None)
    assert (read(metrics, "field_absent", field="amount"), read(metrics, "held_version")) == (None, 0)


def test_commits_and_the_registry_decide_readiness_and_the_store_does_not():
    metrics = fresh()
    metrics.stepped()
    metrics.store_checked("labels", False)
    metrics.store_checked("events", False)
    assert metrics.health.check().ready
    metrics.registry_checked(False)
    for _ in range(3):
        metrics.commit_failed()
    assert metrics.health.check().problems == ["commits keep failing", "the schema registry is unreachable"]
    metrics.registry_checked(True)
    metrics.committed()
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


def test_a_new_version_clears_the_drift_verdict():
    metrics = busy()
    metrics.model_adopted(4, time.time(), 5000, 2)
    assert (read(metrics, "drift_alarm"), read(metrics, "field_drift", field="amount")) == (0, None)


def test_two_processors_share_a_process():
    first, second = busy(), fresh()
    assert (read(first, "events_total"), read(second, "events_total")) == (3, 0)
    assert b"stream_icp" not in generate_latest(REGISTRY)


def test_refits_and_new_categories_add_no_series():
    metrics = busy()
    before = len(samples(metrics))
    for version in range(4, 104):
        metrics.refit_ended("published", 1.0)
        metrics.model_adopted(version, time.time(), 5000, 2)
        metrics.window_closed(window(1000, 1, model=version))
        metrics.fields_seen({}, {"currency": 100})
        metrics.drift_checked(False, 1.0, {"amount": False, "currency": True})
    assert len(samples(metrics)) == before


def test_series_stay_bounded_when_field_names_keep_changing():
    metrics = fresh()
    for number in range(10_000):
        metrics.fields_seen({f"field {number}": 1, "amount": 1}, {})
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

"""A feed that breaks is named, and honest change is not."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.feed import DAY, FAULTS, FIRMS, HISTORY_DAYS, HONEST, SCHEMA, START, Firm, delays, verdicts
from stream_icp.alarms.feed.watch import FeedWatch
from stream_icp.features.column_summary import summarise
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema
from stream_icp.screening.events import Events
from stream_icp.streaming.alarms import Alarms
from tests.monitoring.test_metrics import fresh, read


def column(values):
    return Rows(np.asarray(values, float)[:, None], np.empty((len(values), 0), object))


def faults(history, stream, kind="number"):
    """The last fault of a lone field, and whether it ever had one."""
    watch = FeedWatch(column(history), Schema((Field("x", kind),)))
    ever = bool(watch.update(column(stream)))
    return watch.faults.get("x"), ever


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_within_400_events_and_cleared_as_soon(fault, caplog):
    assert max(delays(fault, Firm(0))) <= 400
    assert [record.getMessage().split()[2] for record in caplog.records] == [f"'{FAULTS[fault][0]}'"]
    assert "recalibrate" not in caplog.text


def test_new_ids_stay_a_fault_although_few_cards_are_soon_all_known_again():
    assert max(delays("padded ids", Firm(0, cards=120))) <= 400


def test_new_ids_stop_being_a_fault_once_their_past_is_as_long_as_features_look():
    firm = Firm(0)
    stream = firm.days(HISTORY_DAYS, 8)
    named = verdicts(*firm.watch(replace(stream, card="x" + stream.card)))
    assert (named[len(named) * 3 // 4], named[-1]) == (["card"], [])


@pytest.mark.parametrize("change", HONEST)
@pytest.mark.parametrize("traits", FIRMS)
def test_honest_change_is_no_fault(change, traits):
    firm = Firm(0, **FIRMS[traits])
    watch, rows = firm.watch(HONEST[change](firm))
    assert not watch.update(rows)


@pytest.mark.parametrize("factor", [100, 0.01, 1000, 0.001, 10, -1, -100])
def test_the_factor_is_given(factor, random):
    history, stream = random.lognormal(3, 1.2, (2, 3000)).round(2)
    assert faults(history, stream * factor)[0].factor == factor


def test_whole_cents_that_become_units_and_milliseconds_that_become_whole_seconds(random):
    history, stream = random.lognormal(11, 1, (2, 3000)).round()
    assert faults(history, stream / 100)[0].factor == 0.01
    assert faults(history, (stream / 1000).round())[0].factor == 0.001


def test_payments_with_refunds_can_be_negated_but_a_bell_curve_only_shifts(random):
    history, stream = random.lognormal(3, 1.2, (2, 3000)) * random.choice([1, -1], (2, 3000), p=[0.85, 0.15])
    assert faults(history, -stream)[0].factor == -1
    assert faults(random.normal(1, 1, 3000), random.normal(-1, 1, 3000)) == (None, False)


@pytest.mark.parametrize("factor", [0.05, 0.5, 3, 20])
def test_a_change_that_no_unit_explains_is_left_to_the_drift_alarm(factor, random):
    history, stream = random.lognormal(3, 1.2, (2, 3000)).round(2)
    assert not faults(history, stream * factor)[1]


def test_what_history_has_too_is_no_fault(random):
    """A nightly run of refunds."""
    amounts = random.lognormal(3, 1.2, 6000).round(2)
    refunds = -amounts[:400]
    assert faults(amounts, refunds)[1]
    assert not faults(np.concatenate([amounts, refunds]), refunds)[1]


def test_a_flood_of_one_round_amount_and_a_new_app_version_are_no_faults(random):
    amounts = random.lognormal(3, 1.2, 3000).round(2)
    assert not faults(amounts, np.ones(1000))[1]
    assert not faults(amounts, random.integers(1, 8, 1000))[1]
    assert not faults(random.integers(1, 4, 3000), np.full(1000, 100))[1]


def test_a_clock_that_stops_is_a_fault_and_a_busy_midnight_is_not(random):
    history = START + np.sort(random.uniform(0, 10 * DAY, 3000)).round()
    assert "stopped" in faults(history, np.full(6000, START + 11 * DAY + 7), "timestamp")[0].description
    assert not faults(history, START + 11 * DAY + np.arange(-3, 3).repeat(1000), "timestamp")[1]
    assert faults(history, np.full(400, START + 11 * DAY - 7200), "timestamp")[0]  # a date, two zones to the east


def test_dates_are_no_fault_where_history_had_only_dates():
    assert not faults(*(START + DAY * np.arange(20).repeat(300)).reshape(2, -1), "timestamp")[1]


@pytest.mark.parametrize("kind", ["number", "timestamp"])
@pytest.mark.parametrize("size", [1, 5, 150, 11_000])
def test_any_history_and_any_values_are_usable(kind, size, random):
    odd = np.repeat([np.nan, np.inf, -np.inf, 0, 1e308, -1e308, 5e-324], 400)
    history = START + random.uniform(0, DAY, size)
    assert faults(history, np.concatenate([odd, random.permutation(odd), random.choice(history, 400)]), kind)[0] is None
    assert not faults(np.full(size, np.nan), history, kind)[1]


def version(number, rows, p_values):
    manifest = SimpleNamespace(summary=SimpleNamespace(training_inliers=len(rows)), created=0.0, digest="0" * 12)
    pipeline = SimpleNamespace(schema=SCHEMA)
    calibration = {"calibration_rows": rows, "calibration_p_values": p_values, "columns": summarise(SCHEMA, rows, None)}
    return SimpleNamespace(number=number, manifest=manifest, pipeline=pipeline, **calibration)


def test_a_worker_reports_cents_as_a_fault_and_never_as_drift(random, caplog):
    firm, metrics = Firm(0), fresh()
    stream = firm.days(HISTORY_DAYS, 3)
    in_cents = (np.arange(2400) >= 250) & (np.arange(2400) < 1500)
    reference, rows = firm.rows(replace(stream, amount=np.where(in_cents, stream.amount * 100, stream.amount)))
    p_values = np.where(in_cents, 0.001, random.random(2400))
    versions = [version(number, reference, random.random(len(reference))) for number in (1, 2)]

    alarms = Alarms(versions[0], metrics)

    def events(part):
        offsets = list(range(2400))[part]
        return Events(offsets, offsets, rows.take(part), scores=p_values[part, None])

    def send(active, first, last):
        for start in range(first, last, 50):
            alarms.scored(active, events(slice(start, start + 50)))
            assert not alarms.state.drifted
        gauges = [read(metrics, name, field="amount") for name in ("field_broken", "field_factor")]
        return alarms.feed_is_broken, *gauges, read(metrics, "drift_alarm")

    assert send(versions[0], 0, 1000) == (True, 1, 100, 1)
    alarms.follow(versions[1])
    assert send(versions[1], 1000, 1050) == (True, 1, 100, 1)
    assert send(versions[1], 1050, 2000) == (False, None, None, 0)
    assert "about 100 times" in caplog.text
    assert "recalibrate" not in caplog.text

    p_values[:] = 0.001
    alarms.scored(versions[1], events(slice(1600, None)))
    assert alarms.state.drifted
    assert "recalibrate" in caplog.text

    assert read(metrics, "drift_alarm") == 1 < read(metrics, "drift_ratio")
    alarms.follow(version(3, reference.take(slice(None, None, -1)), random.random(len(reference))))
    assert (alarms.state.drifted, read(metrics, "drift_alarm"), read(metrics, "drift_ratio")) == (False, 0, 1)

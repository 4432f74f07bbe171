"""`fit` on a history that says when each fraud was reported."""

import numpy as np
import polars as pl
import pytest

from stream_icp.errors import InputError
from stream_icp.features.entities import enrich, model_schema
from stream_icp.features.profiles import Profiles
from stream_icp.inputs.files.history import table_from_frame
from stream_icp.models.settings import FitSettings
from stream_icp.store.examples import Examples
from stream_icp.training.fit import fit_table, table_examples
from stream_icp.training.history.label_times import estimate_delays
from stream_icp.training.history.roles import Roles

DAY, START = 86_400.0, 1_699_920_000.0


def history(median=2.0, days=60, count=3_000, exported=0):
    random = np.random.default_rng(0)
    times = START + np.sort(random.uniform(0, days * DAY, count)).round()
    reported = times + (median * DAY * random.lognormal(0, 0.8, count)).round()
    fraud = (random.random(count) < 0.1) & (reported <= times[-1] + exported * DAY)
    columns = {"time": times, "shop": random.integers(30, size=count), "x": random.normal(size=count) + 2 * fraud}
    return pl.DataFrame(columns | {"fraud": fraud, "reported": np.where(fraud, reported, np.nan)}).fill_nan(None)


def fit(frame, **roles):
    roles = Roles(**{"time": "time", "watch": ("shop",), "label_time": "reported"} | roles)
    return fit_table(table_from_frame(frame), "fraud", FitSettings(toolbox=("gaussian",)), roles=roles)


def test_delays_are_estimated_from_a_history_that_hides_the_slow_ones():
    random = np.random.default_rng(0)
    times = random.uniform(0, 60 * DAY, 20_000)
    reported = times + random.uniform(0, 40 * DAY, len(times))
    seen = reported <= 60 * DAY
    reported[np.flatnonzero(seen)[0]] = 9_999 * DAY  # a mistyped year
    delays = estimate_delays(times[seen], reported[seen], 60 * DAY)
    assert np.median((reported - times)[seen]) < 17 * DAY
    assert delays.reported_within(0.5) == pytest.approx(20 * DAY, rel=0.03)
    assert (delays.mature_age, delays.exported) == (39 * DAY, 60 * DAY)


@pytest.mark.parametrize("watch", [("shop",), ()])
def test_fit_stores_the_delays_and_calibrates_on_mature_rows(watch, tmp_path):
    frame = history()
    fitted = fit(frame, watch=watch)
    schema = fitted.pipeline.schema
    assert 7 * DAY <= schema.entities.label_delay <= 12 * DAY
    assert fitted.calibration.times.max() <= frame["time"].max() - schema.entities.label_delay
    assert schema.label_time.name in schema.dropped.keys() - {field.name for field in schema.fields}
    assert any("half of all fraud is reported within" in note for note in schema.notes)
    (fitted.history + fitted.unused).save(tmp_path / "rows.npz")
    rows = Examples.load(tmp_path / "rows.npz")
    assert sorted(rows.label_times[rows.outlier]) == sorted(frame["reported"].drop_nulls())
    later = table_examples(table_from_frame(frame.tail(5)), schema, np.ones(5, bool))
    assert enrich(schema, later.rows, Profiles(fitted.profiles), None).rows.numbers.shape == (
        5,
        len(model_schema(schema).numeric),
    )


def test_label_delay_overrides_the_age():
    entities = fit(history(), label_delay=3 * DAY).pipeline.schema.entities
    assert (entities.label_delay, bool(entities.delays)) == (3 * DAY, True)


def test_a_later_export_makes_later_rows_mature():
    late, prompt = (fit(history(8, exported=days), label_delay=9 * DAY).calibration.times.max() for days in (5, 0))
    assert 2 * DAY < late - prompt <= 5 * DAY


def test_a_short_history_still_has_reports_and_says_what_it_lacks():
    schema = fit(history(median=15)).pipeline.schema
    assert any("known frauds" in field.name for field in model_schema(schema).fields)
    assert any("too little to wait" in note for note in schema.notes)


def test_a_date_without_a_clock_may_be_the_day_of_its_event():
    fitted = fit(history(median=0.5).with_columns(pl.from_epoch(pl.col("reported").cast(int)).dt.date()))
    frauds = fitted.history.take(fitted.history.outlier)
    assert (frauds.label_times >= frauds.times).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reported": pl.col("reported") - 3 * DAY}, "is before the row's own 'time'"),
        ({"reported": pl.lit("soon")}, "'soon' in column 'reported'"),
        ({"reported": pl.lit(None)}, "no outlier has a time"),
        ({"reported": pl.lit("")}, "no outlier has a time"),
        ({"reported": (pl.col("reported") - pl.col("time")) / DAY}, "not on the clock of 'time'"),
        ({"time": pl.col("time") - START, "reported": (pl.col("reported") - START) * 1000}, "not on the clock"),
    ],
)
def test_bad_label_times_are_refused_with_their_cause(changes, message):
    with pytest.raises(InputError, match=message):
        fit(history().with_columns(**changes))

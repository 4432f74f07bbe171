"""The events' time in the forms that ledgers and switches write it, in history and then in events."""

import json
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.dates import date_readings
from stream_icp.inputs.files.history import learn_schema, read_table, read_times, to_rows
from stream_icp.inputs.files.times import event_times, label_time_field, time_field
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.time_formats import TimePattern, checked_format
from stream_icp.training.history.settings import HistorySettings
from tests.inputs.samples import as_csv, as_json_lines, as_parquet, events_of, schema_of, stream

DAY = 86_400
START = datetime(2024, 3, 1, tzinfo=UTC)


def moments(start=START, days=30, count=200):
    seconds = np.sort(np.random.default_rng(0).choice(days * DAY, count, replace=False))
    return [start + timedelta(seconds=int(each)) for each in seconds]


def rows_of(times, **columns):
    return [
        {"x": at % 7 + 0.5} | {name: write(each) for name, write in columns.items()} for at, each in enumerate(times)
    ]


def fitted(rows, form=as_csv, clock=None, **options):
    """The table, its schema, and its rows' times."""
    table = read_table(stream(form(rows)), ReadOptions(**options), clock=clock)
    times = event_times(table, "t")
    return table, learn_schema(table, None, None, time="t"), times


def spelled(pattern, kind=str):
    return lambda moment: kind(moment.strftime(pattern))


def set_clock(monkeypatch, *when):
    monkeypatch.setattr(time, "time", datetime(*when, tzinfo=UTC).timestamp)


@pytest.mark.parametrize("form", [as_csv, as_json_lines, as_parquet])
@pytest.mark.parametrize(
    ("columns", "stated", "origin"),
    [
        ({"t": spelled("%d%m%y%H%M%S", int)}, "%d%m%y%H%M%S", 0),
        ({"t": spelled("%d %b %Y at %H.%M.%S")}, "%d %b %Y at %H.%M.%S", 0),
        ({"t": lambda each: int(each.timestamp() * 1000)}, "ms", 0),
        ({"t": lambda each: (each - START) // timedelta(milliseconds=1)}, "ms", START.timestamp()),
        ({"t": lambda each: (each - START) / timedelta(hours=1)}, "h", START.timestamp()),
        ({"t": lambda each: each.timestamp() / DAY + 25569}, None, 0),
        ({"t": spelled("%Y-%m-%d %H:%M:%S +0000 UTC")}, None, 0),
        ({"t": spelled("%Y-%m-%d"), "c": spelled("%H:%M:%S")}, None, 0),
        ({"t": spelled("%Y-%m-%dZ"), "c": spelled("%H:%M:%SZ")}, None, 0),
        ({"t": spelled("%Y-%m-%dZ"), "c": spelled("%H:%M:%S.%fZ")}, "%Y-%m-%d %H:%M:%S", 0),
        ({"t": spelled("%Y-%m-%d+01:00"), "c": spelled("%H:%M:%S+01:00")}, None, 3600),
        ({"t": spelled("%Y-%m-%d-05:00"), "c": spelled("%H:%M:%S-05:00")}, None, -5 * 3600),
        ({"t": spelled("%e %b %Y at %H.%M.%S")}, "%e %b %Y at %H.%M.%S", 0),
        ({"t": spelled("%d/%m/%Y"), "c": spelled("%I:%M:%S %p")}, None, 0),
        ({"t": spelled("%Y%m%d", int), "c": spelled("%H%M%S", int)}, None, 0),
        ({"t": lambda each: each.timestamp() // DAY + 25569, "c": lambda each: each.timestamp() % DAY / DAY}, None, 0),
        ({"t": spelled("%y%j"), "c": spelled("%H%M%S", int)}, "%y%j %H%M%S", 0),
        ({"t": spelled("%Y-%m-%d"), "c": lambda each: int(each.timestamp() % DAY)}, "s", 0),
    ],
)
def test_history_and_events_give_the_true_time(form, columns, stated, origin):
    rows = rows_of(moments(), **columns)
    table, schema, times = fitted(rows, form, "c" if "c" in columns else None, time_format=stated)
    np.testing.assert_allclose(times + origin, [each.timestamp() for each in moments()], rtol=0, atol=1e-3)
    assert [field.name for field in schema.fields] == ["t", "x"]
    assert to_rows(table, schema).numbers[:, 0].tolist() == times.tolist()
    assert events_of(form(rows), schema)[0].rows == to_rows(table, schema)
    assert Decoder(schema).decode([json.dumps(rows[0]).encode()]).rows.numbers[0, 0] == times[0]
    assert (np.diff(read_times(table, "t")) > 0).all()


@pytest.mark.parametrize("today", [(2026, 12, 21), (2027, 1, 20), (2027, 7, 1)])
@pytest.mark.parametrize("start", [(2023, 12, 15), (2024, 2, 15), (2023, 12, 1), (2023, 6, 10)])
def test_times_without_a_year_keep_their_order_and_distance(monkeypatch, today, start):
    set_clock(monkeypatch, *today)
    true = moments(datetime(*start, tzinfo=UTC), days=45, count=400)
    rows = rows_of(true, t=spelled("%m%d%H%M%S", int))
    _, schema, times = fitted(rows[:300], time_format="%m%d%H%M%S")
    times = np.append(times, events_of(as_json_lines(rows[300:]), schema)[0].rows.numbers[:, 0])
    assert (times - times[0]).tolist() == [(each - true[0]).total_seconds() for each in true]
    assert times[299] < time.time() + 4 * DAY and "has no year" in schema.notes[0]


@pytest.mark.parametrize("pattern", ["%m%d%H%M%S", "%j%H%M%S"])
@pytest.mark.parametrize("start", [(2024, 2, 15), (2024, 6, 15)])
def test_a_long_history_with_a_leap_day_falls_in_one_year(monkeypatch, pattern, start):
    set_clock(monkeypatch, 2027, 12, 30)
    true = moments(datetime(*start, tzinfo=UTC), days=200, count=2000)
    times = fitted(rows_of(true, t=spelled(pattern)), time_format=pattern)[2]
    assert (times - times[0]).tolist() == [(each - true[0]).total_seconds() for each in true]


@pytest.mark.parametrize(
    ("pattern", "text", "start", "day"),
    [
        ("%m%d", "0229", (2027, 3, 1), (2028, 2, 29)),
        ("%m%d", "0229", (2028, 1, 15), (2028, 2, 29)),
        ("%m%d", "0229", (2027, 1, 15), None),
        ("%m%d", "0229", (2028, 3, 1), None),
        ("%m%d", "0301", (2027, 3, 2), (2028, 3, 1)),
        ("%j", "366", (2028, 6, 1), (2028, 12, 31)),
        ("%j", "366", (2027, 6, 1), None),
    ],
)
def test_a_leap_day_is_read_only_in_twelve_months_that_have_one(monkeypatch, pattern, text, start, day):
    set_clock(monkeypatch, *start)
    assert TimePattern(pattern).seconds(text) == (day and datetime(*day, tzinfo=UTC).timestamp())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pattern", ["%m%d%H%M%S", "%d/%m", "%b %d %H:%M:%S"])
def test_no_python_objects_to_a_pattern_without_a_year(pattern):
    assert checked_format(pattern) == pattern


@pytest.fixture(params=["UTC0", "CET-1CEST", "EST5EDT"])
def machine_zone(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("zone", "stated", "offset"),
    [
        ("UTC", "%Z", 0),
        ("gmt", "%Z", 0),
        ("+0100 CET", "%z %Z", 3600),
        ("EST-0500", "%Z%z", -5 * 3600),
        ("+0100 (Europe/Paris)", "%z (%Z)", 3600),
    ],
)
def test_a_zone_name_gives_the_same_time_on_every_machine(machine_zone, zone, stated, offset):
    rows = rows_of(moments(), t=spelled(f"%a %d %b %Y %H.%M.%S {zone}"))
    _, schema, times = fitted(rows, time_format=f"%a %d %b %Y %H.%M.%S {stated}")
    assert times.tolist() == [each.timestamp() - offset for each in moments()]
    assert events_of(as_json_lines(rows), schema)[0].rows.numbers[:, 0].tolist() == times.tolist()


@pytest.mark.parametrize("zone", ["CET", "EST"])
def test_another_zones_name_without_an_offset_is_refused_on_every_machine(machine_zone, zone):
    stated = "%Y-%m-%d %H:%M:%S %Z"
    rows = rows_of(moments(), t=spelled(stated.replace("%Z", zone)))
    with pytest.raises(InputError, match=r"line 2: .*names a time zone other than UTC"):
        fitted(rows, time_format=stated)
    schema = fitted(rows_of(moments(), t=spelled(stated)), time_format=stated)[1]
    assert (
        "names a time zone other than UTC"
        in Decoder(schema).decode([json.dumps(rows[0]).encode()]).rejections[0].detail
    )


@pytest.mark.parametrize("form", [as_csv, as_json_lines, as_parquet])
@pytest.mark.parametrize(
    ("pattern", "part"),
    [("%Y-%m-%dZ", 0), ("%Y-%m-%d+01:00", 0), ("%Y-%m-%d-05:00", 0), ("%H:%M:%SZ", 1), ("%H:%M:%S.%fZ", 1)],
)
def test_debeziums_dates_and_times_of_day_are_read_in_any_field(form, pattern, part):
    rows = rows_of(moments(), opened=spelled(pattern))
    days_and_clocks = [(each.timestamp() // DAY * DAY, each.timestamp() % DAY) for each in moments()]
    schema, expected = schema_of(form(rows)), [each[part] for each in days_and_clocks]
    assert [(field.name, field.kind) for field in schema.fields] == [("opened", "timestamp"), ("x", "number")]
    assert to_rows(read_table(stream(form(rows)), ReadOptions()), schema).numbers[:, 0].tolist() == expected
    assert events_of(form(rows), schema)[0].rows.numbers[:, 0].tolist() == expected


@pytest.mark.parametrize("text", ["2025-02-30Z", "2025-03-01+25:00", "2025-03-01-01", "2025-03-01Z1"])
def test_what_only_resembles_a_date_with_its_zone_is_not_read(text):
    assert not date_readings(text)


def test_a_worker_that_runs_for_years_gives_each_event_its_own(monkeypatch):
    set_clock(monkeypatch, 2025, 5, 1)
    rows = rows_of(moments(), t=spelled("%m%d%H%M%S"))
    decoder = Decoder(fitted(rows, time_format="%m%d%H%M%S")[1])
    for today in [(2025, 5, 2), (2026, 1, 1), (2026, 4, 1), (2028, 3, 1)]:
        set_clock(monkeypatch, *today)
        sent = datetime(*today, tzinfo=UTC) - timedelta(hours=1)
        assert (
            decoder.decode([b'{"t": "%s"}' % sent.strftime("%m%d%H%M%S").encode()]).rows.numbers[0, 0]
            == sent.timestamp()
        )


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"t": spelled("%m%d%H%M%S")}, {}, "spell a date.*--time-format"),
        ({"t": spelled("%y%m%d%H%M00")}, {}, "spell a date.*--time-format"),
        ({"t": lambda each: (each - START) // timedelta(milliseconds=1)}, {}, "span 8. years.*--time-format"),
        ({"t": spelled("%H:%M:%S"), "day": spelled("%Y-%m-%d")}, {}, "--time day --time t"),
        ({"t": spelled("%H:%M:%S"), "c": spelled("%Y-%m-%d")}, {"clock": "c"}, "dates first"),
        ({"t": datetime.isoformat, "c": spelled("%H:%M:%S")}, {"clock": "c"}, "time of day of its own"),
        ({"t": spelled("%Y-%m-%d"), "c": spelled("%H%M")}, {"clock": "c"}, "line 2: .*no time of day.*--time-format"),
        ({"t": spelled("%m%d%H%M%S")}, {"time_format": "%Y%m%d"}, "line 2: .* as --time-format '%Y%m%d' states"),
        ({"t": spelled("%H%M%S")}, {"time_format": "%H%M%S"}, "has no day"),
        ({"t": spelled("%m%d%H%M%S")}, {"time_format": "MMddHHmmss"}, "must be a strptime pattern"),
    ],
)
def test_a_time_that_would_be_misread_gets_a_message(columns, options, cause):
    with pytest.raises(InputError, match=cause):
        fitted(rows_of(moments(), **columns), **options)


def test_a_whole_year_without_its_number_is_refused():
    with pytest.raises(InputError, match="cover all of one"):
        fitted(rows_of(moments(days=400), t=spelled("%m%d%H%M%S")), time_format="%m%d%H%M%S")


@pytest.mark.parametrize("step", [1, 60, 3600, DAY])
@pytest.mark.parametrize("origin", [0, START.timestamp()])
def test_true_counts_of_seconds_are_not_suspected(step, origin):
    counts = [int(origin + (each - START).total_seconds() // step * step) for each in moments(days=90)]
    assert fitted(rows_of(counts, t=int))[2].tolist() == counts


def test_dates_alone_are_told_of_their_clock():
    schema = fitted(rows_of(moments(), t=spelled("%Y-%m-%d"), c=spelled("%H:%M:%S")))[1]
    assert schema.notes[0].endswith("give --time t --time c")


def test_an_event_without_its_time_of_day_is_a_dead_letter_that_names_it():
    schema = fitted(rows_of(moments(), t=spelled("%Y-%m-%d"), c=spelled("%H:%M:%S")), clock="c")[1]
    decoded = Decoder(schema).decode([b'{"t": "2024-03-01", "c": "09:30"}', b'{"t": "2024-03-01"}'] * 2)
    assert decoded.kept == [0, 2] and decoded.rejections[3].detail == "The field 't' has no time of day in 'c'."


@pytest.mark.parametrize(("pattern", "alike"), [("%d%m%y%H%M%S", True), ("%d/%m/%Y %H:%M:%S", False)])
def test_label_times_follow_the_format_unless_they_speak_for_themselves(pattern, alike):
    table = fitted(rows_of(moments(), t=spelled("%d%m%y%H%M%S"), known=spelled(pattern)), time_format="%d%m%y%H%M%S")[0]
    field = label_time_field(table, 2, np.arange(len(table)), time_field(table, "t"))
    assert (field.time_format, field.date_order) == (("%d%m%y%H%M%S", None) if alike else (None, "dmy"))


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-01 02:00:00 +0200 CEST",
        "2024-03-01 00:00:00.000000000 +0000 UTC m=+12345.000000001",
        "2024-02-29 21:00:00 -0300 -03",
        "2024-03-01T01:00:00+01:00[Europe/Paris]",
        "2024-03-01T00:00:00Z[UTC]",
        "Fri Mar 01 2024 01:00:00 GMT+0100 (Central European Standard Time)",
        "Fri Mar  1 00:00:00 UTC 2024",
        "Fri Mar 01 01:00:00 +0100 2024",
    ],
)
def test_a_zone_name_after_the_offset_is_passed_over(text):
    assert set(date_readings(text).values()) == {START.timestamp()}


def test_a_zone_name_without_an_offset_is_not_guessed():
    assert not date_readings("2024-03-01 02:00:00 IST") and not date_readings("Fri Mar 01 01:00:00 CST 2024")


@pytest.mark.parametrize("name", ["dob", "birthDate", "customer.date_of_birth"])
def test_a_date_of_birth_is_left_out_with_a_note(name):
    schema = schema_of(as_csv(rows_of(moments(days=9000), **{name: spelled("%Y-%m-%d")})))
    assert [field.name for field in schema.fields] == ["x"] and "give the age" in schema.notes[0]


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"time": "t", "entity": ("bin", "last4")}, "'bin' and 'last4'.*join them"),
        ({"time": ("a", "b", "c")}, "a date and a time of day"),
        ({"time_format": "ms"}, "--time-format needs --time"),
    ],
)
def test_flags_that_name_too_many_columns_or_too_few(stated, cause):
    with pytest.raises(InputError, match=cause):
        HistorySettings(**stated).roles(time_alone=True)

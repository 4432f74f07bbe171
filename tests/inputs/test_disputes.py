"""Labels as payment processors write them: with their own ids, times and spellings."""

import json
import math

import msgspec
import numpy as np
import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause
from stream_icp.inputs.schema import Field
from tests.inputs.samples import SCHEMA, as_csv, as_json_lines, as_parquet, events_of, message

TIMED = msgspec.structs.replace(SCHEMA, label_time=Field("reported", "timestamp"))
FORMS = [as_csv, as_json_lines, as_parquet]
FEBRUARY = 1706745600.0


@pytest.mark.parametrize("form", FORMS)
def test_a_label_says_when_it_became_known(form):
    times = ["2024-02-01T00:00:00Z", None, "soon", "2024-02-01 02:00:00+01:00"]
    labels = [{"id": f"t{at}", "fraud": 1, "Reported": time} for at, time in enumerate(times)]
    decoded, _ = events_of(form(labels), TIMED, labelled=True)
    assert decoded.kept == [0, 1, 3]
    np.testing.assert_array_equal(decoded.label_times, [FEBRUARY, math.nan, FEBRUARY + 3600])
    assert decoded.rejections[2].detail == "The field 'reported' is not a date or a time."
    assert np.isnan(events_of(form(labels), SCHEMA, labelled=True)[0].label_times).tolist() == [True] * 4


def test_a_file_settles_the_order_of_its_label_times():
    decoded, _ = events_of("id,fraud,reported\na,1,01/02/2024\nb,1,13/02/2024\n", TIMED, labelled=True)
    assert decoded.label_times.tolist() == [FEBRUARY, FEBRUARY + 12 * 86400]


def test_an_event_is_not_refused_for_its_label_time():
    assert Decoder(TIMED).decode([message(reported="soon")] * 3).kept == [0, 1, 2]
    assert events_of("amount,currency,online,reported\n1,EUR,true,soon\n", TIMED)[0].kept == [0]


def disputes(*messages, schema=TIMED, **options):
    values = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in messages]
    return Decoder(schema, ReadOptions(**{"default": ("fraud=1",), **options})).decode_labels(values)


@pytest.mark.parametrize("path", ["data.object.charge", "$.data.object.charge", "object.charge", "Charge"])
def test_a_dispute_names_its_event_by_path_or_name(path):
    dispute = {"id": "dp_1", "charge": "ch_1", "amount": "6494 cents", "currency": "eur"}
    webhook = {"id": "evt_1", "reported": FEBRUARY, "data": {"object": dispute}}
    queued = {"Type": "Notification", "Message": json.dumps(webhook)}
    decoded = disputes(webhook, queued, {"Records": [{"messageId": 1, "body": json.dumps(webhook)}] * 2}, label_id=path)
    assert (decoded.kept, decoded.ids, decoded.rejections) == ([0, 1, 2, 2], ["ch_1"] * 4, {})
    assert decoded.label_times.tolist() == [FEBRUARY] * 4
    assert decoded.labels.all() and all(decoded.partial)
    assert np.isnan(decoded.rows.numbers).all() and decoded.rows.categories.tolist() == [[None]] * 4


@pytest.mark.parametrize("path", ["items.item.original", "items[*].item.original", "items[].item.original", "original"])
def test_each_notification_of_a_list_is_a_label(path):
    items = [{"original": 1, "fraud": False}, {"own": 9}, {"original": 3, "reported": FEBRUARY}]
    decoded = disputes({"items": [{"item": item} for item in items]}, label_id=path)
    assert (decoded.kept, decoded.ids, decoded.labels.tolist()) == ([0, 0], [1, 3], [False, True])
    np.testing.assert_array_equal(decoded.label_times, [math.nan, FEBRUARY])
    assert "no single id" in decoded.rejections[0].detail


def test_a_path_may_pick_one_item_and_a_message_may_be_a_list():
    references = {"references": [{"value": "own"}, {"value": "t1"}]}
    assert disputes(references, label_id="references[1].value").ids == ["t1"]
    assert disputes([{"txn": 1}, {"txn": 2}], {"txn": [3, 4]}, label_id="txn").ids == [1, 2, 3, 4]


def test_a_changed_row_is_read_as_it_is_now():
    change = {"op": "u", "before": {"txn": 1, "fraud": 1}, "after": {"txn": 2, "fraud": 0}}
    decoded = disputes(change, change | {"op": "d", "after": None}, label_id="txn")
    assert (decoded.ids, decoded.labels.tolist(), decoded.rejections[1].cause) == ([2], [False], Cause.ROW_CHANGE)


@pytest.mark.parametrize(
    ("dispute", "options", "cause"),
    [
        ({"txn_id": 1}, {}, "no field 'txn' for --label-id. The nearest key is 'txn_id'"),
        ({"txn": None}, {}, "no single id in the field 'txn'"),
        ({"txn": {"id": 1}}, {}, "no single id in the field 'txn'"),
        ({"a": {"txn": 1}, "b": {"txn": 2}}, {}, "both 'a.txn' and 'b.txn'"),
        ({"txn": "4.12345E+15"}, {}, "spreadsheet has rounded"),
        ({"txn": 1}, {"default": ()}, "give --default 'fraud=1'"),
        ({"txn": 1}, {"schema": msgspec.structs.replace(SCHEMA, id_field=None)}, "fitted without --id"),
    ],
)
def test_an_unusable_dispute_says_why(dispute, options, cause):
    decoded = disputes(dispute, label_id="txn", **options)
    assert not decoded.kept and cause in decoded.rejections[0].detail


@pytest.mark.parametrize("form", FORMS)
def test_a_file_of_disputes_needs_only_the_id(form):
    rows = [{"id": 9001 + at, "case": {"txn": f"00{at}"}, "amount": "64.94 EUR"} for at in range(2)]
    decoded, _ = events_of(form(rows), labelled=True, label_id="case.txn", default=("fraud=1",))
    assert (decoded.ids, decoded.labels.tolist()) == (["000", "001"], [True, True])


def test_parquet_may_hold_lists_of_notifications():
    content = as_parquet([{"items": [{"txn": 1, "fraud": 1}, {"txn": 2, "fraud": 0}]}])
    decoded, _ = events_of(content, labelled=True, label_id="items.txn")
    assert (decoded.ids, decoded.labels.tolist()) == ([1, 2], [True, False])


@pytest.mark.parametrize("form", FORMS)
def test_a_label_that_names_its_event_does_without_an_unreadable_field(form):
    rows = [{"id": name, "fraud": 1, "amount": "unknown", "created_at": "01/02/2024", "online": True} for name in "ab"]
    decoded, _ = events_of(form([*rows, rows[0] | {"id": None}]), labelled=True, date_order="dmy")
    assert (decoded.ids, decoded.partial) == (["a", "b"], [True, True])
    np.testing.assert_array_equal(decoded.rows.numbers[0], [math.nan, 1, FEBRUARY, math.nan])
    assert "amount" in decoded.absent[0] and "'amount' is not a finite number" in decoded.rejections[2].detail


def test_dates_that_could_be_read_either_way_do_not_stop_a_file_of_labels():
    decoded, _ = events_of("id,fraud,created_at\na,1,01/02/2024\nb,1,02/03/2024\n", labelled=True)
    assert decoded.ids == ["a", "b"] and np.isnan(decoded.rows.numbers).all()


@pytest.mark.parametrize("form", [as_csv, as_parquet])
@pytest.mark.parametrize("others", [{}, {"reason": "10.4"}])
def test_a_table_without_the_label_needs_a_default(form, others):
    content = form([{"id": 7, **others}, {"id": 8, **others}])
    decoded, _ = events_of(content, labelled=True, default=("fraud=1",))
    assert (decoded.ids, decoded.labels.tolist()) == ([7, 8], [True, True])
    with pytest.raises(InputError, match=r"no column 'fraud' for the label.*--default 'fraud=1'"):
        events_of(content, labelled=True)


@pytest.mark.parametrize("content", ["txn,fraud\n1,1\n", "txn,reason\n1,x\n"])
def test_a_table_without_the_id_is_told_of_the_option(content):
    with pytest.raises(InputError, match="--label-id names another"):
        events_of(content, labelled=True)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("amount", ["64.94 EUR", "USD64.94"])
def test_an_amount_with_its_currency_is_read_but_makes_no_whole_event(form, amount):
    decoded, _ = events_of(form([{"id": "a", "fraud": 1, "amount": amount}]), labelled=True)
    assert (decoded.rows.numbers[0, 0], decoded.partial) == (64.94, [True])

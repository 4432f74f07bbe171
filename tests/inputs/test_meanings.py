"""What a user says that a message means: no payment, fraud, or fraud taken back."""

import json
import shlex

import msgspec
import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.conditions import conditions
from stream_icp.inputs.files.history import learn_schema, read_labels, read_table, to_rows
from stream_icp.inputs.files.meaning import with_updated_labels, without_skipped
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause
from stream_icp.inputs.schema import Field, Schema
from tests.inputs.samples import EVENT, SCHEMA, as_csv, as_json_lines, as_parquet, events_of, message, stream, table_of
from tests.test_manual import blocks

FORMS = [as_csv, as_json_lines, as_parquet]


@pytest.mark.parametrize(
    ("stated", "same", "other"),
    [
        ("0", [0, 0.0, -0.0, "0.00", "0,00", " 0 ", "€0.00"], [0.01, "00", "zero", None, "", [0]]),
        ("false", [False, "FALSE", "f", "no", 0, "0"], [True, "true", 1, None]),
        ("F", ["f", '"F"'], ["N", "0", 0]),
        ("05", ["05"], ["5", 5]),
        ("10.4", [10.4, "10.40"], ["10.41", "104"]),
        ("Card Check", ["card  check"], ["card"]),
        ("", [None, "", "N/A"], [0, False, "x"]),
    ],
)
def test_a_value_matches_however_it_is_spelled(stated, same, other):
    [condition] = conditions([f"field={stated}"])
    assert [each for each in same if not condition.holds(each)] == []
    assert [each for each in other if condition.holds(each)] == []


@pytest.mark.parametrize("stated", ["amount", "=0", "amount<=0", "type!=sale", "type==sale"])
def test_what_is_no_condition_is_refused(stated):
    with pytest.raises(InputError, match="--clear-when must be FIELD=VALUE"):
        ReadOptions(clear_when=(stated,))


@pytest.mark.parametrize("form", FORMS)
def test_history_and_events_skip_the_same_rows(form):
    rows = [
        EVENT | {"id": f"e{n}", "amount": float(n % 5), "Stage": ["pending", "posted"][n % 7 == 0]} for n in range(600)
    ]
    stay = [n for n in range(600) if n % 5 and n % 7]
    skip = ("amount=0", "stage=POSTED")
    table = without_skipped(table_of(form(rows), skip=skip), skip)
    assert to_rows(table, SCHEMA).numbers[:, 0].tolist() == [n % 5 for n in stay]
    assert table.place(0).endswith("3" if form is as_csv else "2")

    stored = learn_schema(table, None, None, "id").skip
    decoded, _ = events_of(form(rows), msgspec.structs.replace(SCHEMA, skip=stored[:1]), skip=stored[1:])
    assert decoded.kept == stay
    assert {why.cause for why in decoded.rejections.values()} == {Cause.SKIPPED}
    assert decoded.skipped_ids == {n: f"e{n}" for n in decoded.rejections}


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("name", ["type", "data.kind", "kind"])
def test_the_field_may_be_in_the_envelope_and_the_rest_need_not_be_readable(name, fast):
    def wrapped(kind, **changes):
        return json.dumps({"specversion": "1.0", "type": kind, "data": EVENT | {"kind": kind} | changes}).encode()

    others = [wrapped("refund"), wrapped("refund", amount="all"), wrapped("refund", amount={"of": 1})]
    decoded = Decoder(SCHEMA, ReadOptions(skip=(f"{name}=refund",)), fast=fast).decode(
        ([wrapped("sale")] * 7 + others) * 9
    )
    assert decoded.kept == [at for at in range(90) if at % 10 < 7]
    assert {why.cause for why in decoded.rejections.values()} == {Cause.SKIPPED}


def test_a_left_out_value_is_skipped_by_its_default():
    options = ReadOptions(skip=("pending=false",), default=("pending=false",))
    assert Decoder(SCHEMA, options).decode([message(pending=True), message()]).kept == [0]


def test_history_says_if_it_lacks_the_field_and_refuses_to_lose_every_row():
    table = table_of("amount,status\n1,paid\n2,paid\n")
    assert "no column 'stauts'" in without_skipped(table, ["stauts=paid"]).notes[0]
    with pytest.raises(InputError, match="every row"):
        without_skipped(table, ["status=paid"])


def recipe(file):
    """The options of the manual's command for a processor."""
    [words] = [shlex.split(each.replace("\\\n", "")) for each in blocks("docs/input.md", "sh") if file in each]
    given = list(zip(words[2::2], words[3::2], strict=True))
    fraud, clear = (tuple(value for name, value in given if name == flag) for flag in ("--fraud-when", "--clear-when"))
    return {"label_id": dict(given)["--label-id"], "fraud_when": fraud, "clear_when": clear}


def verdicts(messages, form=as_json_lines, **options):
    decoded, _ = events_of(form(messages), labelled=True, **options)
    assert {why.cause for why in decoded.rejections.values()} <= {Cause.SKIPPED}
    return list(zip(decoded.ids, decoded.labels.tolist(), strict=True))


def stripe(kind, previous=None, **fields):
    about = {"id": "du_1", "payment_method_details": {"type": "card"}, **fields}
    return {"id": "evt_1", "object": "event", "data": {"previous_attributes": previous, "object": about}, "type": kind}


STRIPE = [
    stripe("charge.dispute.created", charge="ch_stolen", reason="fraudulent", status="needs_response"),
    stripe("charge.dispute.created", charge="ch_undelivered", reason="product_not_received", status="needs_response"),
    stripe("refund.created", charge="ch_refunded", reason="requested_by_customer", status="succeeded"),
    stripe("radar.early_fraud_warning.created", charge="ch_warned", fraud_type="made_with_stolen_card"),
    stripe("charge.dispute.closed", {"status": "under_review"}, charge="ch_won", reason="fraudulent", status="won"),
    stripe("charge.dispute.closed", {"status": "won"}, charge="ch_lost", reason="fraudulent", status="lost"),
    stripe("customer.created"),
    stripe("payment_intent.succeeded", charge=None),
]


def test_the_recipe_for_stripe_with_an_analyst_on_the_same_topic():
    analyst = [{"id": "ch_a", "fraud": 0}, {"id": "ch_b", "fraud": 1, "reason": "the holder called"}]
    expected = {"ch_stolen": True, "ch_warned": True, "ch_won": False, "ch_lost": True, "ch_a": False, "ch_b": True}
    for default in ((), ("fraud=1",)):
        assert dict(verdicts(STRIPE + analyst, default=default, **recipe("stripe.jsonl"))) == expected


def test_the_recipe_for_adyen_judges_each_item_by_its_own_fields():
    def item(code, payment, reason_code=None):
        fields = {"eventCode": code, "pspReference": "own", "success": "true", "amount": {"value": 100}}
        fields |= {"originalReference": payment} if payment else {}
        return {"NotificationRequestItem": fields | {"additionalData": {"chargebackReasonCode": reason_code}}}

    batches = [
        [item("AUTHORISATION", None)],
        [item("REFUND", "refunded"), item("NOTIFICATION_OF_FRAUD", "reported"), item("AUTHORISATION", None)],
        [item("CHARGEBACK", "visa", "10.4"), item("CHARGEBACK", "undelivered", "13.1")],
        [item("CHARGEBACK", "master", "4837"), item("CHARGEBACK_REVERSED", "master", "4837")],
        [item("SECOND_CHARGEBACK", "master", "4837"), item("PREARBITRATION_WON", "visa", "10.4")],
    ]
    feed = [{"live": "true", "notificationItems": items} for items in batches]
    assert verdicts(feed, **recipe("adyen.jsonl")) == [
        *[("reported", True), ("visa", True), ("master", True)],
        *[("master", False), ("master", True), ("visa", False)],
    ]
    whole_path = ("notificationItems[*].NotificationRequestItem.eventCode=REFUND",)
    assert verdicts(feed, label_id="originalReference", fraud_when=whole_path) == [("refunded", True)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("label_id", [None, "id"])
def test_a_table_of_disputes_needs_no_label_column(form, label_id):
    kinds = [("fraud", "open"), ("goods", "open"), ("fraud", "won")]
    table = [{"id": f"t{at}", "Reason": reason, "Status": status} for at, (reason, status) in enumerate(kinds)]
    said = {"label_id": label_id, "fraud_when": ("reason=fraud",), "clear_when": ("status=won",)}
    assert verdicts(table, form, **said) == [("t0", True), ("t2", False)]
    assert verdicts([row | {"fraud": 1} for row in table], form, **said) == [("t0", True), ("t2", False)]


def test_a_feed_of_several_kinds_that_is_all_taken_for_fraud_gets_a_warning(caplog):
    options = {"label_id": "charge", "default": ("fraud=1",)}
    alike = [stripe("dispute", charge=f"ch_{n}", reason="fraudulent", card_type=f"brand {n}") for n in range(5)]
    assert len(verdicts(alike, **options)) == 5
    assert caplog.messages == []
    verdicts([*alike, *[stripe("dispute", charge="ch_9", reason="duplicate")] * 2], **options)
    [warning] = caplog.messages
    assert "several kinds" in warning and "--fraud-when 'reason=VALUE'" in warning
    assert "duplicate" not in warning


def test_a_model_that_names_the_fields_of_a_cloud_event_by_after_still_reads_history():
    events = [{"specversion": "1.0", "iodebeziumop": "c", "data": {"after": {"amount": n}}} for n in (1.5, 2.5)]
    for name in ("amount", "after.amount", "data.after.amount"):
        assert to_rows(table_of(as_json_lines(events)), Schema((Field(name, "number"),))).numbers.tolist() == [
            [1.5],
            [2.5],
        ]


def test_an_analysts_faulty_label_among_disputes_is_not_skipped_in_silence():
    decoded, _ = events_of(as_json_lines([{"id": "ch_a", "fraud": "maybe"}]), labelled=True, **recipe("stripe.jsonl"))
    assert decoded.rejections[0].cause is Cause.INVALID_LABEL


@pytest.mark.parametrize("fraud", [1, True, "yes"])
def test_an_update_sets_or_clears_a_label_and_one_without_it_leaves_it(fraud):
    log = [{"op": "c", "after": {"id": n, "amount": n, "fraud": fraud if n > 1 else None}} for n in range(4)]
    changes = [{"id": 1, "fraud": fraud}, {"id": 2, "fraud": None}, {"id": 3, "amount": 9}, {"id": 7, "fraud": fraud}]
    content = as_json_lines(log + [{"op": "u", "after": each} for each in changes])
    table = with_updated_labels(read_table(stream(content), named=["fraud", "id"]), ["fraud"], ["id"])
    assert read_labels(table, "fraud", blank="inlier").tolist() == [False, True, False, True]
    assert "label of 2 rows" in table.notes[0]

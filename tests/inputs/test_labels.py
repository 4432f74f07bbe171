"""Labels in history, in a fresh sample and in label messages."""

import json

import pytest

from stream_icp.errors import InputError
from stream_icp.inputs.files.history import blank_labels, known_labels, read_labels
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause
from tests.inputs.samples import SCHEMA, as_csv, as_json_lines, as_parquet, events_of, message, schema_of, table_of


def history(*labels):
    return "amount,y\n" + "".join(f"{at}.5,{label}\n" for at, label in enumerate(labels))


def sent(schema, labels, outlier_value=None):
    """For each label message: whether it marks an outlier, or `None` if it is rejected."""
    values = [json.dumps({"amount": 1, "y": label}).encode() for label in labels]
    decoded = Decoder(schema, ReadOptions(outlier_value=outlier_value)).decode_labels(values)
    assert all(rejection.cause == Cause.INVALID_LABEL for rejection in decoded.rejections.values())
    truths = dict(zip(decoded.kept, decoded.labels.tolist(), strict=True))
    return [truths.get(at) for at in range(len(labels))]


@pytest.mark.parametrize(("outlier", "inlier"), [("Fraud", "ok"), ("-1", "1"), ("1", "-1"), ("2", "1"), ("1", "2")])
def test_another_pair_needs_the_option_and_is_then_remembered(outlier, inlier):
    content = history(inlier, outlier, inlier)
    with pytest.raises(InputError, match="--outlier-value"):
        read_labels(table_of(content), "y")
    assert read_labels(table_of(content, outlier_value=outlier), "y").tolist() == [False, True, False]
    schema = schema_of(content, "y", outlier_value=outlier)
    assert known_labels(table_of(history(outlier, inlier)), schema).tolist() == [True, False]
    assert sent(schema, [outlier.upper(), inlier, "pending"]) == [True, False, None]


def test_the_option_can_turn_the_usual_labels_round():
    content = history(1, 0, 1)
    assert read_labels(table_of(content, outlier_value="0"), "y").tolist() == [False, True, False]
    assert sent(schema_of(content, "y", outlier_value="0"), [0, 1, False, "yes"]) == [True, False, True, False]


@pytest.mark.parametrize(
    ("labels", "outlier_value", "cause"),
    [
        ((0, 1, ""), None, "line 4: the empty cell in column 'y' is no label"),
        ((0, 1, 2), None, "line 4: '2' in column 'y' is not a label"),
        (("ok", "ok", "fraud", "unsure"), "fraud", "line 5: 'unsure'"),
        (("ok", "fraud"), "frad", "but --outlier-value is 'frad'"),
        ((0, 1), "fraud", "but --outlier-value is 'fraud'"),
    ],
)
def test_a_doubtful_label_in_history_is_an_error(labels, outlier_value, cause):
    with pytest.raises(InputError, match=cause):
        read_labels(table_of(history(*labels), outlier_value=outlier_value), "y")


def test_history_may_have_no_outlier():
    assert not read_labels(table_of(history(0, 0)), "y").any()
    assert not read_labels(table_of(history("ok", "ok"), outlier_value="fraud"), "y").any()


def test_a_fresh_sample_may_have_no_labels():
    assert known_labels(table_of("amount,shop\n1,a\n"), schema_of(history(0, 1), "y")) is None


def test_label_messages_take_the_usual_spellings_and_nothing_else():
    schema = schema_of(history(0, 1), "y")
    assert sent(schema, [1, 1.0, True, "1", " Yes"]) == [True] * 5
    assert sent(schema, [0, 0.0, False, "0", "FALSE"]) == [False] * 5
    assert sent(schema, [None, "", 2, 0.5, "fraud", [1], {"value": 1}]) == [None] * 7


def test_an_outlier_value_that_history_did_not_have_never_makes_an_inlier_of_a_yes():
    schema = schema_of(history(0, 1), "y")
    assert sent(schema, ["fraud", "ok", 1, 0, None], "fraud") == [True, False, True, False, None]
    assert sent(schema, [1, -1, "pending"], "1") == [True, False, None]
    assert sent(schema, [2, 1], "2") == [True, False]


def test_labels_stay_with_their_rows_when_a_neighbour_is_rejected():
    values = [b'{"y": 1}', b'{"amount": 1, "y": 0}', b'{"amount": "x", "y": 0}', b'{"amount": 2, "y": 1}']
    decoded = Decoder(schema_of(history(0, 1), "y")).decode_labels(values)
    assert (decoded.kept, decoded.labels.tolist()) == ([1, 3], [False, True])


@pytest.mark.parametrize(
    ("labels", "outlier_value"), [((0, 1, ""), None), (("", "Y", "NA"), "Y"), (("", "fraud", ""), "fraud")]
)
def test_blank_labels_need_the_option(labels, outlier_value):
    table = table_of(history(*labels), outlier_value=outlier_value)
    with pytest.raises(InputError, match="--blank-label"):
        read_labels(table, "y")
    assert read_labels(table, "y", blank="inlier").tolist() == [False, True, False]
    assert blank_labels(table, "y").tolist() == [labels[0] == "", False, True]


@pytest.mark.parametrize("save", [as_csv, as_json_lines, as_parquet])
def test_a_label_may_be_just_an_id_and_a_blank_one_is_told_apart(save, caplog):
    rows = [
        {"ID": "a", "fraud": "1"},
        {"ID": "b", "fraud": None},
        {"ID": "c", "fraud": "?!"},
        {"ID": "4.12345E+15", "fraud": "1"},
    ]
    decoded, _ = events_of(save(rows), labelled=True)
    assert (decoded.ids, decoded.blank, list(decoded.rejections)) == (["a"], [1], [1, 2, 3])
    assert set(decoded.absent[0]) == {field.name for field in SCHEMA.fields}
    assert not caplog.messages


def test_a_null_is_not_an_absent_field():
    labels = [
        message(fraud=1, amount=None, card=None),
        b'{"id": 1, "fraud": 1, "amount": 2, "currency": null, "online": 1}',
    ]
    assert [set(each) for each in Decoder(SCHEMA).decode_labels(labels).absent] == [set(), {"created_at", "card.age"}]

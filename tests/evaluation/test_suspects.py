import numpy as np

from stream_icp.evaluation.screening import Screening
from stream_icp.evaluation.suspects import find_suspects
from stream_icp.inputs.schema import Field, Schema
from stream_icp.models.reasons import Reason

SCHEMA = Schema(fields=(Field("amount", "number"), Field("shop", "category"), Field("online", "boolean")), label="y")
AT = np.arange(100)
SCREENING = Screening((AT + 1) / 101, ~np.isin(AT, (3, 12, 25, 40)), AT < 30, 0.1, 50, 100)


def test_the_top_flags_are_followed_by_false_flags_each_with_its_own_reasons():
    suspects = find_suspects(SCREENING, AT, None, SCHEMA, lambda shown: [[Reason("amount", at, 1, "")] for at in shown])
    assert [suspect.id for suspect in suspects if suspect.top] == list("0123456789")
    assert [suspect.id for suspect in suspects if not suspect.top] == ["12", "25"]
    assert all(suspect.reasons == [("amount", suspect.id)] for suspect in suspects)


def test_a_column_is_shown_with_its_value_and_an_entity_feature_in_words_alone():
    words = "amount is 4.8 times what is usual for this card"
    values = [("amount", -1234.5), ("online", True), ("shop", None), ("shop", "b"), (words, 4.8)]
    reasons = [Reason(field, value, 1.0, field) for field, value in values]
    assert find_suspects(SCREENING, AT, None, SCHEMA, lambda shown: [reasons] * len(shown))[0].reasons == [
        ("amount", "-1,234.50"),
        ("online", "true"),
        ("shop", "missing"),
        ("shop", "b"),
        (words, ""),
    ]

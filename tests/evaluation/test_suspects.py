import numpy as np

from stream_icp.evaluation.screening import Screening
from stream_icp.evaluation.suspects import find_suspects, rare_values
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Field, Schema

SCHEMA = Schema(fields=(Field("amount", "number"), Field("shop", "category"), Field("online", "boolean")), label="y")
INLIERS = Rows(
    np.column_stack([np.arange(100.0), np.arange(100) < 5]), np.array([["a"]] * 98 + [["b"]] * 2, dtype=object)
)


def described(amount, online, shop):
    event = Rows(np.array([[amount, online]], dtype=float), np.array([[shop]], dtype=object))
    return [(rare.field, rare.value, rare.remark) for rare in rare_values(event, INLIERS, SCHEMA)]


def test_the_rarest_value_comes_first():
    assert described(97, True, "b") == [
        ("shop", "b", "2% of inliers"),
        ("amount", "97", "3% of inliers this high"),
        ("online", "true", "5% of inliers"),
    ]


def test_the_top_flags_are_followed_by_false_flags_and_by_no_unflagged_event():
    at = np.arange(100)
    screening = Screening((at + 1) / 101, ~np.isin(at, (3, 12, 25, 40)), at < 30, 0.1, 50, 100)
    suspects = find_suspects(screening, at.tolist(), None, INLIERS, INLIERS, SCHEMA)
    assert [suspect.id for suspect in suspects if suspect.top] == list("0123456789")
    assert [suspect.id for suspect in suspects if not suspect.top] == ["12", "25"]


def test_ordinary_values_are_left_out_and_unseen_ones_are_named():
    assert described(50, False, "a") == []
    assert described(-1234.5, False, "a") == [("amount", "-1,234.50", "no inlier this low")]
    assert described(np.nan, False, "new") == [("amount", "missing", "no inlier"), ("shop", "new", "no inlier")]

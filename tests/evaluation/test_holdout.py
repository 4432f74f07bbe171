import numpy as np
import polars as pl
import pytest

from stream_icp.errors import InputError
from stream_icp.evaluation.holdout import hold_out
from stream_icp.inputs.files.history import table_from_frame
from stream_icp.training.history.roles import Roles

AT = np.arange(1000)
FRAME = pl.DataFrame({"id": AT, "t": 1.7e9 + 3600 * AT, "x": np.sin(AT), "y": (AT % 10 == 0).astype(int)})


def held(frame, time=None, roles=None, blank=None):
    """The rows fitted on, replayed and judged, and the notes."""
    result = hold_out(table_from_frame(frame), "y", 0, "id", (), time, roles, blank)
    return frame[result.earlier], frame[result.later], frame[result.later[result.judged]], " ".join(result.notes)


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize(
    "again",
    [FRAME, FRAME.with_columns(pl.col("x") + 1), FRAME[::5].with_columns(pl.col("t") + 400 * 3600, -pl.col("x"))],
    ids=["copies", "amended", "some retried later"],
)
def test_no_id_stands_on_both_sides(again, time):
    earlier, _, judged, _ = held(pl.concat([FRAME, again]), time)
    assert len(judged) > 300
    assert not set(earlier["id"]) & set(judged["id"])


def test_ids_that_start_again_are_told_apart_by_their_values():
    copied = AT >= 900
    second = FRAME.with_columns(pl.col("t") + 1000 * 3600, x=np.where(copied, np.sin(AT), 2.0 + AT))
    _, _, judged, notes = held(pl.concat([FRAME, second]), "t")
    assert judged["id"].to_list() == list(range(200, 900))
    assert "Ids start again" in notes


def test_rows_without_a_settled_label_are_replayed_and_not_judged():
    frame = FRAME.with_columns(y=pl.when(pl.col("id") % 7 > 0).then("y"))
    earlier, later, judged, notes = held(frame, "t", Roles(time="t", label_delay=100 * 3600), "skip")
    assert [*earlier["id"], *later["id"]] == AT[:900].tolist()
    assert judged["id"].to_list() == [at for at in later["id"] if at % 7]
    assert "may still lack labels" in notes
    assert held(frame, blank="skip")[2]["y"].null_count() == 0
    assert held(frame, blank="inlier")[2]["y"].null_count() > 0


def test_a_delay_that_leaves_nothing_to_judge_is_named():
    with pytest.raises(InputError, match="--label-delay"):
        held(FRAME, "t", Roles(time="t", label_delay=500 * 3600))

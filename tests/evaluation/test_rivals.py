"""When a report says that a plain random forest does better."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from stream_icp.evaluation.baselines import BINARY, DETECTOR
from stream_icp.evaluation.rivals import beside_single_models
from stream_icp.evaluation.screening import Screening

ROWS = np.arange(2_000)
FRAUD = ROWS < 200


def flagging(frauds, honest):
    flagged = np.repeat([True, False, True], [frauds, len(ROWS) - frauds - honest, honest])
    return Screening(np.where(flagged, 1e-4, 0.5), FRAUD, flagged, 0.1, 100, 10_000, online=True)


@pytest.mark.parametrize(
    ("honest", "cards", "is_better"),
    [(10, ROWS, True), (100, ROWS, False), (10, np.where((ROWS >= 100) & FRAUD, 100, ROWS), False)],
    ids=["it does", "by breaking the level", "by one card"],
)
def test_the_forest_must_catch_more_beyond_luck_and_within_the_level(honest, cards, is_better):
    hindsight = SimpleNamespace(worth=lambda _: FRAUD.astype(float))
    results = SimpleNamespace(hindsight=hindsight, in_money=False, unit="frauds", outcomes={"entity": pl.Series(cards)})
    shares, note = beside_single_models(results, {DETECTOR: flagging(100, 5), BINARY: flagging(160, honest)})
    assert shares == {DETECTOR: 0.5, BINARY: 0.8}
    assert ("caught clearly more" in note.text, note.minor) == (is_better, not is_better)

"""`fit` rehearses `online` on history."""

import numpy as np
import polars as pl
import pytest

from tests.training.test_label_times import DAY, fit


@pytest.mark.parametrize("nightly", [True, False])
def test_fit_warns_if_inliers_look_odd_at_the_times_of_fraud(nightly):
    random, times = np.random.default_rng(0), np.arange(40_000) * 90.0
    night = times % DAY < DAY / 4
    fraud = night & (random.random(len(times)) < 0.08)
    x = random.normal(size=len(times)) * (1 + 0.5 * nightly * night) + 9 * fraud
    frame = pl.DataFrame({"time": times, "x": x, "fraud": fraud})
    notes = fit(frame, watch=(), label_time=None).pipeline.schema.notes
    assert any("times the false flags" in note for note in notes) == nightly

"""Labels for flagged events alone, and repeated refits, on many simulated streams."""

import pytest

from benchmarks.feedback import SETTINGS, simulate_streams
from stream_icp.training import updates
from stream_icp.training.train import fit_examples


def leaking(settings, schema, history, labelled, calibration, *rest, **named):
    return fit_examples(settings, schema, history, labelled + calibration, calibration, *rest, **named)


@pytest.mark.slow
@pytest.mark.parametrize("leak", [False, True])
def test_the_rate_stays_within_the_level_unless_refits_train_on_the_calibration_inliers(monkeypatch, leak):
    if leak:
        monkeypatch.setattr(updates, "fit_examples", leaking)
    (rate, recall, refits), error = simulate_streams(streams=8, windows=5)
    assert refits >= 2
    assert recall > 0.5
    assert (rate > SETTINGS.alpha + 2 * error) == leak

"""Labels for flagged events alone, and repeated refits, on many simulated streams."""

from benchmarks.feedback import SETTINGS, simulate_streams
from stream_icp.training import updates
from stream_icp.training.train import fit_examples


def test_the_false_discovery_rate_stays_within_the_level():
    (rate, recall, refits), error = simulate_streams(streams=16, windows=8, toolbox=["gaussian", "logistic"])
    assert refits >= 3
    assert recall > 0.5
    assert rate <= SETTINGS.alpha + 2 * error


def test_it_does_not_when_refits_train_on_the_calibration_inliers(monkeypatch):
    def leaking(settings, schema, history, labelled, calibration, progress):
        return fit_examples(settings, schema, history, labelled + calibration, calibration, progress)

    monkeypatch.setattr(updates, "fit_examples", leaking)
    (rate, _, _), error = simulate_streams(streams=4, windows=5)
    assert rate > SETTINGS.alpha + 2 * error

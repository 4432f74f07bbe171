"""A second `fit` on a store that has been learning."""

import pytest

from stream_icp.demo.payments import simulate_payments
from stream_icp.demo.simulation import write_history
from tests.feedback.helpers import DAY, by_id, serve
from tests.stores import QUICK_TOML, RAW_CARDS, RAW_DAYS, command, payments

COLUMNS = "--label is_fraud --id id --time time --entity card --amount amount --label-delay 1d"


@pytest.mark.parametrize("watch", [["--watch", "terminal"], []])
def test_labels_and_kept_events_outlive_renamed_features_and_a_loss_is_named(raw, tmp_path, capsys, watch):
    stream = payments(4)
    frauds = [each for each in stream if each.fraud]
    serve(raw, stream, by_id(frauds), keep_events=9 * DAY, procedure="conditional")  # no fraud is in its last window
    write_history(tmp_path / "shorter.csv", simulate_payments(14, 0, first_day=RAW_DAYS - 14, cards=RAW_CARDS))
    (tmp_path / "quick.toml").write_text(QUICK_TOML)
    options = "--store", raw.path, "--config", tmp_path / "quick.toml"
    assert command("fit", tmp_path / "shorter.csv", *COLUMNS.split(), *watch, *options) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert command("refit", *options) == 0
    if watch:
        assert "They still train, with those as missing values" in said
        assert set(raw.active().labelled().ids) == {each.event["id"] for each in frauds}
        assert len(raw.active().traffic().inliers) > 500
        assert command("recalibrate", "--recent", *options) == 2
    else:
        assert "can no longer train, calibrate or count as known fraud" in said
        assert len(raw.active().labelled()) == 0

"""Card testing in simulated payments, from `fit` to the flags of `run`."""

import numpy as np
import polars as pl
import pytest

from stream_icp.demo.payments import Fraud, simulate_payments
from stream_icp.demo.simulation import write_history
from tests.stores import command, read_lines, write_lines


@pytest.mark.slow
def test_a_burst_of_small_payments_is_flagged_while_it_lasts(tmp_path):
    write_history(tmp_path / "history.csv", simulate_payments(40, 1))
    later = list(simulate_payments(10, 1, first_day=40))
    events = write_lines(tmp_path / "events.jsonl", [each.event for each in later])
    fit = ("fit", tmp_path / "history.csv", "--label", "is_fraud", "--id", "id")

    def flagged(name, *options):
        assert command(*fit, "--store", tmp_path / name, "--time", "time", *options) == 0
        run = ("run", "--store", tmp_path / name, "--input", events, "--output", tmp_path / f"{name}-output")
        assert command(*run, "--procedure", "online") == 0
        return np.array([score["flagged"] for score in read_lines(tmp_path / f"{name}-output" / "scores.jsonl")])

    testing = np.array([each.pattern is Fraud.CARD_TESTING for each in later])
    found = flagged("profiles", "--entity", "card", "--amount", "amount", "--label-delay", "1d")
    bursts = pl.DataFrame({"card": [each.event["card"] for each in later], "flagged": found}).filter(testing)
    early = bursts.group_by("card").agg(pl.col("flagged").head(5).any())["flagged"]  # a burst has 8 to 15 payments
    assert len(early) >= 5
    assert early.all()
    assert found[testing].mean() > 0.6
    assert np.mean([not each.fraud for each, flag in zip(later, found, strict=True) if flag]) < 0.2
    plain = flagged("plain")  # with only the amount and the time, whole nights look suspicious
    assert plain[testing].mean() < found[testing].mean() / 2
    assert sum(not each.fraud for each, flag in zip(later, plain, strict=True) if flag) <= 0.1 * plain.sum() + 10

import re

import lightgbm
import numpy as np
import polars as pl
import pytest

from stream_icp.demo.payments import simulate_payments
from stream_icp.demo.simulation import write_history
from tests.evaluation.pages import Page
from tests.stores import QUICK_TOML, command


@pytest.fixture
def evaluate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(*options, config=QUICK_TOML):
        (tmp_path / "quick.toml").write_text(config)
        options = "--config", "quick.toml", "--verbose", *options
        assert command("evaluate", "history.csv", "--label", "is_fraud", *options) == 0
        return capsys.readouterr().out

    return run


def gaussian(count, share, unlabelled=0.0):
    random = np.random.default_rng(0)
    fraud = random.random(count) < share
    x, z = random.normal(size=(2, count))
    label = fraud & (random.random(count) >= unlabelled)
    pl.DataFrame({"x": x + 6 * fraud, "z": z, "is_fraud": label.astype(int)}).write_csv("history.csv")


def test_online_is_compared_recommended_and_described_when_asked_for(evaluate, tmp_path):
    gaussian(30_000, 0.01)
    windowed, online = evaluate(), evaluate("--procedure", "online", "--report", "report.html")
    recall, pooled = re.search(r"0\.1 +online +(\S+) +- +(\S+)", windowed).groups()
    assert (
        f"Recommended: --procedure online. It decides each event at once, and caught {recall} with {pooled}" in windowed
    )
    assert "With windows of" in windowed
    assert re.search(rf"outliers \({recall}\)\. .* {pooled} of the cases were false", online)
    assert "With windows of" not in online
    text = Page(tmp_path / "report.html").text
    assert "The guarantee has a margin" in text and "The guarantee is per window" not in text
    assert "Some fraud may be unlabelled" not in online


def test_a_calibration_set_too_small_for_confidence_is_named(evaluate):
    gaussian(4_000, 0.005)
    printed = evaluate("--procedure", "online", "--confidence", 0.99)
    assert re.search(r"Why it flags little: resolution\. With [\d,]+ calibration inliers and confidence 0.99", printed)
    assert "Too little evidence to compare procedures and windows" in printed
    assert "Recommended: --window" in printed


def test_unlabelled_fraud_is_noticed(evaluate):
    gaussian(8_000, 0.04, unlabelled=0.3)
    assert re.search("Some fraud may be unlabelled.*stream-icp review", evaluate())


def test_an_outside_model_is_backtested(evaluate):
    gaussian(3_000, 0.05)
    rows = np.random.default_rng(1).normal(scale=3, size=(500, 2))
    for column, found in enumerate((True, False)):
        data = lightgbm.Dataset(rows, rows[:, column] > 3.5, feature_name=["x", "z"])
        lightgbm.train({"objective": "binary", "verbose": -1, "min_data_in_leaf": 3}, data, 5).save_model("model.txt")
        printed = evaluate("--model", "model.txt", "--alpha", 0.2, config="unknown_share = 0")
        assert (int(re.search(r"outliers \(>?(\d+)[.\d]*%\)", printed)[1]) > 50) == found


@pytest.mark.slow
def test_raw_payments_show_what_profiles_and_reports_each_add(evaluate, tmp_path):
    write_history(tmp_path / "history.csv", simulate_payments(40, cards=400))
    roles = ("--time", "time", "--entity", "card", "--amount", "amount", "--watch", "terminal", "--label-delay", "1d")
    printed = evaluate("--id", "id", *roles, "--report", "report.html", config='toolbox = ["gradient-boosting"]')
    found = re.findall(r"^(the event alone|with \w+) .* (\d\.\d\d)$", printed, re.MULTILINE)
    assert [name for name, _ in found] == ["the event alone", "with profiles", "with reports", "with both"]
    alone, profiles, reports, both = (float(precision) for _, precision in found)
    assert alone < min(profiles, reports) <= max(profiles, reports) < both
    assert "Each fraud became known 24 hours after it" in printed
    text = Page(tmp_path / "report.html").text
    assert "What profiles and reports add" in text
    assert re.search("this (card|terminal)", text)


def test_nothing_is_recommended_when_drift_puts_every_choice_over_the_level(evaluate):
    random = np.random.default_rng(0)
    time, fraud = np.arange(30_000), random.random(30_000) < 0.01
    x = random.normal(size=30_000) + np.where(fraud, 6, 1.5 * (time > 18_000))
    pl.DataFrame({"time": time, "x": x, "is_fraud": fraud.astype(int)}).write_csv("history.csv")
    printed = evaluate("--time", "time")
    assert "No choice held the level. Online caught" in printed
    assert "Recommended" not in printed

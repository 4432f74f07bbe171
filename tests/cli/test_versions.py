"""`refit`, `recalibrate` and `models`."""

import pytest

from devtools.feature_tables import simulate
from stream_icp.demo.simulation import write_history
from tests.stores import command, fraud_labels, read_lines, transactions, write_lines


def summary(store):
    return store.active().manifest().summary


def test_refit_learns_usable_labels_once_and_keeps_the_others_as_dead_letters(store, tmp_path, capsys):
    before, labels = summary(store), fraud_labels(6)
    labels[5]["is_fraud"] = "perhaps"
    path = write_lines(tmp_path / "labels.jsonl", [*labels, labels[0], labels[1] | {"is_fraud": 0}])
    assert command("refit", "--store", store.path, "--labels", path) == 0
    assert "line 6" in capsys.readouterr().err
    assert [letter["line"] for letter in read_lines(store.path / "dead-letters.jsonl")] == [6]
    assert summary(store).outliers == before.outliers + 4
    assert summary(store).training_inliers == before.training_inliers + 1
    assert summary(store).calibration_inliers == before.calibration_inliers


def test_refit_reads_a_table(store, tmp_path):
    before = summary(store).outliers
    write_history(tmp_path / "labels.csv", simulate(3, first=10**6, fraud_rate=1))
    assert command("refit", "--store", store.path, "--labels", tmp_path / "labels.csv") == 0
    assert summary(store).outliers == before + 3


def test_a_file_without_any_label_makes_no_version(store, tmp_path, capsys):
    path = write_lines(tmp_path / "events.jsonl", [each.event for each in transactions(3)])
    assert command("refit", "--store", store.path, "--labels", path) == 2
    assert "is_fraud" in capsys.readouterr().err
    assert store.numbers() == [1]


@pytest.mark.parametrize("labelled", [True, False])
def test_recalibrate_takes_the_inliers_of_a_sample(store, tmp_path, capsys, labelled):
    sample = transactions(500)
    path = write_lines(tmp_path / "fresh.jsonl", [each.labelled() if labelled else each.event for each in sample])
    assert command("recalibrate", path, "--store", store.path) == 0
    assert summary(store).calibration_inliers == 500 - labelled * sum(each.fraud for each in sample)
    said = " ".join(capsys.readouterr().out.split())
    assert ("every row counts as an inlier" in said) != labelled
    assert labelled or "Warning: It cuts the estimated recall of known frauds" in said


def test_models_lists_rolls_back_and_lifts_the_rollback(store, capsys):
    assert command("refit", "--store", store.path) == 0
    capsys.readouterr()
    assert command("models", "--store", store.path, "--activate", 1) == 0
    *rest, first, second = capsys.readouterr().out.splitlines()
    assert first.split()[:2] == ["*", "1"]
    assert "refit" in second
    assert "rollback holds" in " ".join(rest)
    assert store.pointer().version == 1
    assert command("models", "--store", store.path, "--activate", "latest") == 0
    assert store.pointer().version == 2


@pytest.mark.parametrize(("version", "cause"), [("9", "no version 9"), ("best", "number or `latest`")])
def test_models_refuses_an_unknown_version(store, capsys, version, cause):
    assert command("models", "--store", store.path, "--activate", version) == 2
    assert cause in capsys.readouterr().err


def test_models_says_what_labels_can_do_without_kept_events(store, raw, capsys):
    for each, outcome in ((store, "must be whole events"), (raw, "cannot train")):
        assert command("models", "--store", each.path) == 0
        printed = " ".join(capsys.readouterr().out.split())
        assert f"No events are kept, so new labels {outcome}." in printed
        assert printed.startswith("Version 1 is active, but" if each is raw else "Version 1 is active, and")
        assert "No label waits for a refit. The price is 1:" in printed

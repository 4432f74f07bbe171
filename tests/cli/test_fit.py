import pytest

from devtools.feature_tables import simulate
from stream_icp.demo.simulation import write_history
from stream_icp.feedback.store import Store
from tests.stores import QUICK_TOML, command, read_lines, transactions, write_lines


@pytest.fixture
def fit(tmp_path):
    (tmp_path / "quick.toml").write_text(QUICK_TOML)

    def run(*options, **simulated):
        write_history(tmp_path / "history.csv", simulate(2000, **simulated))
        fixed = ["--store", tmp_path / "store", "--config", tmp_path / "quick.toml"]
        return command("fit", tmp_path / "history.csv", *fixed, *options)

    return run


def test_fit_says_what_it_used_dropped_and_selected(fit, tmp_path, capsys):
    assert fit("--label", "is_fraud", "--ignore", "timestamp") == 0
    printed = capsys.readouterr()
    manifest = Store(tmp_path / "store").active().manifest()
    assert "logistic" in printed.err
    assert manifest.schema.dropped.keys() >= {"id", "timestamp"}
    text = " ".join(printed.out.split())
    for expected in (f"id: {manifest.schema.dropped['id']}", "amount", "Selected: ", "min_flags = 9", "Version 1 is"):
        assert expected in text


def test_without_labelled_outliers_p_values_are_one_class(fit, tmp_path):
    assert fit("--label", "is_fraud", fraud_rate=0) == 0
    events = write_lines(tmp_path / "events.jsonl", [each.event for each in transactions(50)])
    assert command("run", "--store", tmp_path / "store", "--input", events, "--output", tmp_path / "out") == 0
    scores = read_lines(tmp_path / "out" / "scores.jsonl")
    assert [score["id"] for score in scores] == list(range(50))
    assert all(score["p_outlier"] is None and score["p_value"] == score["p_inlier"] for score in scores)


def test_the_seed_decides_the_model(fit, tmp_path):
    for seed in (1, 1, 2):
        assert fit("--label", "is_fraud", "--seed", seed) == 0
    store = Store(tmp_path / "store")
    first, again, other = (store.load(number).calibration_p_values.tolist() for number in store.numbers())
    assert first == again != other


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "--label is missing"),
        (["--label", "fraud"], "is_fraud"),
        (["--label", "amount"], "amount"),
        (["--label", "is_fraud", "--id", "nowhere"], "nowhere"),
        (["--label", "is_fraud", "--ignore", "nowhere"], "nowhere"),
        (["--label", "is_fraud", "--preset", "best"], "--preset is not valid"),
        (["--label", "is_fraud", "--seed", "-1"], "--seed is not valid"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_store(fit, tmp_path, capsys, options, cause):
    assert fit(*options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "store").exists()


def test_a_store_that_cannot_be_written_is_refused_before_the_fit(fit, tmp_path, capsys):
    (tmp_path / "store").write_text("mine")
    assert fit("--label", "is_fraud") == 2
    assert "must be a folder" in capsys.readouterr().err
    assert (tmp_path / "store").read_text() == "mine"

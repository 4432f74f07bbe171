"""`fit` on raw transactions, and on histories with repeats and with blank or wrong labels."""

import shutil

import numpy as np
import polars as pl
import pytest

from devtools.feature_tables import simulate
from stream_icp.demo.payments import simulate_payments
from stream_icp.features.entities import enrich_history, model_schema
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import table_from_frame
from stream_icp.store.fitted import Fitted
from stream_icp.training.fit import table_examples
from tests.stores import QUICK_TOML, command, read_lines

DAY = 86_400
RAW = ("--time", "time", "--entity", "card", "--amount", "amount", "--watch", "terminal", "--label-delay", "2d")


@pytest.fixture(scope="module")
def payments():
    frame = pl.DataFrame([each.labelled() for each in simulate_payments(30, cards=60)])
    return frame.with_columns(is_fraud=pl.int_range(pl.len()) % 50 == 0).unique("time", maintain_order=True)


@pytest.fixture(scope="module")
def plain():
    return pl.DataFrame([each.labelled() for each in simulate(2_000)]).drop("timestamp")


def stored(store):
    folder = store.active()
    return Fitted(
        store.load().pipeline,
        folder.history(),
        folder.labelled(),
        folder.calibration(),
        folder.profiles(),
        folder.unused(),
    )


@pytest.fixture
def fit(tmp_path, capsys):
    """Returns what was fitted, or `None` after an error, and what was printed."""

    def run(frame, *options, config=""):
        (tmp_path / "quick.toml").write_text(QUICK_TOML + config)
        frame.write_csv(tmp_path / "history.csv")
        fixed = ("--store", tmp_path / "store", "--config", tmp_path / "quick.toml", "--label", "is_fraud")
        status = command("fit", tmp_path / "history.csv", *fixed, *options)
        assert status in (0, 2)
        return None if status else stored(Store(tmp_path / "store")), " ".join("".join(capsys.readouterr()).split())

    return run


def test_the_latest_mature_inliers_calibrate_and_only_other_cards_train_beside_them(fit, payments):
    fitted, text = fit(payments.with_columns(is_fraud=pl.int_range(pl.len()) % 5 == 0), "--id", "id", *RAW)
    training, calibration, unused = fitted.history, fitted.calibration, fitted.unused
    assert sorted([*training.ids, *calibration.ids, *unused.ids]) == sorted(payments["id"])
    assert np.count_nonzero(unused.times < training.times.min()) >= len(payments) // 100  # the warm-up
    beside = training.take(~training.outlier & (training.times >= calibration.times.min()))
    assert len(beside)
    assert not set(beside.keys[:, 0]) & set(calibration.keys[:, 0])
    assert 2 * DAY <= unused.times.max() - calibration.times.max() < 2.5 * DAY
    assert (training.outlier.any(), calibration.outlier.any(), unused.outlier.any()) == (True, False, True)
    assert "2 days whose frauds may not all be reported yet" in text


def test_later_outliers_train_when_earlier_ones_are_few(fit, payments):
    fitted, _ = fit(payments, *RAW)
    later = fitted.history.times > fitted.unused.times.max() - 2 * DAY
    assert set(fitted.history.outlier[later]) == {True}


def test_a_time_that_counts_days_is_not_taken_for_seconds_without_a_word(fit, payments):
    fitted, text = fit(payments.with_columns(time=pl.int_range(pl.len()) // 50), "--time", "time", "--entity", "card")
    assert fitted is None
    assert "they count seconds" in text


def test_history_need_not_be_sorted_and_the_store_keeps_its_salt(fit, payments):
    first, _ = fit(payments, "--id", "id", *RAW)
    fit(payments, "--id", "id")
    second, _ = fit(payments.sample(fraction=1, shuffle=True, seed=0), "--id", "id", *RAW)
    assert second.calibration.rows == first.calibration.rows
    np.testing.assert_array_equal(second.calibration.keys, first.calibration.keys)
    np.testing.assert_array_equal(second.pipeline.model.calibration_scores, first.pipeline.model.calibration_scores)


def test_a_new_store_gets_the_same_model_from_the_same_history_and_other_hashes_from_another(fit, payments, tmp_path):
    def afresh(history):
        shutil.rmtree(tmp_path / "store", ignore_errors=True)
        return fit(history, "--id", "id", *RAW)[0]

    first, second, other = afresh(payments), afresh(payments), afresh(payments.with_columns(pl.col("amount") + 1))
    np.testing.assert_array_equal(second.calibration.keys, first.calibration.keys)
    np.testing.assert_array_equal(second.pipeline.model.calibration_scores, first.pipeline.model.calibration_scores)
    assert not np.isin(other.calibration.keys, first.calibration.keys).any()


def test_no_card_or_terminal_is_stored(fit, payments, tmp_path):
    fit(payments, "--id", "id", *RAW)
    content = b"".join(path.read_bytes() for path in (tmp_path / "store").rglob("*") if path.is_file())
    assert (b"tx-0" in content, b"card-0" in content, b"terminal-0" in content) == (True, False, False)


@pytest.mark.parametrize(
    ("options", "present", "absent"),
    [
        (("--entity", "CARD"), "card events 1h", "card usual amount"),
        (("--watch", "terminal", "--amount", "amount"), "terminal days since last fraud", "card events 1h"),
        (("--entity", "card", "--amount", "amount", "--ignore", "amount"), "card usual amount", "amount"),
        (("--entity", "card", "--label-delay", "14d"), "card events 1h", "card days since last fraud"),
        (("--ignore", "time"), "amount", "time"),
    ],
)
def test_each_flag_adds_its_own_features(fit, payments, options, present, absent):
    names = [field.name for field in model_schema(fit(payments, "--time", "time", *options)[0].pipeline.schema).fields]
    assert present in names
    assert absent not in names


def test_rows_with_no_time_or_an_absurd_one_are_left_out(fit, payments):
    clean, _ = fit(payments, *RAW)
    odd = payments.head(3).with_columns(time=pl.Series([None, "2025-04-01T00:00:00Z", "1980-01-01T00:00:00Z"]))
    fitted, text = fit(pl.concat([odd, payments]), *RAW)
    assert fitted.calibration.rows == clean.calibration.rows
    assert "3 rows with no time" in text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--entity", "card"), "--entity needs --time"),
        (("--label-delay", "7d"), "--label-delay needs --time"),
        (("--time", "time", "--label-delay", "7"), "write a duration"),
        (("--time", "time", "--label-delay", "40d"), "spans 30 days and has 0 inliers older than"),
        (("--time", "time", "--watch", "terminal", "--label-delay", "14d"), "--watch needs about 49 days"),
        (("--time", "time", "--entity", "id", "--id", "id"), "--id and --entity name the same column"),
        (("--time", "time", "--entity", "crad"), "no column 'crad' for --entity"),
    ],
)
def test_what_cannot_be_fitted_is_named(fit, payments, options, cause):
    fitted, text = fit(payments, *options)
    assert fitted is None
    assert cause in text


def test_a_time_in_the_configuration_alone_is_left_to_evaluate(fit, payments):
    assert fit(payments, config='time = "time"')[0].pipeline.schema.entities is None


@pytest.mark.parametrize("options", [("--id", "id"), ()])
def test_a_history_given_twice_fits_as_it_does_once(fit, plain, options):
    once, text = fit(plain, *options)
    assert "left out." not in text
    twice, text = fit(pl.concat([plain, plain]), *options)
    assert (twice.history.rows, twice.calibration.rows) == (once.history.rows, once.calibration.rows)
    assert "Left out: 2,000 rows" in text


def test_a_repeat_that_is_labelled_as_fraud_makes_its_event_an_outlier(fit, plain):
    again = plain.filter(~pl.col("is_fraud").cast(pl.Boolean)).head(30).with_columns(is_fraud=plain["is_fraud"].max())
    fitted, _ = fit(pl.concat([plain, again], how="vertical_relaxed"), "--id", "id")
    assert set(again["id"].cast(pl.String)) <= set(fitted.history.ids[fitted.history.outlier])


def test_different_rows_with_one_id_all_stay_and_on_one_side(fit, plain):
    fitted, _ = fit(plain.with_columns(id=pl.int_range(pl.len()) % 700), "--id", "id")
    assert len(fitted.history) + len(fitted.calibration) == 2_000
    assert set(fitted.history.ids).isdisjoint(fitted.calibration.ids)


@pytest.mark.parametrize("ids", [5, 100])
def test_ids_that_restart_often_cost_no_calibration_rows(fit, plain, ids):
    fitted, _ = fit(plain.with_columns(id=pl.int_range(pl.len()) % ids), "--id", "id")
    assert len(fitted.calibration) == pytest.approx(0.6 * 2_000, rel=0.03)


@pytest.mark.parametrize("values", [30, 500, 2_000, 20_000])
def test_rows_that_are_equal_by_chance_stay(fit, values):
    random = np.random.default_rng(values)
    fitted, _ = fit(pl.DataFrame({"amount": random.integers(values, size=2_000), "is_fraud": 0}))
    assert len(fitted.history) + len(fitted.calibration) == 2_000


def test_blank_labels_are_skipped_or_read_as_inliers(fit, plain):
    frame = plain.with_columns(pl.when(pl.int_range(pl.len()) < 1_500).then("is_fraud").alias("is_fraud"))
    assert "--blank-label" in fit(frame)[1]
    for blank, used in {"skip": 1_500, "inlier": 2_000}.items():
        fitted, _ = fit(frame, "--blank-label", blank)
        assert len(fitted.history) + len(fitted.calibration) == used


@pytest.mark.parametrize(("share", "refused"), [(0.6, False), (0.97, True)])
def test_mostly_outliers_raise_the_question_of_reversed_labels(fit, plain, share, refused):
    fitted, text = fit(plain.with_columns(is_fraud=pl.int_range(pl.len()) % 100 < 100 * share))
    assert "Are the labels reversed?" in text
    assert (fitted is None) == refused


@pytest.mark.parametrize("unlabelled", [0, 60])
def test_unlabelled_fraud_is_noticed(fit, unlabelled):
    fraud = np.arange(6_000) < 200
    frame = pl.DataFrame(np.random.default_rng(0).normal(size=(6_000, 3)) + 2.5 * fraud[:, None])
    _, text = fit(frame.with_columns(is_fraud=fraud & (np.arange(6_000) >= unlabelled)))
    assert ("stream-icp review --store" in text) == bool(unlabelled)


def test_too_small_a_calibration_set_for_confidence_is_named(fit, plain):
    assert "and confidence 0.95" in fit(plain, "--confidence", "0.95")[1]


def test_a_run_on_files_gives_the_p_values_that_its_events_would_have_in_history(fit, tmp_path):
    frame = pl.DataFrame([each.labelled() for each in simulate_payments(26, cards=100)])
    frame = frame.with_columns(is_fraud=pl.int_range(pl.len()) % 20 == 0)
    later = frame.tail(1_500)
    fitted, _ = fit(frame.head(-1_500), "--id", "id", *RAW)
    later.drop("is_fraud").write_ndjson(tmp_path / "events.jsonl")
    later.filter("is_fraud").write_ndjson(tmp_path / "labels.jsonl")
    files = ("--input", tmp_path / "events.jsonl", "--labels", tmp_path / "labels.jsonl", "--output", tmp_path / "out")
    assert command("run", "--store", tmp_path / "store", "--hold-refits", *files) == 0
    examples = table_examples(table_from_frame(frame), fitted.pipeline.schema, frame["is_fraud"].to_numpy())
    as_in_history, _ = enrich_history(fitted.pipeline.schema, examples.rows, examples.outlier)
    expected = fitted.pipeline.score(as_in_history.rows)[-1_500:, 0]
    assert [score["p_value"] for score in read_lines(tmp_path / "out" / "scores.jsonl")] == expected.tolist()

import numpy as np
import polars as pl
import pytest

from devtools.feature_tables import simulate
from stream_icp.demo.simulation import write_history
from stream_icp.errors import InputError
from stream_icp.inputs.files.history import known_labels, read_table
from stream_icp.training.fit import fit_table, table_examples
from stream_icp.training.recalibration import recalibrate
from stream_icp.training.updates import refit
from tests.stores import HISTORY, QUICK, add_labels, fraud_labels, quick_fit, quick_store, transactions

PAST = {str(each.event["id"]): each for each in simulate(HISTORY)}


def recalibrate_on(store, sample):
    write_history(path := store.path.parent / "fresh.csv", sample)
    table, schema = read_table(path), store.active().manifest().schema
    return recalibrate(store, table_examples(table, schema, known_labels(table, schema)), schema).number


def test_nothing_that_is_fitted_depends_on_the_calibration_rows(tmp_path):
    first = quick_fit(tmp_path)
    held_out = pl.col("id").is_in(first.calibration.ids.tolist())
    changed = pl.read_csv(tmp_path / "history.csv", infer_schema=False).with_columns(
        amount=pl.when(held_out).then(pl.lit("98765.5")).otherwise("amount"),
        currency=pl.when(held_out).then(pl.lit("XXX")).otherwise("currency"),
    )
    changed.write_csv(tmp_path / "changed.csv")
    second = fit_table(read_table(tmp_path / "changed.csv"), "is_fraud", QUICK, "id", ["timestamp"])
    assert second.calibration.rows != first.calibration.rows
    assert (second.pipeline.schema, second.pipeline.encoder) == (first.pipeline.schema, first.pipeline.encoder)
    matrix = first.pipeline.encoder.transform(first.history.rows)
    np.testing.assert_array_equal(
        second.pipeline.model.ensemble.scores(matrix), first.pipeline.model.ensemble.scores(matrix)
    )


def test_a_refit_trains_on_new_labels_and_keeps_the_calibration_rows(store):
    add_labels(store, fraud_labels(25) + [each.labelled() for each in transactions(10, fraud_rate=0)])
    before, after = store.load(), store.load(refit(store))
    old, new = before.manifest.summary, after.manifest.summary
    assert (new.outliers - old.outliers, new.training_inliers - old.training_inliers) == (25, 10)
    assert after.calibration_rows == before.calibration_rows
    assert not np.array_equal(after.calibration_p_values, before.calibration_p_values)
    assert store.pending().changes == 0


@pytest.mark.parametrize("id_field", ["id", None])
def test_a_label_of_a_calibration_row_never_joins_training(tmp_path, id_field):
    held_out = quick_fit(tmp_path).calibration.ids[:5]
    store = quick_store(tmp_path, id_field=id_field)
    assert add_labels(store, [PAST[name].labelled() for name in held_out]).inliers == 5
    assert len(store.folder(refit(store)).labelled()) == 0


def test_a_label_corrects_the_history(store):
    history, before = store.active().history(), store.active().manifest().summary
    add_labels(store, [PAST[name].labelled() | {"is_fraud": 0} for name in history.ids[history.outlier][:3]])
    after = store.folder(refit(store)).manifest().summary
    assert (after.outliers, after.training_inliers) == (before.outliers - 3, before.training_inliers + 3)


def test_recalibration_keeps_the_models_and_the_waiting_labels(store):
    add_labels(store, fraud_labels(4))
    sample = transactions(700)
    before, after = store.load(), store.load(recalibrate_on(store, sample))
    assert after.pipeline.model.calibration_size == sum(not each.fraud for each in sample)
    matrix = before.pipeline.encoder.transform(before.calibration_rows)
    np.testing.assert_array_equal(
        after.pipeline.model.ensemble.scores(matrix), before.pipeline.model.ensemble.scores(matrix)
    )
    assert store.pending().changes == 4
    assert store.load(refit(store)).calibration_rows == after.calibration_rows


def test_a_fresh_inlier_that_was_trained_on_leaves_training(store):
    sample = transactions(700, fraud_rate=0)
    add_labels(store, [each.labelled() for each in sample[:40]])
    assert len(store.folder(refit(store)).labelled()) == 40
    folder = store.folder(recalibrate_on(store, sample))
    assert (len(folder.labelled()), len(folder.calibration())) == (0, 700)
    assert len(store.folder(refit(store)).labelled()) == 0


@pytest.mark.parametrize(("sample", "cause"), [(PAST.values(), "not fresh"), (transactions(5), "at least 20")])
def test_an_unfit_sample_is_refused(store, sample, cause):
    with pytest.raises(InputError, match=cause):
        recalibrate_on(store, sample)
    assert store.numbers() == [1]

import pytest

from devtools.feature_tables import simulate
from stream_icp.demo.simulation import write_history
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.training.fit import fit_table
from stream_icp.training.updates import refit
from tests.stores import QUICK, add_labels

SAMPLE = list(simulate(4000, fraud_rate=0.06))
UNLABELLED = {each.event["id"] for each in SAMPLE if each.fraud and int(each.event["id"][3:]) % 2}


@pytest.fixture
def store(tmp_path):
    known = [each._replace(pattern=None) if each.event["id"] in UNLABELLED else each for each in SAMPLE]
    write_history(tmp_path / "history.csv", known)
    store = Store(tmp_path / "store")
    store.publish(fit_table(read_table(tmp_path / "history.csv"), "is_fraud", QUICK, "id", ["timestamp"]))
    return store


def test_outliers_found_in_calibration_take_their_like_out_of_training_once(store):
    calibration, training = (set(part.ids) for part in (store.active().calibration(), store.active().history()))
    add_labels(store, [{"id": id_, "is_fraud": 1} for id_ in UNLABELLED & calibration])
    refit(store)
    aside = set(store.active().unused().ids)
    assert len(aside & UNLABELLED) >= 0.75 * max(len(aside), len(UNLABELLED & training))
    assert set(store.active().calibration().ids) == calibration - UNLABELLED
    refit(store)
    assert set(store.active().history().ids) == training - aside


def test_chargebacks_on_both_sides_set_nothing_aside(store):
    before = len(store.active().history())
    add_labels(store, [{"id": id_, "is_fraud": 1} for id_ in UNLABELLED])
    refit(store)
    assert len(store.active().history()) == before

"""A detector saved as a store, and loaded from one."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from devtools.worker import run_command
from stream_icp import InputError, IntegrativeDetector
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import table_from_frame
from stream_icp.models.settings import FitSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.updates import refit
from tests.models.outside import payments
from tests.models.samples import TINY, sample
from tests.stores import read_lines

FRAME, LABELS = payments(1_000, 1)
NEW = payments(60, 2)[0]
TOOLBOX = {"near": "gaussian", "trees": {"model": "lightgbm", "params": {"n_estimators": 10}}}


def numbers(frame):
    return frame[["velocity", "amount"]].assign(Abroad=frame["country"] == "NA")


@pytest.mark.parametrize("form", [pd.DataFrame.copy, numbers])
def test_run_serves_the_same_p_values_and_load_reads_them_back(form, tmp_path):
    detector, store = IntegrativeDetector(toolbox=TOOLBOX, random_state=0).fit(form(FRAME), LABELS), tmp_path / "store"
    assert detector.save(store, label="fraud", id="id") == 1
    form(NEW).assign(id=NEW.index + 100).to_json(tmp_path / "events.jsonl", orient="records", lines=True)
    run_command("run", store=store, input=tmp_path / "events.jsonl", output=tmp_path / "out")
    expected = detector.p_values(form(NEW)).tolist()
    served = [(each["id"], each["p_value"]) for each in read_lines(tmp_path / "out" / "scores.jsonl")]
    assert served == list(enumerate(expected, 100))
    refit(Store(store))
    assert IntegrativeDetector.load(str(store)).p_values(form(NEW)).tolist() == expected


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_an_array_survives_two_round_trips(preset, tmp_path):
    rows, labels = sample(0, width=12)
    detector = IntegrativeDetector(preset, toolbox=TINY, random_state=3).fit(rows, labels)
    detector.save(tmp_path / "first")
    IntegrativeDetector.load(tmp_path / "first").save(tmp_path / "second")
    loaded = IntegrativeDetector.load(tmp_path / "second")
    assert np.array_equal(loaded.p_values(rows), detector.p_values(rows))
    assert np.array_equal(loaded.fit(rows, labels).p_values(rows), detector.p_values(rows))


def test_the_library_and_the_command_fit_alike(tmp_path):
    table = table_from_frame(FRAME.assign(fraud=LABELS))
    Store(tmp_path).publish(fit_table(table, "fraud", FitSettings(toolbox=TINY, seed=4)))
    loaded, detector = IntegrativeDetector.load(tmp_path), IntegrativeDetector(toolbox=TINY, random_state=4)
    assert np.array_equal(loaded.p_values(NEW), detector.fit(FRAME, LABELS).p_values(NEW))
    with pytest.raises(InputError, match="must be a data frame"):
        loaded.p_values(np.zeros((1, loaded.n_features_in_)))


def test_what_a_store_cannot_hold_is_refused_by_name(tmp_path):
    detector = IntegrativeDetector(toolbox={"mine": LogisticRegression(), "near": "gaussian"}).fit(FRAME, LABELS)
    with pytest.raises(InputError, match="'mine' cannot be saved"):
        detector.save(tmp_path / "store")
    with pytest.raises(InputError, match="'Amount' names two"):
        IntegrativeDetector(toolbox=TINY).fit(FRAME, LABELS).save(tmp_path / "store", label="Amount")
    assert not (tmp_path / "store").exists()


def test_a_store_with_profiles_is_not_scored_without_them(fitted_raw):
    with pytest.raises(InputError, match="depends on earlier events"):
        IntegrativeDetector.load(fitted_raw)

import json
from fractions import Fraction

import numpy as np
import pytest
import skops.io

from stream_icp.errors import StoreError
from stream_icp.models.catalogue import BUILT_INS
from stream_icp.store.model_files import load_model, save_model
from tests.models.samples import TINY, fitted, sample

NEW = np.vstack([sample(1, inliers=40, outliers=10, shift=1.5)[0], np.full(4, 1e300)])
HALF_SPACE = {"model": "half-space-trees", "params": {"n_trees": 3, "height": 4, "window_size": 50}}
HELD = [
    {"model": name, "params": {"n_estimators": 5} if "n_estimators" in built_in.tunable else {}}
    for name, built_in in BUILT_INS.items()
    if name != "half-space-trees"
]


def never():
    raise AssertionError("the training rows were not needed")


@pytest.mark.parametrize(
    "settings", [{}, {"toolbox": TINY, "weighting": "always"}, {"preset": "paper", "toolbox": HELD}]
)
def test_a_loaded_model_gives_the_same_bits_in_any_batch(tmp_path, settings):
    model, _ = fitted(*sample(0, shift=1.5), **settings)
    save_model(model, tmp_path)
    loaded = load_model(tmp_path, never)
    assert np.array_equal(np.vstack([loaded.score(row[None]) for row in NEW]), model.score(NEW))
    assert loaded.summary == model.summary
    assert {path.suffix for path in tmp_path.iterdir()} - {".lightgbm", ".xgboost"} == {".json", ".npz", ".skops"}


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_member_that_skops_cannot_hold_is_trained_again(tmp_path, preset):
    model, training_data = fitted(*sample(0), preset=preset, toolbox=[HALF_SPACE])
    save_model(model, tmp_path)
    assert np.array_equal(load_model(tmp_path, lambda: (*training_data(), None)).score(NEW), model.score(NEW))
    with pytest.raises(StoreError, match="no longer gives the scores"):
        load_model(tmp_path, lambda: (*(rows**3 for rows in training_data()), None))


@pytest.fixture
def folder(tmp_path):
    save_model(fitted(*sample(0), toolbox=TINY)[0], tmp_path)
    return tmp_path


def test_a_type_outside_the_allow_list_is_refused(folder):
    skops.io.dump({"value": Fraction}, folder / "member-0.skops")
    with pytest.raises(StoreError, match="Untrusted"):
        load_model(folder, never)


@pytest.mark.parametrize("name", ["model.json", "model.npz", "member-0.skops"])
def test_a_damaged_file_is_a_plain_error(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:100])
    with pytest.raises(StoreError, match="cannot be loaded"):
        load_model(folder, never)


def test_a_later_format_asks_for_an_upgrade_whatever_it_holds(folder):
    (folder / "model.json").write_text(json.dumps({"format": 3, "plan": "of another shape"}))
    with pytest.raises(StoreError, match=r"format 3\. Upgrade"):
        load_model(folder, never)

import shutil

import polars as pl
import pytest

from stream_icp import InputError, Screener
from stream_icp.feedback.store import Store
from stream_icp.training.updates import refit
from tests.release import probes
from tests.release.released_stores import copy_of
from tests.screener.test_screener import COLUMNS
from tests.stores import add_labels

QUICK = {"label": "is_fraud", "toolbox": ["gaussian", "logistic"], **COLUMNS}


@pytest.fixture
def history(fitted_raw):
    return pl.read_csv(fitted_raw.parent / "history.csv")


@pytest.mark.parametrize("origin", ["fit", "the same store", "another store"])
def test_run_goes_on_from_a_saved_screener(origin, history, raw, stream, run, tmp_path):
    screener = Screener.fit(history, **QUICK) if origin == "fit" else Screener.load(raw.path)
    path = raw.path if origin == "the same store" else tmp_path / "saved"
    first, rest = stream[:1500], stream[1500:]
    screener.add_frauds(first)
    seen = screener.screen(first)
    assert screener.save(path) == (2 if origin == "the same store" else 1)
    expected = screener.screen(rest)["p_value"]
    assert run(path, rest)["p_value"].equals(expected)
    assert Screener.load(path).screen(rest)["p_value"].equals(expected)
    assert run(path, first)["p_value"].equals(seen["p_value"])  # and nothing is counted twice
    assert Store(path).load(refit(Store(path))).manifest.parent


def test_one_absurd_time_does_not_cost_the_saved_profiles(raw, stream, run, tmp_path):
    screener = Screener.load(raw.path)
    screener.screen(stream[:1500])
    screener.screen(stream[:1].with_columns(time=pl.lit("2099-01-01T00:00:00Z"), card=pl.lit("another")))
    screener.save(tmp_path / "saved")
    assert run(tmp_path / "saved", stream[1500:])["p_value"].equals(screener.screen(stream[1500:])["p_value"])


@pytest.mark.parametrize("release", ["format-1", "format-2", "release-2", "format-3", "release-3"])
def test_a_released_store_is_loaded_and_saved_elsewhere_with_its_labels(release, run, tmp_path, monkeypatch):
    store = copy_of(probes.FIXTURES / release / "store", tmp_path, monkeypatch)
    events = pl.read_ndjson(probes.FIXTURES / release / "events.jsonl")
    expected = run(store.path, events)["p_value"]
    Screener.load(store.path).save(tmp_path / "saved")
    assert Screener.load(store.path).screen(events)["p_value"].equals(expected)
    assert run(tmp_path / "saved", events)["p_value"].equals(expected)
    assert Store(tmp_path / "saved").latest_label()


def test_a_store_in_use_refuses_a_model_that_would_not_know_its_cards(history, raw, stream):
    screener = Screener.fit(history[100:], **QUICK)
    add_labels(raw, stream[:5].to_dicts())
    with pytest.raises(InputError, match="Save to a new folder"):
        screener.save(raw.path)
    assert raw.numbers() == [1]


def test_a_version_that_has_gone_is_said(raw, tmp_path):
    screener = Screener.load(raw.path)
    shutil.rmtree(raw.path)
    with pytest.raises(InputError, match="Load the screener again"):
        screener.save(tmp_path / "saved")

import pickle
import shutil
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import compose

from stream_icp import InputError, Screener
from stream_icp.feedback.store import Store
from stream_icp.models.pipeline import Pipeline
from tests.feedback.helpers import files_of
from tests.stores import read_lines, transactions, write_lines
from tests.timed_stores import timed_payments

pytestmark = pytest.mark.filterwarnings("ignore:With .* calibration inliers")
ONLINE = {"procedure": "online", "alpha": 0.3, "allowance": 1000}
COLUMNS = {"id": "id", "time": "time", "entity": "card", "amount": "amount", "watch": ["terminal"], "label_delay": "1d"}


def as_pandas(frame):
    return pd.DataFrame(frame.to_dict(as_series=False))


def test_a_frame_gets_what_run_gives_a_file_and_the_store_stays_as_it_is(raw, stream, run, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_ICP_ALLOWANCE", "1000")
    before = files_of(raw)
    screened = Screener.load(raw.path, **ONLINE, reasons=2).screen(stream)
    assert files_of(raw) == before
    scores = run(raw.path, stream, "--procedure", "online", "--alpha", 0.3, "--reasons", 2)
    of_flags = ["case", "opens_case", "action", "priority", "reasons"]
    assert screened.drop(of_flags).equals(scores.with_columns(repeat=False).select(screened.drop(of_flags).columns))
    flags = [[flag[name] for name in of_flags] for flag in read_lines(tmp_path / "output" / "flags.jsonl")]
    assert [list(each) for each in screened.filter("flagged").select(of_flags).rows()] == flags != []
    assert screened.filter(~pl.col("flagged"))["case"].is_null().all()


@pytest.mark.parametrize("kind", [pl.DataFrame, pd.DataFrame])
def test_a_fit_on_a_frame_is_the_fit_of_the_command(fitted_raw, stream, kind):
    history = pl.read_csv(fitted_raw.parent / "history.csv", try_parse_dates=True)
    history = history if kind is pl.DataFrame else as_pandas(history)
    screener = Screener.fit(
        history,
        label="is_fraud",
        **COLUMNS | {"label_delay": timedelta(1)},
        ignore=None,
        toolbox=["gaussian", "logistic"],
    )
    assert screener.screen(stream).equals(Screener.load(fitted_raw).screen(stream))
    assert any("split by time" in note for note in screener.notes)


def test_frames_dictionaries_and_river_go_on_from_one_another(fitted_raw, stream):
    whole = Screener.load(fitted_raw, **ONLINE).screen(stream, features=True)
    screener = Screener.load(fitted_raw, **ONLINE)
    assert screener.screen(stream[:900], features=True).equals(whole[:900])
    assert screener.screen(stream[:0], features=True).columns == whole.columns
    events = stream[900:1000].to_dicts()
    assert [screener.screen_one(each, features=True) for each in events] == whole[900:1000].to_dicts()
    pipeline = compose.Discard("is_fraud") | screener
    for event, p_value in zip(stream[1000:1050].to_dicts(), whole["p_value"][1000:1050], strict=True):
        assert pipeline.score_one(event) == 1 - p_value
        pipeline.learn_one(event)
    assert screener.screen(stream[1050:], features=True).equals(whole[1050:])
    assert whole["flagged"].any()


def test_the_features_are_those_that_were_scored(fitted_raw, stream):
    screened = Screener.load(fitted_raw).screen(stream, features=True)
    version = Store(fitted_raw).load()
    rows = type(version.calibration_rows)(
        screened.select(r"^feature\..*$").to_numpy(), np.empty((len(stream), 0), object)
    )
    assert version.pipeline.score(rows)[:, 0].tolist() == screened["p_value"].to_list()
    assert screened["feature.amount"].equals(stream["amount"], check_names=False)


def test_pandas_comes_back_with_its_index_and_its_values_are_read_as_they_are_meant(fitted_raw, stream):
    stream = stream[:200].with_columns(amount=pl.when(pl.int_range(200) != 5).then("amount"))
    expected = Screener.load(fitted_raw, **ONLINE).screen(stream)["p_value"].to_list()
    frame = as_pandas(stream).astype({"amount": "float32", "card": "category", "terminal": "string"})
    frame = frame.assign(time=pd.to_datetime(frame["time"]).dt.tz_convert("Asia/Tokyo")).set_axis(range(900, 700, -1))
    screened = Screener.load(fitted_raw, **ONLINE).screen(frame)
    assert (screened["p_value"].tolist(), screened.index.tolist()) == (expected, frame.index.tolist())

    screener, times = Screener.load(fitted_raw, **ONLINE), frame["time"].to_numpy("datetime64[ns]")
    events = [{name: frame[name].iloc[at] for name in frame} for at in range(200)]
    events[5]["amount"], events[6]["time"] = pd.NA, times[6]
    events[7]["time"] = datetime.fromisoformat(stream["time"][7])
    assert [screener.screen_one(event)["p_value"] for event in events] == expected


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"amount": "a lot"}, "amount"),
        ({"amount": float("inf")}, "amount"),
        ({"time": None}, "time"),
        ({"time": "soon"}, "time"),
    ],
)
def test_a_bad_row_is_named_and_changes_nothing(fitted_raw, stream, change, cause):
    screener, events = Screener.load(fitted_raw, **ONLINE), stream.drop("id")[:600].to_dicts()
    bad = pd.DataFrame([*events[:7], events[7] | change, *events[8:]], index=range(100, 700))
    with pytest.raises(InputError, match=rf"^Row 7 of the data frame \(counting from 0, index '107'\).*{cause}"):
        screener.screen(bad)
    with pytest.raises(InputError, match=cause):
        screener.screen_one(events[0] | change)
    good = pl.DataFrame(events)
    assert screener.screen(good).equals(Screener.load(fitted_raw, **ONLINE).screen(good))


def test_a_bad_row_is_also_named_by_its_id(fitted_raw, stream):
    with pytest.raises(InputError, match=f"Row 0 .*{stream['id'][0]}.* 2 more rows"):
        Screener.load(fitted_raw).screen(stream[:3].with_columns(amount=pl.lit("much")))


def test_a_missing_column_is_said(fitted_raw, stream, caplog):
    Screener.load(fitted_raw).screen(stream[:2].drop("terminal"))
    assert "lacks the model's fields 'terminal'" in caplog.text


def test_one_payment_is_not_passed_off_as_a_window(fitted_raw, stream):
    with pytest.warns(UserWarning, match='procedure="online"'):
        result = Screener.load(fitted_raw, procedure="bh").screen_one(stream.row(0, named=True))
    assert result["flagged"] is None
    assert result["p_value"] == Screener.load(fitted_raw).screen(stream)["p_value"][0]


def test_frauds_count_however_they_are_given_and_only_once(fitted_raw, stream):
    def p_values(*given):
        screener = Screener.load(fitted_raw)
        for each in given:
            screener.add_frauds(each)
        return screener.screen(stream)["p_value"].to_list()

    frauds = stream.filter(is_fraud=1)
    expected, unlabelled = p_values(frauds), frauds.drop("is_fraud")
    assert expected != p_values()
    assert p_values(stream) == p_values(as_pandas(unlabelled)) == p_values(frauds, frauds) == expected
    assert p_values(unlabelled.to_dicts()) == p_values(*unlabelled.to_dicts(), frauds[:0]) == expected


def test_a_fraud_that_is_only_an_id_is_refused_with_all_beside_it(fitted_raw, stream):
    screener = Screener.load(fitted_raw)
    with pytest.raises(InputError, match=r"Fraud 500 .*whole payment"):
        screener.add_frauds([*stream[:500].drop("is_fraud").to_dicts(), {"id": "tx-1"}])
    screener.add_frauds([])
    assert screener.screen(stream).equals(Screener.load(fitted_raw).screen(stream))


def test_a_store_of_ready_made_features_is_screened_too(store, run):
    frame = pl.DataFrame([each.event for each in transactions(300)], infer_schema_length=None)
    assert Screener.load(store.path).screen(frame)["p_value"].equals(run(store.path, frame)["p_value"])


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda path: Screener.load(path, alfa=0.1), "Did you mean `alpha`"),
        (lambda path: Screener.load(path, alpha=2), "alpha"),
        (lambda path: Screener.load(path, procedure="bh", confidence=0.9), "online"),
        (lambda path: Screener.load(path, procedure="bh", budget=5), "online"),
        (lambda path: Screener.load(path, budget=0), "budget"),
        (lambda path: Screener.load(path, block=0.2), "below"),
        (lambda path: Screener.load(path / "nowhere"), "no model"),
        (lambda path: Screener.load(path).screen({"amount": 1}), "screen_one"),
        (lambda path: Screener.load(path).screen_one([1]), "dictionary"),
        (lambda path: Screener.load(path).add_frauds(["tx-1"]), "dictionar"),
        (lambda path: Screener.fit(pl.DataFrame({"x": [1], "y": [0]}), label="y", entity="x"), "needs --time"),
        (lambda path: Screener.fit(pl.DataFrame({"x": [1]}), label="y"), "no column 'y'"),
        (lambda path: Screener.fit("history.csv", label="y"), "data frame"),
    ],
)
def test_mistakes_are_named(fitted_raw, attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt(fitted_raw)


def test_pickling_points_to_save(fitted_raw):
    with pytest.raises(TypeError, match="save"):
        pickle.dumps(Screener.load(fitted_raw))


def test_frauds_count_from_their_label_times_as_in_a_run(fitted_timed, run, tmp_path):
    store, (later, _) = shutil.copytree(fitted_timed, tmp_path / "store"), timed_payments(8)
    frauds = [each.labelled() | {"reported_at": each.reported_at} for each in later if each.fraud]
    events, screener = pl.DataFrame([each.event for each in later]), Screener.load(store)
    screener.add_frauds(frauds)
    screened = screener.screen(events)["p_value"]
    assert not screened.equals(run(store, events)["p_value"])
    labels = "--labels", write_lines(tmp_path / "labels.jsonl", frauds), "--hold-refits", "--refit-after", 10**6
    assert screened.equals(run(store, events, *labels)["p_value"])


def test_ids_come_back_as_plain_values_and_a_missing_one_is_the_position(fitted_raw, stream):
    screened = Screener.load(fitted_raw).screen(as_pandas(stream[:3]).assign(id=[1.5, 2.0, np.nan]))
    assert screened["id"].tolist() == [1.5, 2.0, 2]


def test_text_that_is_not_unicode_is_named(fitted_raw, stream):
    frame = as_pandas(stream[:2]).assign(card=pd.Series(["a", "b\ud800"], dtype=object))
    with pytest.raises(InputError, match=r"Row 1 .*Unicode"):
        Screener.load(fitted_raw).screen(frame)


def test_a_row_that_a_users_model_refuses_changes_nothing(raw, stream, monkeypatch):
    screener, score = Screener.load(raw.path), Pipeline.score

    def refusing(pipeline, rows):
        if (rows.numbers == 666.0).any():
            raise InputError("It takes no such amount.")
        return score(pipeline, rows)

    monkeypatch.setattr(Pipeline, "outside", SimpleNamespace(raw=lambda *_: None))
    monkeypatch.setattr(Pipeline, "score", refusing)
    with pytest.raises(InputError, match=r"Row 9 .*no such amount"):
        screener.screen(stream.with_columns(amount=pl.when(pl.int_range(pl.len()) == 9).then(666.0).otherwise(1.0)))
    assert screener.screen(stream).equals(Screener.load(raw.path).screen(stream))

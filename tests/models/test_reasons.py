"""Reasons, on simulated outliers whose causes are known."""

import re
from functools import cache

import msgspec
import numpy as np
import polars as pl
import pytest

from stream_icp.features.entities import model_schema
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import table_from_frame, to_rows
from stream_icp.inputs.rows import Rows
from stream_icp.models.pipeline import Pipeline
from stream_icp.models.reasons import Explainer
from stream_icp.models.settings import FitSettings
from stream_icp.training.fit import fit_table

CAUSES = {
    "one number": ["amount"],
    "either of two, each enough": ["speed", "distance"],
    "two that move together": ["items", "weight"],
    "a category": ["channel"],
    "a gap": ["age"],
    "only in combination": ["night", "risk"],
    "a kind without labels": ["noise0"],
}
TOOLBOXES = {
    "blend": ("gaussian", "clusters", "logistic", "gradient-boosting", "random-forest"),
    "saturated": ({"model": "random-forest", "params": {"n_estimators": 20}},),
}


def simulate(kind, size, rng):
    """`income` and `limit` are all but equal, and `tenure` has a heavy tail: both tempt a wrong reason."""
    names = ["amount", "speed", "distance", "items", "age", "risk", "income", *(f"noise{at}" for at in range(5))]
    data = {name: rng.normal(size=size) for name in names}
    data["tenure"] = rng.standard_t(3, size)
    data["channel"] = rng.choice(["shop", "web", "phone"], size, p=[0.6, 0.399, 0.001])
    data["night"] = rng.random(size) < 0.05
    if kind == "a category":
        data["channel"] = np.full(size, "phone")
    elif kind == "a gap":
        data["age"] = np.full(size, np.nan)
    elif kind == "only in combination":
        data["night"], data["risk"] = np.ones(size, dtype=bool), rng.normal(2.6, 0.2, size)
    elif kind:
        for name in data.keys() & CAUSES[kind]:
            data[name] += 12 if kind == "a kind without labels" else 6
    data["weight"], data["limit"] = (data[name] + rng.normal(0, 0.05, size) for name in ("items", "income"))
    return pl.DataFrame(data | {"fraud": np.full(size, kind is not None)})


@cache
def explained(toolbox):
    rng = np.random.default_rng(0)
    history = pl.concat([simulate(None, 4_000, rng), *(simulate(kind, 25, rng) for kind in list(CAUSES)[:-1])])
    fitted = fit_table(table_from_frame(history), "fraud", FitSettings(toolbox=TOOLBOXES[toolbox]))
    return fitted.pipeline, Explainer(fitted.pipeline, fitted.calibration.rows)


def caught(pipeline, kind, size=200):
    rows = to_rows(table_from_frame(simulate(kind, size, np.random.default_rng(1))), pipeline.schema)
    return rows.take(pipeline.score(rows)[:, 0] <= 0.005)


@pytest.mark.parametrize(
    ("toolbox", "kind"), [*(("blend", kind) for kind in CAUSES), *(("saturated", kind) for kind in list(CAUSES)[:-1])]
)
def test_a_true_cause_comes_first(toolbox, kind):
    pipeline, explainer = explained(toolbox)
    reasons = explainer.explain(caught(pipeline, kind), 1)
    assert len(reasons) >= 50
    right = np.mean([first.field in CAUSES[kind] for (first,) in reasons])
    assert right >= 0.95


def test_the_paper_preset_has_reasons_though_its_p_values_are_at_their_floor():
    rng, kind = np.random.default_rng(0), "one number"
    history = table_from_frame(pl.concat([simulate(None, 1_000, rng), simulate(kind, 40, rng)]))
    fitted = fit_table(history, "fraud", FitSettings(preset="paper", toolbox=["gaussian", "logistic"]))
    reasons = Explainer(fitted.pipeline, fitted.calibration.rows).explain(caught(fitted.pipeline, kind), 1)
    assert np.mean([first.field == "amount" for (first,) in reasons]) >= 0.95


def test_both_of_two_redundant_causes_are_given():
    pipeline, explainer = explained("saturated")
    reasons = explainer.explain(caught(pipeline, "either of two, each enough"), 2)
    assert np.mean([{each.field for each in both} == {"speed", "distance"} for both in reasons]) >= 0.9


def test_reasons_hold_the_events_values_strongest_first_whatever_the_batch():
    pipeline, explainer = explained("blend")
    rows = Rows.concat([caught(pipeline, kind).take([0]) for kind in ("a category", "a gap", "one number")])
    reasons = explainer.explain(rows, 3)
    assert reasons == [explainer.explain(rows.take([at]), 3)[0] for at in range(3)]
    amount = rows.numbers[2, [field.name for field in pipeline.schema.numeric].index("amount")]
    records = msgspec.json.decode(msgspec.json.encode(reasons))
    firsts = [(each[0]["field"], each[0]["value"]) for each in records]
    assert firsts == [("channel", "phone"), ("age", None), ("amount", amount)]
    for effects in ([reason["effect"] for reason in each] for each in records):
        assert effects == sorted(effects, reverse=True)
        assert effects[-1] > 0


def test_a_batch_of_flags_costs_one_call(monkeypatch):
    pipeline, explainer = explained("blend")
    rows, calls, suspicion = caught(pipeline, "one number"), [], Pipeline.suspicion
    monkeypatch.setattr(Pipeline, "suspicion", lambda self, mixed: calls.append(len(mixed)) or suspicion(self, mixed))
    assert explainer.explain(rows.take([]), 3) == []
    explainer.explain(rows, 3)
    assert len(calls) == 1
    assert calls[0] <= 2 * len(pipeline.schema.fields) * len(rows)


def test_an_entity_feature_is_put_in_words(fitted_raw):
    folder = Store(fitted_raw).active()
    pipeline, history = folder.load().pipeline, folder.history()
    reasons = Explainer(pipeline, folder.calibration().rows).explain(history.rows.take(history.outlier), 3)
    fields = {reason.field for each in reasons for reason in each}
    derived = {field.name for field in model_schema(pipeline.schema).fields} - {f.name for f in pipeline.schema.fields}
    assert fields.isdisjoint(derived)
    assert any("frauds on this terminal" in field for field in fields)
    assert {reason.feature for each in reasons for reason in each} & derived
    assert not any(re.search(r"\d[dhms]\b|of labels", field) for field in fields)
    for each in reasons:
        assert sum("terminal" in reason.feature and "fraud" in reason.feature for reason in each) <= 1
        assert sum(reason.feature.startswith("amount") for reason in each) <= 1

"""Results of stores that were written earlier. Never remake the fixtures.

`results-1` has the first stored form of kept decisions, weekly totals, expired ids, a retired version and a challenger,
on simulated payments. Its `results.json` was added up from the records of the run that wrote it.
"""

import polars as pl
import pytest

from stream_icp.evaluation.explanation import explain
from stream_icp.evaluation.live import report_on
from tests.evaluation.pages import Page
from tests.release.probes import FIXTURES
from tests.release.released_stores import copy_of, recorded, resume
from tests.stores import command

SAMPLES = FIXTURES / "results-1"
RESULTS = recorded(SAMPLES, "results")


def test_the_totals_the_challenger_and_the_explanations_are_what_they_were(tmp_path, monkeypatch, capsys):
    store, flag = copy_of(SAMPLES / "store", tmp_path, monkeypatch), RESULTS["flag"]
    report = report_on(store, compare=store.pointer().held_fit)
    figures = report.results.figures._asdict()
    assert {name: figures[name] for name in RESULTS["figures"]} == pytest.approx(RESULTS["figures"])
    assert report.results.cases_a_day == pytest.approx(RESULTS["cases_a_day"])
    assert str(RESULTS["held"]) in report.challenge.challenger.name
    facts = " ".join(dict(explain(store, flag["id"], 1).facts).values())
    assert flag["model"] in store.retired()
    for value in (flag["reasons"][0]["field"], flag["case"], f"{flag['threshold']:.6g}"):
        assert value in facts
    assert command("explain", RESULTS["expired"], "--store", store.path) == 2
    assert "expired" in capsys.readouterr().err


@pytest.mark.parametrize("release", ["release-2", "release-3"])
def test_the_events_that_a_release_kept_are_reported_alone_and_beside_new_ones(release, tmp_path, monkeypatch):
    store = copy_of(FIXTURES / release / "store", tmp_path, monkeypatch)

    def kept():
        events = pl.concat([pl.read_parquet(file.path) for file in store.kept.files()], how="diagonal")
        return events.unique("id", keep="last", maintain_order=True)

    old, figures = kept(), report_on(store).results.figures
    frauds = {key.removeprefix("id:") for (key,) in store.labels.query("SELECT key FROM labels WHERE outlier")}
    assert (figures.events, figures.cases, figures.forecast_share) == (len(old), old["flagged"].sum(), None)
    assert figures.fraud_money == pytest.approx(old.filter(pl.col("id").is_in(frauds))["feature.amount"].sum())
    assert figures.fraud_money > 0
    assert f"{old['p_value'][-1]:.6g}" in " ".join(dict(explain(store, old["id"][-1], 1).facts).values())

    resume(store, FIXTURES / release, recorded(FIXTURES / release, "results").get("now", 1000.0))
    assert report_on(store).results.figures.events == len(kept()) > len(old)
    assert command("report", "--store", store.path, "--report", tmp_path / "page.html") == 0
    assert Page(tmp_path / "page.html").table("weeks")

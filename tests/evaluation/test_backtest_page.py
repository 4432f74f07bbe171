"""Each figure of a backtest's page, against a sum over the records that `--output` wrote."""

import re
import shutil

import numpy as np
import polars as pl
import pytest
from matplotlib.axes import Axes

from stream_icp.evaluation.wording import percent
from tests.evaluation import countries, sums
from tests.evaluation.pages import Page
from tests.stores import command, read_lines
from tests.support import public_data

DAY = 86_400


@pytest.fixture
def drawn(monkeypatch):
    """By its label, where each line or row of bars was drawn, and how high."""
    found = {}

    def noting(draw):
        def note(axes, places, heights, *others, **options):
            found[options.get("label")] = np.array(places), np.array(heights)
            return draw(axes, places, heights, *others, **options)

        return note

    for name in ("plot", "bar"):
        monkeypatch.setattr(Axes, name, noting(getattr(Axes, name)))
    return found


def assert_charts(drawn, page, payments):
    total, table = sums.add_up(payments), page.table("budgets")
    assert drawn["as screened"] == pytest.approx((total.cases / sums.days_of(payments), total.saved))
    for order in sums.priorities(payments):
        points = [
            (f"{budget:,g}", sums.share(saved, total.stolen)) for budget, saved in zip(*drawn[order], strict=True)
        ]
        assert points == [(row["cases a day"], row[f"caught {order}"]) for row in table]
    false_flags = sum(each.flagged and not each.fraud for each in payments)
    bars = [abs(drawn[label][1].sum()) for label in ("caught", "missed", "false flags")]
    assert bars == [total.caught, total.frauds - total.caught, false_flags]


def backtest(folder, rows, *options):
    shutil.rmtree(folder / "out", ignore_errors=True)
    assert countries.on_history("evaluate", folder, rows, "--output", folder / "out", *options) == 0
    events = [countries.event_of(row) for row in rows]
    return sums.read_records(folder / "out", events, {row["id"]: bool(row["is_fraud"]) for row in rows})


@pytest.mark.parametrize(
    ("options", "span"),
    [
        ("--budget 12 --priority money --block 0.1", DAY),
        pytest.param("--procedure bh --alpha 0.3 --window 500", 0, marks=pytest.mark.slow),
        pytest.param("--alpha 0.4 --cases 2h --label-time reported_at", 7200, marks=pytest.mark.slow),
    ],
)
def test_every_figure_is_a_sum_over_the_records(rows, tmp_path, capsys, drawn, options, span):
    payments = backtest(tmp_path, rows, "--segment", "country", "--report", tmp_path / "page.html", *options.split())
    page, printed = Page(tmp_path / "page.html"), capsys.readouterr().out
    sums.assert_first_screen(page, payments)
    sums.assert_amount_alone(page, payments, span)
    sums.assert_budgets(page, payments, span, ["by amount alone"], days_in_hand=1)
    sums.assert_weeks(page, payments)
    sums.assert_segments(page, payments, "country")
    sums.assert_checks(page, payments)
    sums.assert_top_flags(page, payments)
    assert_charts(drawn, page, payments)
    assert re.search(r"Caught .*? false alarms\.", printed)[0] in page.first_screen
    assert len({each.version for each in payments}) > ("--label-time" in options)
    for row in (*page.table("weeks"), *page.table("segment-1")):
        assert re.search(" +".join(map(re.escape, row.values())), printed)


@pytest.mark.slow
def test_the_chart_and_the_weeks_without_refits_are_what_other_backtests_give(rows, tmp_path):
    backtest(tmp_path, rows, "--label-time", "reported_at", "--budget", 10, "--report", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    [point] = [row for row in page.table("budgets") if row["cases a day"] == "10"]
    for priority in ("money", "suspicion"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("stream_icp.evaluation.backtest.Deployment", lambda *_: None)
            payments = backtest(tmp_path, rows, "--label-time", "reported_at", "--budget", 10, "--priority", priority)
        total = sums.add_up(payments)
        expected = sums.share(total.saved, total.stolen), sums.share(total.false, total.cases)
        assert (point[f"caught by {priority}"], point[f"false by {priority}"]) == expected
    assert "would have caught {}, with {} of its cases false".format(*expected) in page.first_screen
    for row in page.table("weeks")[:-1]:
        week = sums.add_up([each for each in payments if f"{sums.monday(each.time):%Y-%m-%d}" == row["week from"]])
        assert row["caught without refits"] == sums.share(week.saved, week.stolen)
        assert row["false without refits"] == sums.share(week.false, week.cases)


@pytest.mark.slow
def test_the_table_of_levels_and_windows_is_what_those_settings_give(rows, tmp_path):
    backtest(tmp_path, rows, "--procedure", "bh", "--window", 1000, "--report", tmp_path / "page.html")
    text = Page(tmp_path / "page.html").text.partition("Level 0.2 ")[2]
    for name, options in (("300", "--procedure bh --window 300"), ("online", "--window 1000")):
        payments = backtest(tmp_path, rows, "--alpha", 0.2, *options.split())
        total, mean = sums.add_up(payments), ""
        if name != "online":
            windows = [
                [each for each in payments[at : at + 300] if each.flagged] for at in range(0, len(payments), 300)
            ]
            shares = [sum(not each.fraud for each in flags) / max(len(flags), 1) for flags in windows]
            mean = f"{percent(np.mean(shares))} ±{percent(np.std(shares, ddof=1) / len(shares) ** 0.5)} "
        recall, false = sums.share(total.caught, total.frauds), sums.share(total.false, total.cases)
        assert f" {name} {recall} {mean}{false} of {total.cases} " in text


@pytest.mark.parametrize("timed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_records_are_those_of_run_masked_and_named_by_their_rows(rows, tmp_path, timed):
    options = "--budget", 10, "--reasons", 2, "--redact", "card", "--redact", "amount", "--ignore", "id"
    options += ("--output", tmp_path, "--report", tmp_path / "page.html", *["--label-time", "reported_at"] * timed)
    columns = countries.COLUMNS.replace("--id id ", "")
    assert countries.on_history("evaluate", tmp_path, rows, *options, columns=columns) == 0
    scores, flags, windows = (read_lines(tmp_path / f"{name}.jsonl") for name in ("scores", "flags", "windows"))
    assert read_lines(tmp_path / "dead-letters.jsonl") == []
    assert [flag["id"] for flag in flags] == [score["id"] for score in scores if score["flagged"]] != []
    assert sum(window["size"] for window in windows) == len(scores)
    assert {flag["case"] for flag in flags} == {flag["id"] for flag in flags if flag["opens_case"]}
    for flag in flags:
        assert flag["event"]["terminal"] == rows[flag["id"]]["terminal"]
        assert flag["event"]["card"] == flag["event"]["amount"] == "[redacted]"
    assert max(len(flag["reasons"]) for flag in flags) == 2
    text = Page(tmp_path / "page.html").text
    assert "[redacted]" in text and "Frauds caught" in text and "Money caught" not in text


def weak_history(count=12_000, currencies=("eur", "eur", "eur", "sek")):
    """Fraud that is only somewhat larger than honest payments, and a currency whose amounts are larger too."""
    random, rows = np.random.default_rng(0), []
    for at in range(count):
        fraud, unit = random.random() < 0.01, currencies[at % len(currencies)]
        amount = random.lognormal(3 + 1.2 * fraud + (unit == "sek"), 0.7)
        row = {"id": f"p{at}", "time": countries.timestamp(at / 200), "amount": round(amount, 2), "unit": unit}
        rows.append(row | {"is_fraud": int(fraud), "reported_at": None})
    return rows


def test_a_level_out_of_reach_is_said_first_with_a_budget_that_does_what_is_promised(tmp_path, capsys):
    def evaluate(*options):
        columns = "--label is_fraud --id id --time time --amount amount"
        assert countries.on_history("evaluate", tmp_path, weak_history(), *options, columns=columns) == 0
        return capsys.readouterr().out

    printed = evaluate("--report", tmp_path / "page.html")
    first = re.match(
        r"No (?:useful )?threshold reaches .*(--budget \S+) would have caught (\S+) .* with (\S+) of", printed
    )
    text = Page(tmp_path / "page.html").first_screen
    assert text.index("threshold reaches the level") < text.index("Caught")
    assert "Recommended" not in printed
    assert "The column 'unit' names several currencies" in text
    assert re.search(r"Honest payments with 'sek' look suspicious .* those with 'eur'", text)
    with_budget = evaluate(*first[1].split())
    assert re.match(rf"Caught .*?\({first[2]}\), .* and {first[3]} of the cases were false", with_budget)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--segment contry", "no column 'contry' for --segment"),
        ("--segment country --redact Country", "which --redact masks"),
        ("--budget 5 --priority money --redact amount", "would give away the amount"),
        ("--output HISTORY", "must be a folder"),
    ],
)
def test_a_mistake_is_named_before_any_fitting(rows, tmp_path, capsys, options, cause):
    options = options.replace("HISTORY", str(tmp_path / "history.csv")).split()
    assert countries.on_history("evaluate", tmp_path, rows[:50], *options) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.slow
def test_on_real_payments_it_names_the_currency_whose_honest_payments_look_suspicious(tmp_path, capsys):
    columns = "--label is_fraud --id txid --time creationdate --amount amount --ignore reported_at"
    history = public_data("adyen.parquet")
    assert command("evaluate", history, *columns.split(), "--segment", "currencycode", "--output", tmp_path) == 0
    printed = capsys.readouterr().out
    assert re.match("No (useful )?threshold reaches the level", printed)

    scores = pl.read_ndjson(tmp_path / "scores.jsonl").select("p_value", txid=pl.col("id").cast(pl.Int64))
    honest = scores.join(pl.read_parquet(history), on="txid").filter(is_fraud=0)
    rates = dict(honest.group_by("currencycode").agg((pl.col("p_value") <= 0.01).mean()).rows())
    high, low = max(rates, key=rates.get), min(rates, key=rates.get)
    times = f"{rates[high] / rates[low]:,.0f} times as often as those with {low!r}"
    assert f"with {high!r} look suspicious {times}: {percent(rates[high])} against {percent(rates[low])}" in printed

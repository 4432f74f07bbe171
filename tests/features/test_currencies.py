"""Amounts in several currencies are warned of wherever they are summed or ranked."""

import msgspec
import pytest

from stream_icp import Screener
from stream_icp.features.currencies import stored_currency_column
from stream_icp.feedback.store import Store
from tests.evaluation import countries
from tests.evaluation.test_backtest_page import weak_history
from tests.stores import command, write_lines

COLUMNS = "--label is_fraud --id id --time time --amount amount"
WARNING = "The column 'unit' names several currencies"


def fit(folder, *options, currencies=("eur", "SEK")):
    rows = weak_history(3000, currencies)
    assert countries.on_history("fit", folder, rows[:2000], "--store", folder / "s", *options, columns=COLUMNS) == 0
    return Store(folder / "s"), [countries.event_of(row) for row in rows[2000:]]


@pytest.mark.parametrize("options", [(), ("--ignore", "unit")])
def test_by_fit_run_report_and_the_screener_even_if_the_column_is_ignored(tmp_path, capsys, options):
    store, events = fit(tmp_path, *options)
    assert WARNING in capsys.readouterr().out
    files = "--store", store.path, "--input", write_lines(tmp_path / "events.jsonl", events), "--output", tmp_path
    for priority in ("suspicion", "money"):
        assert command("run", *files, "--budget", 5, "--priority", priority, "--keep-events", "9d") == 0
        assert (WARNING in capsys.readouterr().err) == (priority == "money")
    assert command("report", "--store", store.path) == 0
    assert WARNING in capsys.readouterr().out
    with pytest.warns(UserWarning, match=WARNING):
        Screener.load(store.path, budget=5, priority="money")


@pytest.mark.parametrize("currencies", [("eur", "EUR ", ""), ("web", "pos", "atm")])
def test_not_for_one_currency_or_for_other_codes(tmp_path, capsys, currencies):
    fit(tmp_path, currencies=currencies)
    assert "currencies" not in capsys.readouterr().out


def test_a_version_of_an_earlier_release_shows_them_by_its_rows(tmp_path):
    version = fit(tmp_path)[0].load()
    schema = msgspec.structs.replace(version.pipeline.schema, currency_column=None)
    assert stored_currency_column(schema, version.calibration_rows) == "unit"

"""Simulated payments that also have a country, and commands to run on them."""

import polars as pl

from stream_icp.demo.payments import simulate_payments, timestamp
from tests.stores import QUICK_TOML, command

DAY = 86_400
COLUMNS = "--label is_fraud --id id --time time --entity card --amount amount --watch terminal"
COUNTRIES = ("gb", "gb", "gb", "se", "mx", None)


def payments(days, cards=200):
    """Each as a row of history, with the time of its chargeback."""
    rows = []
    for each in simulate_payments(days, 0, cards=cards, median_delay=1):
        country = COUNTRIES[int(each.event["card"][-3:]) % len(COUNTRIES)]
        rows.append(each.event | {"country": country, "is_fraud": int(each.fraud), "reported_at": each.reported_at})
    return rows


def between(rows, first_day, last_day):
    return [row for row in rows if timestamp(first_day) <= row["time"] < timestamp(last_day)]


def event_of(row):
    return {name: value for name, value in row.items() if name not in ("is_fraud", "reported_at")}


def on_history(name, folder, rows, *options, toolbox=QUICK_TOML, columns=COLUMNS):
    """Run `fit` or `evaluate`, with a label delay of two days unless the options give label times."""
    history = pl.DataFrame(rows, infer_schema_length=None)
    if "--label-time" not in options:
        history, options = history.drop("reported_at"), (*options, "--label-delay", "2d")
    history.write_csv(folder / "history.csv")
    (folder / "quick.toml").write_text(toolbox)
    return command(name, folder / "history.csv", *columns.split(), "--config", folder / "quick.toml", *options)
